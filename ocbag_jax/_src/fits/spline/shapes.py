"""Where a curve may be rougher than elsewhere. The marginal likelihood judges these guesses."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ocbag_jax._src.fits.spline.noise import Noise
from ocbag_jax._src.samples.summary import Summary

WALL_POWER = 3.0
SIGNIFICANT = 2.5  # standard errors, for a gradient's sign to be believed


class _Side(NamedTuple):
    """What the nearest designs with data show, on one side of the step into each design."""

    value: Float[Array, " k"]
    slope: Float[Array, " k"]
    slope_is_clear: Float[Array, " k"]  # 1 or 0; NaN where no design on this side has a gradient
    slope_at: Float[Array, " k"]
    clear_slope: Float[Array, " k"]  # of the nearest design whose gradient has a clear sign
    clear_slope_at: Float[Array, " k"]


def local_roughness(spacing: Array, table: Summary, noise: Noise) -> tuple[Array, Array]:
    """The boost of λ, and the variance of a kink, on the step into each design."""
    seen, sloped = table.count > 0, table.gradient_count > 0
    evidence = table.gradient_count.astype(spacing.dtype) * table.gradient_mean**2
    clear = evidence > SIGNIFICANT**2 * noise.gradient_var
    slope, at = table.gradient_mean, jnp.cumsum(spacing)
    left, right = _nearest(
        _Side(table.value_mean, slope, clear.astype(slope.dtype), at, slope, at),
        [seen, sloped, sloped, sloped, clear, clear],
    )
    return _boost(spacing, left, right, noise), _kink(spacing, left, right)


def _boost(spacing: Array, left: _Side, right: _Side, noise: Noise) -> Float[Array, " k"]:
    """Large high above the minimum, and where designs are dense.

    One λ for a curve with a steep wall would be set by the wall, and waste the smooth valley.
    """
    height = jnp.nan_to_num(jnp.fmax(left.value, right.value))
    log_height = jnp.log(height + jnp.sqrt(jnp.min(noise.value_var)) + 1e-7)
    wall = WALL_POWER * jnp.maximum(log_height - jnp.mean(log_height), 0)

    last = len(spacing) - 1
    nearby = np.clip(np.arange(last + 1)[:, None] + np.arange(-2, 3), min(1, last), last)
    log_spacing = jnp.log(jnp.mean(spacing[nearby], axis=1) + 1e-12)
    # λh⁵ is what a step may stray, so the fifth power gives every step the same.
    return jnp.exp(jnp.clip(wall - 5 * (log_spacing - jnp.mean(log_spacing)), -25, 25))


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
    may_turn &= left.slope_is_clear + right.slope_is_clear > 0
    narrow = shared_out(right.slope - left.slope, right.slope_at - left.slope_at)
    return jnp.maximum(jnp.where(turns, wide, 0), jnp.where(may_turn, narrow, 0))


def _nearest(columns: _Side, marks: list[Bool[Array, " k"]]) -> tuple[_Side, _Side]:
    """Each column at its nearest marked design before, and from, each design; NaN if none.

    One scan does all of them, which compiles far sooner than a search and a gather for each.
    """

    def fill(latest: Array, row: Array) -> tuple[Array, Array]:
        latest = jnp.where(jnp.isnan(row), latest, row)
        return latest, latest

    known = jnp.where(jnp.stack(marks, axis=1), jnp.stack(columns, axis=1), jnp.nan)
    before = jnp.pad(known[:-1], ((1, 0), (0, 0)), constant_values=jnp.nan)
    rows = jnp.concatenate([before, known[::-1]], axis=1)
    filled = jax.lax.scan(fill, rows[0], rows)[1].T
    return _Side(*filled[: len(marks)]), _Side(*filled[len(marks) :, ::-1])
