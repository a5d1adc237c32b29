"""Allocation under the spline: go where the data would most sharpen the doubtful gaps."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.odd_designs import runs_for_odd_designs
from ocbag_jax._src.allocation.rivals import spread_rivals
from ocbag_jax._src.base.pytree import length, take
from ocbag_jax._src.compiler.fusion import batched_like
from ocbag_jax._src.fits.spline import covariance, kalman
from ocbag_jax._src.fits.spline.model import SplineData, filter_with
from ocbag_jax._src.samples.normal import tail

RIVALS = 4


def place(
    data: SplineData,
    models: kalman.Model,
    planned: Int[Array, " k"],
    size: Int[Array, ""],
    tolerance: Float[Array, ""],
) -> Int[Array, " k"]:
    """Add `size` runs to `planned`, in a part for each model. Each allows for those before it.

    Up to half of them go instead to designs whose own runs say that they could be the best.
    """
    ranks, parts = jnp.arange(len(planned), dtype=jnp.int32), length(models)

    def part_of(whole: Array, part: Array) -> Array:
        return (whole + (parts - 1 - part)) // parts

    def place_part(carry: tuple[Array, Array], row: Any) -> tuple[tuple[Array, Array], Any]:
        (counts, means), (part, model) = carry, row
        filtered = filter_with(data.evidence(jnp.where(part > 0, counts, 0)), model)
        curve = kalman.smoothed(filtered)
        # Planned runs sharpen the covariance but have no outcome, so the first means stand.
        means = jnp.where(part > 0, means, curve[0])
        best = jnp.argmin(means).astype(jnp.int32)
        spread = covariance.spread(filtered, best)
        squares = jnp.where(
            ranks == best, jnp.inf, (means - means[best] + tolerance) ** 2 / spread.gap
        )
        runs = part_of(size, part)

        def gain(rival: Array) -> Array:
            contrast = (ranks == rival).astype(means.dtype) - (ranks == best).astype(means.dtype)
            return _variance_removed(data, spread, contrast, runs) / spread.gap[rival]

        gains = jax.vmap(gain)(spread_rivals(squares, RIVALS))
        chosen = jnp.argmax(functools.reduce(jnp.add, gains))  # a sum would transpose them first
        placed = counts + jnp.where(ranks == chosen.astype(jnp.int32), runs, 0)
        state = [row[:2] for row in spread.state[:2]]
        return (placed, means), (chosen, jnp.min(squares), curve, state)

    numbers = jnp.arange(parts, dtype=jnp.int32)
    start = batched_like(data.unit, (planned, jnp.zeros_like(data.spacing)))
    chosen, *found = jax.lax.scan(place_part, start, (numbers, models))[1]
    closest, curve, state = take(found, 0)
    fit, have = data.fitted(curve, state), data.table.count + planned
    checking = runs_for_odd_designs(fit, tail(jnp.sqrt(closest)), have, size, tolerance)
    rest = part_of(size - jnp.sum(checking, dtype=size.dtype), numbers)
    return (planned + checking).at[chosen].add(rest)


def _variance_removed(
    data: SplineData, spread: covariance.Spread, contrast: Array, runs: Array
) -> Float[Array, " k"]:
    """Δζ: how much `runs` replications at each design would take from the contrast's variance."""
    with_value, with_gradient = covariance.covariance_with(spread, contrast)
    noise, share = data.noise, 1 / jnp.maximum(runs, 1).astype(contrast.dtype)
    value_var = spread.state[0][0] + share * noise.value_var
    gradient_var = jnp.abs(spread.state[1][1]) + share * noise.gradient_var
    sds = jnp.sqrt(noise.value_var) * jnp.sqrt(noise.gradient_var)
    cross = spread.state[0][1] + share * noise.correlation * sds
    precision = jnp.where(data.has_gradients, 1 / gradient_var, 0)
    least = share * noise.value_var * (1 - noise.correlation**2) + 1e-6 * jnp.abs(value_var)
    value_left = jnp.maximum(value_var - cross * precision * cross, least)
    value_gain = (with_value - cross * precision * with_gradient) ** 2 / value_left
    return precision * with_gradient**2 + value_gain
