"""Published policies that select the lowest sample mean: OCBA, OCBA-m and EFG."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.exact.independent import closeness_of, ocba_targets
from ocbag_jax._src.allocation.goals.goals import Goal, Top
from ocbag_jax._src.allocation.rules.rounding import apportion, shares_toward, toward_totals
from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import masked, ratio
from ocbag_jax._src.compiler.fusion import greatest
from ocbag_jax._src.fits.quadratic.gls import PooledNoise
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.summary import Plan, Summary, degrees_of_freedom

BATCH_ONE_IN = 64  # of the designs


def sample_variances(table: Summary) -> Float[Array, " k"]:
    """Each design's variance of one value. The pooled variance stands in where there is none.

    A design whose few values happen to agree would otherwise never be simulated again, so it
    counts as having seen one more value at the pooled variance.
    """
    pooled = PooledNoise.of(table.count, table.value_scatter).variance
    dof = degrees_of_freedom(table.count).astype(pooled.dtype)
    own = ratio(table.value_scatter, dof)
    # With no variation anywhere, start from the range of the means, and fall as agreement goes on.
    unseen = jnp.ptp(table.value_mean) ** 2 * jnp.exp2(-jnp.minimum(4 * dof, 60))
    stand_in = jnp.where(pooled > 0, ratio(pooled, table.count), unseen)
    return jnp.where(own > 0, own, jnp.maximum(stand_in, 1e-30))


def _means(state: State) -> Float[Array, " k"]:
    """The sample means, with any padding too far behind to be given a run."""
    return masked(state.grid.present, state.table.value_mean, 1e15)


def sample_gaps(state: State) -> Float[Array, " k"]:
    """Each sample mean less the lowest."""
    means = _means(state)
    best = jnp.argmin(means)
    return jnp.where(jnp.arange(len(means)) == best, 0, _blurred(means - means[best], state, best))


def _blurred(gaps: Array, state: State, reference: Array) -> Array:
    """In a relaxed rollout, no gap counts as less than its standard error.

    Shares that go as 1/δ² swing with the least change in a near tie. Round after round that
    compounds, until one rollout's derivative outweighs thousands of others.
    """
    if jnp.issubdtype(state.table.count.dtype, jnp.integer):
        return gaps
    errors = ratio(sample_variances(state.table), state.table.count)
    return jnp.sqrt(gaps**2 + errors + errors[reference])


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
        return ocba_targets(sample_gaps(state), sample_variances(state.table), state.tolerance)


@dataclasses.dataclass(frozen=True)
class OCBAm(OCBA):
    """A variant of OCBA-m (Chen, He, Fu and Lee, 2008), for the top m: aim at N_i ∝ (σ_i/δ_i)².

    δ_i is the distance of design i's sample mean from a cut between the m-th and the next. The cut
    divides their gap as their standard deviations do, where other codes take their standard errors.
    Half of any tolerance is added to each δ_i.

    Args:
        initial: n0, the replications at every design to start with. Its paper takes 20, which
            does much better at large budgets.
        batch: The replications in a round.
    """

    def serves(self, goal: Goal) -> bool:
        return isinstance(goal, Top)

    def _targets(self, state: State) -> Float[Array, " k"]:
        means = _means(state)
        variances = sample_variances(state.table)
        if len(means) == 1:
            return jnp.ones_like(means)
        size = state.goal.size if isinstance(state.goal, Top) else 1
        pair = jax.lax.top_k(-means, size + 1)[1][-2:]
        sds = jnp.sqrt(variances[pair])
        cut = jnp.sum(sds[::-1] / jnp.sum(sds) * means[pair])
        distances = _blurred(jnp.abs(means - cut), state, pair[0]) + state.tolerance / 2
        return variances / greatest(variances) * closeness_of(distances)


@dataclasses.dataclass(frozen=True)
class ExploreFirstGreedy(Policy):
    """EFG: spread a part of the budget evenly, and then keep running the lowest sample mean.

    It must know the budget, so give a `Selector` one.

    Args:
        exploring: That part of the budget.
        initial: The replications at every design to start with.
        batch: The replications in a round, which the lowest that many means share. 1 is the
            published rule. By default a 64th of the designs.
    """

    uses_budget = True
    exploring: float = 0.8
    initial: int = 2
    batch: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        part = float(checks.scalar("exploring", checks.finite("exploring", self.exploring)))
        if not 0 <= part <= 1:
            raise ValueError(f"exploring must lie between 0 and 1, not {part:g}")
        object.__setattr__(self, "exploring", part)

    def serves(self, goal: Goal) -> bool:
        return False

    def batch_size(self, spent: Int[Array, ""], num_designs: int) -> Int[Array, ""]:
        return jnp.full_like(spent, self._leaders(num_designs))

    def round_size(self, state: State) -> Int[Array, ""]:
        """Exploring needs no fit, so it takes one round."""
        size = super().round_size(state)
        if state.next_batch is not None:
            return size
        left = self._each(state).astype(size.dtype) * state.grid.size - state.spent
        return jnp.maximum(size, left)

    def shares(self, state: State) -> Float[Array, " k"]:
        return self._shares(state, self.round_size(state).astype(float))

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        shares = self._shares(state, jnp.maximum(size, 1).astype(float))
        return Plan.over_all(apportion(shares, size, state.spent))

    def _shares(self, state: State, size: Float[Array, ""]) -> Float[Array, " k"]:
        counts = state.table.count.astype(float)
        means = state.table.value_mean
        if len(means) == 1:
            return jnp.ones(1)
        lacking = jnp.sum(jnp.maximum(self._each(state) - counts, 0))
        evenly = shares_toward(jnp.ones_like(means), counts, jnp.clip(lacking, 1e-3, size))
        # A design's share fades to 0 as its mean leaves the lowest, which keeps the rule smooth.
        lowest = -jax.lax.top_k(-means, min(self._leaders(len(means)) + 1, len(means)))[0]
        leads = jnp.maximum(lowest[-1] - means, 0)
        leads += jnp.where(jnp.any(leads > 0) | (means > lowest[0]), 0.0, 1.0)
        part = jnp.minimum(lacking / size, 1)
        return part * evenly + (1 - part) * leads / jnp.sum(leads)

    def _leaders(self, num_designs: int) -> int:
        return self.batch or max(num_designs // BATCH_ONE_IN, 1)

    def _each(self, state: State) -> Float[Array, ""]:
        """The runs that exploring gives every design."""
        return jnp.floor(self.exploring * state.known_budget(self).astype(float) / state.grid.size)
