"""Allocation under the kriging model: go where runs would most sharpen the doubtful gaps."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.odd_designs import runs_for_odd_designs
from ocbag_jax._src.allocation.rivals import FOCUS, spread_rivals
from ocbag_jax._src.allocation.rounding import equal_parts, evenly_varying
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.fits.kriging.belief import believe
from ocbag_jax._src.fits.kriging.data import KrigingData
from ocbag_jax._src.fits.kriging.kernel import trend_rows
from ocbag_jax._src.fits.kriging.posterior import Posterior, covariance_between, errors_at
from ocbag_jax._src.fits.linalg import dot, inverse_root
from ocbag_jax._src.samples.normal import tail

RIVALS, PARTS = 12, 6
# Besides the best and its rivals, the candidates for runs are the most visited designs, the design
# that the trend favours for each rival, and others that change from round to round.
MOST_VISITED, OTHERS = 8, 8


def place(
    data: KrigingData,
    posterior: Posterior,
    planned: Int[Array, " k"],
    size: Int[Array, ""],
    tolerance: Float[Array, ""],
) -> Int[Array, " k"]:
    """Add `size` runs to `planned`, in parts. Each allows for those before it."""
    (fit, gap_variance), best = believe(data, posterior)
    counts = data.counts[0].astype(planned.dtype) + planned
    spent, gaps = jnp.sum(counts, dtype=size.dtype), fit.mean - fit.mean[best] + tolerance
    squares = (gaps**2 / gap_variance).at[best].set(jnp.inf)
    checking = runs_for_odd_designs(fit, tail(jnp.sqrt(jnp.min(squares))), counts, size, tolerance)
    # The selected design may be infeasible or odd, which only a run of its own can show.
    checking = checking.at[best].max(jnp.where(counts[best] == 0, jnp.minimum(size // 2, 1), 0))
    size = size - jnp.sum(checking, dtype=size.dtype)

    rivals = spread_rivals(squares, RIVALS, 0.01 + 0.98 * evenly_varying(3 * spent))
    visited = data.members[
        jax.lax.top_k(counts[data.members], min(MOST_VISITED, len(data.members)))[1]
    ]
    turns = evenly_varying(spent * OTHERS + jnp.arange(OTHERS, dtype=spent.dtype))
    extremes = _most_telling(data, posterior, rivals, best)
    others = (turns * len(counts)).astype(jnp.int32)
    candidates = joining.concatenate([best[None], rivals, visited, extremes, others])
    chosen = _greedy(data, posterior, candidates, gaps[rivals] ** 2, size)
    return (planned + checking).at[candidates[chosen]].add(equal_parts(size, PARTS))


def _most_telling(
    data: KrigingData, posterior: Posterior, rivals: Array, best: Array
) -> Int[Array, " extremes"]:
    """For each rival, the design that would say most of its gap if the mean were a quadratic."""
    rows = trend_rows(data.points.positions, data.channels)
    contrasts = dot(
        dot(rows[rivals] - rows[best][None], posterior.trend_root.T), posterior.trend_root
    )
    levers = dot(contrasts, rows.T).reshape(len(rivals), data.channels, -1)
    observed = jnp.any(data.counts > 0, axis=1, keepdims=True)
    gains = jnp.sum(levers**2 * jnp.where(observed, 1 / data.noise.variance, 0)[None], axis=1)
    return jnp.argmax(gains, axis=1).astype(jnp.int32)


def _greedy(
    data: KrigingData,
    posterior: Posterior,
    candidates: Int[Array, " n"],
    squared_gaps: Float[Array, " rivals"],
    size: Int[Array, ""],
) -> Int[Array, " parts"]:
    """The candidate for each part. The first candidate is the best, and the rivals follow it."""
    channels, count = data.channels, len(candidates)
    errors = errors_at(data, posterior, candidates, channels)
    covariance = covariance_between(data, posterior.model, errors, errors)
    observed = jnp.any(data.counts > 0, axis=1, keepdims=True)  # a run gives only these channels
    noise = jnp.where(observed, data.noise.variance[:, candidates], 1e12)

    def gap_terms(covariance: Array) -> tuple[Array, Array]:
        with_gaps = covariance[1 : RIVALS + 1] - covariance[:1]
        return with_gaps, jnp.maximum(
            jnp.diag(with_gaps[:, 1 : RIVALS + 1]) - with_gaps[:, 0], 1e-20
        )

    first_squares = squared_gaps / gap_terms(covariance)[1]

    def place_part(covariance: Array, runs: Array) -> tuple[Array, Array]:
        with_gaps, variances = gap_terms(covariance)
        reading_var = noise / jnp.maximum(runs, 1).astype(noise.dtype)
        spread = jnp.maximum(jnp.diag(covariance), 0) + reading_var.ravel()
        # A rival counts for less once the parts before have settled it.
        unsettled = jnp.exp(-FOCUS * jnp.clip(squared_gaps / variances - first_squares, 0, 50))
        gains = dot(unsettled / variances, with_gaps**2) / spread
        chosen = jnp.argmax(jnp.nan_to_num(jnp.sum(gains.reshape(channels, count), axis=0)))
        rows = chosen + count * jnp.arange(channels, dtype=chosen.dtype)
        block = covariance[rows][:, rows] + jnp.diag(reading_var[:, chosen])
        learned = dot(inverse_root(block), covariance[rows])
        return covariance - dot(learned.T, learned), chosen

    return jax.lax.scan(place_part, covariance, equal_parts(size, PARTS))[1]
