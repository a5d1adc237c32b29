"""From shares to whole numbers of replications."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ocbag_jax._src.base import checks
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.fusion import SHORT_AXIS, greatest, once
from ocbag_jax._src.samples.variates import evenly_varying

Counts = Float[Array, " k"]  # the runs made or planned at each design
Size = Float[Array, ""]  # of a batch
Shares = Float[Array, " k"]  # of a batch


def apportion(weights: ArrayLike, size: ArrayLike, spent: ArrayLike = 0) -> Int[Array, " n"]:
    """Whole numbers that sum to `size`, each within 1 of its proportion of the `weights`.

    `spent` shifts the rounding from batch to batch along a low-discrepancy sequence, so that
    the totals follow the weights even when every batch is a single replication.

    >>> apportion([0.35, 0.65], 14)
    Array([5, 9], dtype=int32)
    """
    shares = jnp.asarray(checks.non_negative("weights", weights), float)
    whole = jnp.asarray(size, jnp.int32)
    offset = evenly_varying(spent)

    def edge(below: Float[Array, "*n"], everything: Float[Array, ""]) -> Int[Array, "*n"]:
        reach = below / jnp.maximum(everything, 1e-37) * whole.astype(shares.dtype) + offset
        reach = once(jnp.where(below >= everything, 2.0**30, reach))
        return jnp.minimum(reach.astype(jnp.int32), whole)

    if len(shares) > SHORT_AXIS:
        # Neither a parallel sum nor vectorised arithmetic is monotone to the last bit.
        sums = jax.lax.cummax(jnp.where(shares > 0, jnp.cumsum(shares), 0))
        return jnp.diff(joining.append(np.int32(0), jax.lax.cummax(edge(sums, sums[-1]))))
    partial = list(itertools.accumulate(shares[row] for row in range(len(shares))))
    inner = itertools.accumulate((edge(below, partial[-1]) for below in partial[:-1]), jnp.maximum)
    edges = [jnp.zeros_like(whole), *inner, whole]
    return joining.stack([high - low for low, high in itertools.pairwise(edges)])


def fill_in_order(wanted: Int[Array, " n"], size: Int[Array, ""]) -> Int[Array, " n"]:
    """As much of `wanted` as `size` allows, first come first served."""
    before = jnp.cumsum(wanted) - wanted
    return jnp.clip(size - before, 0, wanted)


def toward_totals(weights: Shares, counts: Array, size: Array) -> Int[Array, " k"]:
    """`shares_toward`, in whole numbers."""
    return apportion(_shortfalls(weights, counts, size), size, jnp.sum(counts))


def shares_toward(weights: ArrayLike, counts: ArrayLike, size: ArrayLike) -> Float[Array, " k"]:
    """The shares of `size` more runs that bring the totals nearest to the proportions `weights`.

    Runs already made count against their design. One that has more than its target keeps what it
    has, and the others share the rest.

    >>> shares_toward([0.5, 0.3, 0.2], counts=[10, 10, 30], size=20).round(2)
    Array([0.75, 0.25, 0.  ], dtype=float32)
    """
    targets = jnp.asarray(checks.non_negative("weights", weights), float)
    lacking = _shortfalls(targets, jnp.asarray(counts), jnp.asarray(size))
    return lacking / jnp.sum(lacking)


def _shortfalls(weights: Array, counts: Array, size: Array) -> Float[Array, " k"]:
    weights = jnp.maximum(weights / greatest(weights), 1e-20)
    given = weights, counts.astype(weights.dtype), size.astype(weights.dtype)

    def refine(level: Array, weights: Array, have: Array, batch: Array) -> Float[Array, ""]:
        short = weights * level >= have
        return (batch + jnp.sum(jnp.where(short, have, 0))) / jnp.sum(jnp.where(short, weights, 0))

    # Newton's method on a convex, piecewise linear function: it falls to the root and stops.
    fixed = jax.lax.stop_gradient(given)
    start = (fixed[2] + jnp.sum(fixed[1])) / jnp.sum(fixed[0])
    before, _ = jax.lax.while_loop(
        lambda pair: (pair[1] < pair[0]) & (pair[1] > 0),
        lambda pair: (pair[1], refine(pair[1], *fixed)),
        (jnp.full_like(start, jnp.inf), start),
    )
    level = refine(before, *given)  # the last step again, which carries the whole derivative
    shortfall = jnp.maximum(weights * level - given[1], 0)
    return jnp.where(jnp.isfinite(level) & (jnp.sum(shortfall) > 0), shortfall, weights)


def equal_parts(size: Int[Array, ""], parts: int) -> Int[Array, " parts"]:
    """Whole numbers that sum to `size`, the larger ones first."""
    return (size + jnp.arange(parts - 1, -1, -1, dtype=size.dtype)) // parts
