"""The explore-first greedy rule of Li, Fan and Hong (2025), a baseline for very many designs."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.goals import Goal
from ocbag_jax._src.allocation.rounding import apportion, shares_toward
from ocbag_jax._src.base import checks
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.plan import Plan

BATCH_ONE_IN = 64  # of the designs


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

    exploring: float = 0.8
    initial: int = 2
    batch: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        part = float(checks.scalar("exploring", checks.finite("exploring", self.exploring)))
        if not 0 <= part <= 1:
            raise ValueError(f"exploring must lie between 0 and 1, not {part:g}")
        object.__setattr__(self, "exploring", part)

    @property
    def uses_budget(self) -> bool:
        return True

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
        counts, means = state.table.count.astype(float), state.table.value_mean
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
        if state.budget is None:
            raise ValueError("ExploreFirstGreedy must know the budget: give budget= (or --budget)")
        return jnp.floor(self.exploring * jnp.asarray(state.budget, float) / state.grid.size)
