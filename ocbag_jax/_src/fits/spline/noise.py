"""The covariance of value and gradient at each design, learned from few replications.

Log variances follow a random walk over the designs. The data weigh several speeds of that walk,
one of them 0, so they decide between pooling and smoothing. The result is each design's prior,
which its own replications then outweigh.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.base.pytree import pytree
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.fits.heavy_tails import missed_event_variance, variance_worth
from ocbag_jax._src.fits.sample_means import variance_before_any_variation
from ocbag_jax._src.samples.summary import Summary, degrees_of_freedom

DRIFTS = (0.0, 1.0, 8.0, 64.0)  # variance of the walk over half the range
DRIFT_PRIOR = (0.85, 0.05, 0.05, 0.05)
POOLED_WEIGHT, LOCAL_WEIGHT = 60.0, 6.0  # the prior's worth, in replications
MAX_CORRELATION = 0.995


@pytree
class Noise:
    value_var: Float[Array, " k"]
    gradient_var: Float[Array, " k"]
    correlation: Float[Array, " k"]
    dof: Float[Array, " k"]  # how many degrees of freedom `value_var` is worth
    seen_var: Float[Array, " k"]  # `value_var` with no allowance for events that were missed


@jax.jit
def estimate_noise(spacing: Float[Array, " k"], table: Summary) -> Noise:
    """`table` is standardised, and `spacing` holds each design's distance from the one before."""
    dof = degrees_of_freedom(joining.stack([table.count, table.gradient_count])).astype(
        spacing.dtype
    )
    scatter = joining.stack([table.value_scatter, table.gradient_scatter])
    discount = variance_worth(table)
    prior, pooled = jax.vmap(_prior_variance, (None, 0, 0, None))(spacing, dof, scatter, discount)
    dof, scatter, cross_scatter = discount * dof, discount * scatter, discount * table.cross_scatter
    weight = LOCAL_WEIGHT + (POOLED_WEIGHT - LOCAL_WEIGHT) * jnp.min(pooled) ** 4
    # A quiet design may only have missed its rare events: allow it one of a neighbour's size.
    beside = jnp.pad(prior, ((0, 0), (1, 1)))
    missed = jnp.maximum(jnp.maximum(beside[:, 2:], beside[:, :-2]) - prior, 0)
    seen_var = (weight * prior + scatter) / (weight + dof)
    value_var, gradient_var = jnp.maximum(seen_var + missed / (weight + dof), 1e-30)
    value_var += missed_event_variance(table)

    paired, sds = dof[1], jnp.sqrt(value_var) * jnp.sqrt(gradient_var)
    spreads = jnp.sum(scatter[0] / value_var) * jnp.sum(scatter[1] / gradient_var)
    common = ratio(jnp.sum(cross_scatter / sds), jnp.sqrt(spreads))
    # Shrink by the correlation's own standard error, which vanishes as it nears ±1.
    common *= ratio(common**2, common**2 + (1 - common**2) / jnp.maximum(jnp.sum(paired) - 1, 1e-3))
    cross = weight * common * jnp.sqrt(prior[0]) * jnp.sqrt(prior[1]) + cross_scatter
    correlation = jnp.clip(cross / (weight + paired) / sds, -MAX_CORRELATION, MAX_CORRELATION)
    worth = pooled[0] * jnp.sum(dof[0]) + (1 - pooled[0]) * (LOCAL_WEIGHT + dof[0])
    return Noise(value_var, gradient_var, correlation, worth, seen_var[0])


def _prior_variance(
    spacing: Array, dof: Array, scatter: Array, discount: Array
) -> tuple[Array, Array]:
    """Each design's prior variance, and the probability that all designs share one."""
    # Replications that agree exactly may be luck, as with a gradient that takes two values.
    seen = jnp.where(scatter > 0, dof, 0)
    safe = jnp.maximum(discount * seen, 1)
    # The logarithm of a sample variance: series for its bias and its variance.
    level = jnp.log(jnp.where(seen > 0, ratio(scatter, seen), 1)) + (1 + 0.27 / safe) / safe
    precision = jnp.minimum(discount * seen, 1) / ((2 + (2 + 0.93 / safe) / safe) / safe + 0.01)
    drifts = jnp.asarray(DRIFTS, spacing.dtype)
    smoothed, evidence = jax.vmap(_walk, (0, None, None, None))(drifts, spacing, level, precision)
    weights = jax.nn.softmax(evidence + np.log(DRIFT_PRIOR).astype(spacing.dtype))

    pooled = jnp.maximum(ratio(jnp.sum(scatter), jnp.sum(seen)), 1e-30)
    local = jnp.sum(weights[1:, None] * smoothed[1:], axis=0)
    prior = jnp.exp(weights[0] * jnp.log(pooled) + local)
    return jnp.where(jnp.sum(seen) > 0, prior, variance_before_any_variation(dof)), weights[0]


def _walk(drift: Array, spacing: Array, level: Array, precision: Array) -> tuple[Array, Array]:
    """The Kalman smoother of a random walk: log expected variances, and the log evidence."""

    def forward(carry: tuple[Array, Array, Array], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (mean, before, evidence), (step, seen, weight) = carry, row
        ahead = before + drift * step
        # Two replications can nearly agree by chance, so a very low variance counts only so far.
        surprise = jnp.maximum(seen - mean, -3 - 2 * jnp.sqrt(ahead))
        spread = 1 + ahead * weight
        evidence -= 0.5 * (jnp.log(spread) + weight * surprise**2 / spread)
        after = mean + ahead * weight * surprise / spread, ahead / spread
        return (*after, evidence), (mean, before, before / ahead)

    def backward(carry: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[tuple, Array]:
        (later, later_var), (mean, var, gain) = carry, row
        earlier = mean + gain * (later - mean), var * (1 - gain) + gain * gain * later_var
        return earlier, later + jnp.minimum(later_var, 4) / 2

    zero = jnp.zeros_like(drift)
    (*last, evidence), rows = jax.lax.scan(
        forward, (zero, zero + 1e3, zero), (spacing, level, precision)
    )
    return jax.lax.scan(backward, tuple(last), rows, reverse=True)[1], evidence
