"""How fast fixed shares make the error fall, and the best such (Glynn and Juneja, 2004)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ocbag_jax._src.allocation.exact.independent import checked_gaps
from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.compiler.fusion import least


class RateAllocation(NamedTuple):
    shares: Float[Array, " k"]
    rate: Float[Array, ""]


def decay_rate(shares: ArrayLike, means: ArrayLike, variances: ArrayLike) -> Float[Array, ""]:
    """R, where T runs in these shares select wrongly with a probability of about exp(−T R).

        R = min δ_i² / 2(σ_i²/α_i + σ_b²/α_b)

    The lowest mean is the best. Where rivals share the minimum, the derivative follows the first.
    """
    gaps, variances = checked_gaps(means, variances)
    parts = jnp.asarray(checks.non_negative("shares", shares), float)
    if parts.shape != gaps.shape:
        raise ValueError(f"shares must list {len(gaps)} numbers, not have shape {parts.shape}")
    if not checks.is_traced(shares) and abs(np.sum(shares) - 1) > 0.011:
        raise ValueError(f"shares must sum to 1, not {np.sum(shares):g}: divide them by their sum")
    best = jnp.argmin(gaps)
    precisions = ratio(parts * parts[best], variances * parts[best] + variances[best] * parts)
    return least((gaps**2 * precisions / 2).at[best].set(jnp.inf))


def rate_optimal(means: ArrayLike, variances: ArrayLike) -> RateAllocation:
    """The shares with the highest `decay_rate`, and that rate. The lowest mean is the best.

    All rivals then have one rate, and (α_b/σ_b)² = Σ (α_i/σ_i)².

    >>> [round(float(share), 2) for share in rate_optimal([0.0, 0.3, 0.6], variances=1.0).shares]
    [0.47, 0.46, 0.07]
    """
    gaps, variances = checked_gaps(means, variances)
    shares = _rate_optimal(gaps, variances)
    return RateAllocation(shares, decay_rate(shares, gaps, variances))


@jax.jit
def _rate_optimal(gaps: Array, variances: Array) -> Float[Array, " k"]:
    is_best = jnp.arange(len(gaps)) == jnp.argmin(gaps)
    relative = variances / jnp.sum(variances, where=is_best)
    nearest = jax.lax.stop_gradient(jnp.min(gaps, where=~is_best, initial=jnp.inf))
    closeness = jnp.where(gaps > 0, ratio(nearest + 0 * gaps, gaps), ~is_best) ** 2

    def precisions(log_nearest: Array) -> Array:
        """Of the rivals' means over that of the best's, if they all have the nearest's rate."""
        return closeness / (jnp.exp(-log_nearest) + (1 - closeness))

    def imbalance(log_nearest: Array) -> Array:
        return jnp.log(jnp.sum(relative * precisions(log_nearest) ** 2))

    def halve(root: Array, step: Array) -> tuple[Array, None]:
        return root - step * jnp.sign(jax.lax.stop_gradient(imbalance(root))), None

    root = jax.lax.scan(halve, jnp.zeros_like(nearest), 16 * 0.5 ** jnp.arange(20.0))[0]
    for _ in range(3):  # Newton's steps carry the derivatives, up to the seventh
        value, slope = jax.jvp(imbalance, (root,), (jnp.ones_like(root),))
        root -= value / slope
    totals = jnp.where(is_best, 1, relative * precisions(root))
    return totals / jnp.sum(totals)
