"""The budget-adaptive allocation of Cao, Wang, Chew, Li and Tan (arXiv 2304.02377)."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.exact.independent import ocba_targets
from ocbag_jax._src.allocation.rules.rounding import shares_toward, toward_totals
from ocbag_jax._src.base.arrays import root
from ocbag_jax._src.compiler.fusion import greatest
from ocbag_jax._src.policies.published.sequential import VariancePolicy
from ocbag_jax._src.policies.sample_means import sample_gaps
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.summary import Plan


class BudgetAdaptiveOCBA(VariancePolicy):
    """OCBA, with fewer runs for the rivals that T runs could not settle: aim the totals at

        N_i ∝ I_i (λ − 2 log I_i)        I_i = σ_i²/δ_i²        N_b = σ_b √Σ (N_i/σ_i)²

    λ makes them sum to T + Σ I, where T is the runs so far and the batch, raised until no total is
    negative. It takes `initial` (5), `batch` (1, as published) and known `variances`.
    """

    def shares(self, state: State) -> Float[Array, " k"]:
        size = self.round_size(state)
        return shares_toward(self._targets(state, size), state.table.count, size)

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        return Plan.over_all(toward_totals(self._targets(state, size), state.table.count, size))

    def _targets(self, state: State, size: Array) -> Float[Array, " k"]:
        gaps = sample_gaps(state)
        variances = self.noise_variances(state)
        is_best = jnp.arange(len(gaps)) == jnp.argmin(gaps)
        targets = ocba_targets(gaps, variances, state.tolerance)
        # I and T are taken over the largest I, and λ is less 2 log of it.
        targets /= greatest(jnp.where(is_best, 1e-30, targets))
        rivals = jnp.where(is_best, 0, targets)
        hardest = jnp.argmax(rivals)
        runs = (state.spent + size).astype(float)
        runs *= (gaps[hardest] + state.tolerance) ** 2 / variances[hardest]
        logs = -2 * jnp.log(jnp.maximum(rivals, 1e-30))
        weights = jnp.sum(variances, where=is_best) / variances * rivals**2
        # The sum is a quadratic in λ: a λ² + 2 b λ = c.
        left = jnp.maximum(jnp.sum(targets - rivals * logs) + jnp.minimum(runs, 1e12), 0)
        a = jnp.sum(weights) - jnp.sum(rivals) ** 2
        b = jnp.sum(weights * logs + rivals * left)
        c = jnp.maximum(left**2 - jnp.sum(weights * logs**2), 0)
        factors = logs + c / (b + root(jnp.maximum(b * b + a * c, 0)) + 1e-12)
        return jnp.where(is_best, root(jnp.sum(weights * factors**2)) + 1e-12, rivals * factors)
