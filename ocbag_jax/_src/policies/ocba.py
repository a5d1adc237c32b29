"""The optimal computing budget allocations, for the best design and for the top m."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.goals import Goal, Top
from ocbag_jax._src.allocation.independent import closeness_of, ocba_targets
from ocbag_jax._src.allocation.rounding import shares_toward, toward_totals
from ocbag_jax._src.compiler.extremes import greatest
from ocbag_jax._src.fits.sample_means import sample_variances
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.plan import Plan


@dataclasses.dataclass(frozen=True)
class OCBA(Policy):
    """Chen, Lin, Yücesan and Chick (2000). No regression and no gradients: aim the totals at

        N_i ∝ (σ_i/δ_i)²        N_b = σ_b √Σ (N_i/σ_i)²

    where δ_i is the gap between design i's sample mean and the best one, plus any tolerance.

    Args:
        initial: n0, the replications at every design to start with.
        batch: θ, the replications in a round.
    """

    initial: int = 5
    batch: int = 14

    def serves(self, goal: Goal) -> bool:
        return False

    def shares(self, state: State) -> Float[Array, " k"]:
        return shares_toward(self._targets(state), state.table.count, self.round_size(state))

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        return Plan.over_all(toward_totals(self._targets(state), state.table.count, size))

    def _targets(self, state: State) -> Float[Array, " k"]:
        return ocba_targets(state.table.value_mean, sample_variances(state.table), state.tolerance)


@dataclasses.dataclass(frozen=True)
class OCBAm(OCBA):
    """OCBA-m, for the top m (Chen, He, Fu and Lee, 2008): aim the totals at N_i ∝ (σ_i/δ_i)².

    δ_i is the distance of design i's sample mean from a cut between the m-th and the next. The cut
    divides their gap as their standard deviations do. Half of any tolerance is added to each δ_i.

    Args:
        initial: n0, the replications at every design to start with. Its paper takes 20, which
            does much better at large budgets.
        batch: The replications in a round.
    """

    def serves(self, goal: Goal) -> bool:
        return isinstance(goal, Top)

    def _targets(self, state: State) -> Float[Array, " k"]:
        means, variances = state.table.value_mean, sample_variances(state.table)
        if len(means) == 1:
            return jnp.ones_like(means)
        size = state.goal.size if isinstance(state.goal, Top) else 1
        pair = jax.lax.top_k(-means, size + 1)[1][-2:]
        sds = jnp.sqrt(variances[pair])
        cut = jnp.sum(sds[::-1] / jnp.sum(sds) * means[pair])
        distances = jnp.abs(means - cut) + state.tolerance / 2
        return variances / greatest(variances) * closeness_of(distances)
