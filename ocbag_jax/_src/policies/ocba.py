"""OCBA: the optimal computing budget allocation of Chen, Lin, Yücesan and Chick (2000)."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.rounding import toward_totals
from ocbag_jax._src.fits.sample_means import sample_variances
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.plan import Plan


@dataclasses.dataclass(frozen=True)
class OCBA(Policy):
    """No regression and no gradients: aim the totals at

        N_i ∝ (σ_i/δ_i)²        N_b = σ_b √Σ (N_i/σ_i)²

    where δ_i is the gap between design i's sample mean and the best one, plus any tolerance.

    Args:
        initial: n0, the replications at every design to start with.
        batch: θ, the replications in a round.
    """

    initial: int = 5
    batch: int = 14

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        table = state.table
        targets = ocba_targets(table.value_mean, sample_variances(table), state.tolerance)
        return Plan.over_all(toward_totals(targets, table.count, size))


def ocba_targets(
    means: Float[Array, " k"], variances: Float[Array, " k"], tolerance: Array | float = 0.0
) -> Float[Array, " k"]:
    """The totals, up to a factor. Designs tied with the best share the budget with it."""
    if len(means) == 1:
        return jnp.ones_like(means)
    is_best = jnp.arange(len(means)) == jnp.argmin(means)
    gaps = jnp.where(is_best, jnp.inf, means - jnp.min(means) + tolerance)
    # Gaps and variances enter relative to the extreme one, so that nothing overflows.
    closeness = jnp.where(gaps > jnp.min(gaps), jnp.min(gaps) / gaps, 1) ** 2
    variances = jnp.maximum(variances / jnp.max(variances), 1e-18)
    targets = variances * closeness
    best_variance = jnp.sum(jnp.where(is_best, variances, 0))
    return jnp.where(is_best, jnp.sqrt(best_variance * jnp.sum(targets * closeness)), targets)
