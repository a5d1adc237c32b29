"""Sequential halving, of Karnin, Koren and Somekh (2013)."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ocbag_jax._src.allocation.rules.rounding import toward_totals
from ocbag_jax._src.policies.estimate import Estimate, lowest_sample_mean
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.summary import Plan


@dataclasses.dataclass(frozen=True)
class SequentialHalving(Policy):
    """Split the budget evenly among ⌈log₂ k⌉ stages, and keep the better half after each.

    A design's mean is of all its runs so far. It must know the budget, so give a `Selector` one.

    Args:
        initial: The fewest replications at a design.
        batch: The most replications in a round. By default a round is a whole stage.
    """

    uses_budget = True
    initial: int = 2
    batch: int | None = None

    def batch_size(self, spent: Int[Array, ""], num_designs: int) -> Int[Array, ""]:
        return jnp.full_like(spent, self.batch or 2**30)

    def round_size(self, state: State) -> Int[Array, ""]:
        return jnp.clip(self._stage(state)[1], 1, super().round_size(state))

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        survivors = self._stage(state)[0].astype(float)
        return Plan.over_all(toward_totals(survivors, state.table.count, size))

    def estimate(self, state: State) -> Estimate:
        return lowest_sample_mean(state, among=self._stage(state)[0] & state.table.seen)

    def _stage(self, state: State) -> tuple[Array, Array]:
        """The designs that are still in, and the runs that are left of their stage."""
        budget = state.known_budget(self)
        stages = max((state.grid.size - 1).bit_length(), 1)
        sizes = jnp.asarray(-(-state.grid.size // 2 ** np.arange(stages)), budget.dtype)
        each = budget // (stages * sizes)
        each = each.at[0].max(self.initial)
        ends = jnp.cumsum(each * sizes).at[-1].set(budget)
        stage = jnp.sum(ends[:-1] <= jnp.minimum(state.spent, budget - 1))
        # The counts remember who survived: those that have begun this stage, or ended the last.
        before = (jnp.cumsum(each) - each)[stage]
        progress = jnp.minimum(state.table.count, before + 1)
        places = jnp.argsort(jnp.lexsort((state.table.value_mean, -progress)))
        return places < sizes[stage], ends[stage] - state.spent
