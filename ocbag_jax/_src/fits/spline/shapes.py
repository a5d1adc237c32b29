"""Where a curve may be rougher than elsewhere. The marginal likelihood judges these guesses."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.extremes import greatest, least
from ocbag_jax._src.fits.noise import Noise
from ocbag_jax._src.fits.penalties import REGIME_RATIO
from ocbag_jax._src.samples.summary import Summary

WALL_POWER = 3.0
SIGNIFICANT = 2.5  # standard errors, for a gradient's sign to be believed


class _Side(NamedTuple):
    """What the nearest designs with data show, on one side of the step into each design."""

    has_value: Float[Array, " k"]  # 1 or 0. Where a side has no such design, its fields are 0
    value: Float[Array, " k"]
    value_at: Float[Array, " k"]
    penalised: Float[Array, " k"]  # 1 or 0
    noise_sd: Float[Array, " k"]
    may_be_lowest: Float[Array, " k"]  # 1 or 0
    has_slope: Float[Array, " k"]
    slope: Float[Array, " k"]
    slope_is_clear: Float[Array, " k"]  # 1 or 0
    slope_at: Float[Array, " k"]
    clear_slope: Float[Array, " k"]  # of the nearest design whose gradient has a clear sign
    clear_slope_at: Float[Array, " k"]


def local_roughness(
    spacing: Array, table: Summary, noise: Noise, penalised: Bool[Array, " k"]
) -> tuple[Array, Array, Array, Array]:
    """On the step into each design: the boost of log λ, and the variances of kinks and a jump."""
    # Sums over the one column of gradients, or over none.
    paired, slope = jnp.sum(table.gradient_count, axis=1), jnp.sum(table.gradient_mean, axis=1)
    seen, sloped, gradient_var = table.count > 0, paired > 0, jnp.sum(noise.variance[1:], axis=0)
    evidence = paired.astype(spacing.dtype) * slope**2
    clear = evidence > SIGNIFICANT**2 * gradient_var
    at = jnp.cumsum(spacing)
    margin = SIGNIFICANT * jnp.sqrt(
        noise.variance[0] / jnp.maximum(table.count, 1).astype(at.dtype)
    )
    low = table.value_mean - margin <= jnp.min(jnp.where(seen, table.value_mean + margin, jnp.inf))
    of_values = seen, table.value_mean, at, penalised, jnp.sqrt(noise.seen_var), low
    of_slopes = sloped, slope, clear, at
    columns = (column.astype(at.dtype) for column in (*of_values, *of_slopes, slope, at))
    left, right = _nearest(_Side(*columns), [seen] * 6 + [sloped] * 4 + [clear] * 2)
    blind_kink = _kink_from_values(spacing, left, right, table)
    kink = jnp.where(jnp.any(sloped), _kink(spacing, left, right), blind_kink)
    return _boost(spacing, left, right, noise), kink, blind_kink, _jump(spacing, left, right)


def _kink_from_values(
    spacing: Array, left: _Side, right: _Side, table: Summary
) -> Float[Array, " k"]:
    """Without gradients: the turn of a V as high as the data, anywhere that the minimum may be."""
    length = jnp.where(left.may_be_lowest + right.may_be_lowest > 0, spacing, 0)
    length *= left.has_value * right.has_value
    return (2 * greatest(table.value_mean)) ** 2 * ratio(length, jnp.sum(length))


def _jump(spacing: Array, left: _Side, right: _Side) -> Float[Array, " k"]:
    """The variance of a jump in y, shared among the steps on which another regime may begin.

    A penalty is another regime, and so is a sudden change in the noise. Between two penalties a
    smaller jump is allowed, so that they do not flatten the curve.
    """
    penalties = left.penalised + right.penalised
    to_penalty = jnp.maximum(left.value, right.value) * jnp.where(penalties == 2, 1 / 8, 1)
    quiet, loud = (
        jnp.minimum(left.noise_sd, right.noise_sd),
        jnp.maximum(left.noise_sd, right.noise_sd),
    )
    size = jnp.where(penalties > 0, to_penalty, loud - REGIME_RATIO * quiet)
    share = spacing / jnp.maximum(right.value_at - left.value_at, spacing + 1e-12)
    return jnp.maximum(size, 0) ** 2 * share * left.has_value * right.has_value


def _boost(spacing: Array, left: _Side, right: _Side, noise: Noise) -> Float[Array, " k"]:
    """Large high above the minimum, and where designs are dense.

    One λ for a curve with a steep wall would be set by the wall, and waste the smooth valley.
    """
    height = jnp.maximum(left.value, right.value)
    log_height = jnp.log(height + jnp.sqrt(least(noise.variance[0])) + 1e-7)
    wall = WALL_POWER * jnp.maximum(log_height - jnp.mean(log_height), 0)

    last = len(spacing) - 1
    nearby = np.clip(np.arange(last + 1)[:, None] + np.arange(-2, 3), min(1, last), last)
    log_spacing = jnp.log(jnp.mean(spacing[nearby], axis=1) + 1e-12)
    # λh⁵ is what a step may stray, so the fifth power gives every step the same.
    return jnp.clip(wall - 5 * (log_spacing - jnp.mean(log_spacing)), -25, 25)


def _kink(spacing: Array, left: _Side, right: _Side) -> Float[Array, " k"]:
    """The variance of a jump in y', where the gradients turn from falling to rising.

    A smooth curve infers the gap across a kink from the slopes on its two sides, with confidence,
    though that gap depends on where the kink lies and only the values can show it.
    """

    def shared_out(jump: Array, span: Array) -> Array:
        return jnp.maximum(jump, 0) ** 2 * spacing / jnp.maximum(span, spacing + 1e-12)

    turns = (left.clear_slope < 0) & (right.clear_slope > 0)
    wide = shared_out(
        right.clear_slope - left.clear_slope, right.clear_slope_at - left.clear_slope_at
    )
    # Between neighbours, one clear slope is enough if the other does not contradict it.
    may_turn = (left.slope * left.slope_is_clear <= 0) & (right.slope * right.slope_is_clear >= 0)
    may_turn &= (left.slope_is_clear + right.slope_is_clear) * left.has_slope * right.has_slope > 0
    narrow = shared_out(right.slope - left.slope, right.slope_at - left.slope_at)
    return jnp.maximum(jnp.where(turns, wide, 0), jnp.where(may_turn, narrow, 0))


def _nearest(columns: _Side, marks: list[Bool[Array, " k"]]) -> tuple[_Side, _Side]:
    """Each column at its nearest marked design before, and from, each design; 0 if none.

    One scan does all of them, which compiles far sooner than a search and a gather for each.
    """

    def fill(latest: Array, row: Array) -> tuple[Array, Array]:
        latest = jnp.where(jnp.isnan(row), latest, row)
        return latest, latest

    known = jnp.where(joining.stack(marks, axis=1), joining.stack(columns, axis=1), jnp.nan)
    before = jnp.pad(known[:-1], ((1, 0), (0, 0)), constant_values=jnp.nan)
    rows = joining.concatenate([before, known[::-1]], axis=1)
    filled = jax.lax.scan(fill, rows[0], rows)[1].T
    filled = jnp.where(jnp.isnan(filled), 0, filled)
    return _Side(*filled[: len(marks)]), _Side(*filled[len(marks) :, ::-1])
