"""A policy that is a model and a rule. All that it reports is read off the model's posterior."""

import copy
import functools
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Int

from ocbag_jax._src.allocation import greedy
from ocbag_jax._src.allocation.exploring import exploring_runs
from ocbag_jax._src.allocation.goal import Standing
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.fits.posterior import Posterior
from ocbag_jax._src.policies.estimate import Estimate, read_off
from ocbag_jax._src.policies.goals import goal_of
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.plan import Plan
from ocbag_jax._src.samples.summary import Summary

EXPLORING = 2.0  # times the root of the replications: spread evenly, to find what the model missed


class ModelPolicy(Policy):
    """Subclass it and write `model` and `rule`. It serves constraints and common numbers itself."""

    def model(self, grid: Geometry, table: Summary) -> Posterior:
        """What the means are. The table has a column for each partial derivative."""
        raise NotImplementedError

    def rule(self, standing: Standing, state: State, size: Int[Array, ""]) -> Plan:
        """Which `size` runs most settle the comparisons."""
        raise NotImplementedError

    def standing(self, state: State) -> Standing:
        table = state.table.with_partials()
        posterior = self.model(state.grid, table if self.uses_gradients else table.values_only())
        return Standing.of(posterior, goal_of(state, self.model))

    def estimate(self, state: State) -> Estimate:
        return _estimate(self.standing(state))

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        return self.rule(self.standing_for_rule(state), state, size)

    def standing_for_rule(self, state: State) -> Standing:
        """As much of `standing` as the rule reads."""
        return self.standing(state)

    def estimate_and_allocator(self, state: State) -> tuple[Estimate, Callable[[Array], Plan]]:
        own = type(self).estimate, type(self).allocate
        if own != (ModelPolicy.estimate, ModelPolicy.allocate):  # a subclass has changed one
            return super().estimate_and_allocator(state)
        standing = self.standing(state)
        return _estimate(standing), functools.partial(self.rule, standing, state)

    def serves_constraints(self) -> bool:
        return True


class GreedyPolicy(ModelPolicy):
    """It surveys the range, keeps a few runs for exploring, and places the rest greedily."""

    confirms_unasked = True
    use_gradients: bool = True

    @property
    def uses_gradients(self) -> bool:
        return self.use_gradients

    @property
    def needs_gradients(self) -> bool:
        return False

    @property
    def weighs_gradients(self) -> bool:
        return True

    def without_gradients(self) -> Policy:
        plain = copy.copy(self)
        vars(plain)["use_gradients"] = False
        return plain

    def survey(self, state: State) -> Int[Array, ""] | int:
        """How many designs are seen before the model is trusted to allocate."""
        raise NotImplementedError

    def lacking_of_start(self, state: State) -> None:
        """The survey sees to the start."""

    def rule(self, standing: Standing, state: State, size: Int[Array, ""]) -> Plan:
        if state.grid.size == 1:
            return Plan.over_all(size[None])
        table, order = state.table.with_partials(), jnp.asarray(state.grid.spread_order)
        survey = jnp.minimum(self.survey(state), len(order))
        spread = exploring_runs(
            table.count[order], state.spent, size, survey, self.initial, EXPLORING
        )
        planned = jnp.zeros(state.grid.size, jnp.int32).at[order].set(spread)
        sloped = jnp.any(table.gradient_count > 0, axis=0)[: None if self.uses_gradients else 0]
        channels, rest = joining.append(True, sloped), size - jnp.sum(spread, dtype=size.dtype)
        return Plan.over_all(
            planned + greedy.place(standing, table.count + planned, rest, channels)
        )


def _estimate(standing: Standing) -> Estimate:
    return read_off(standing.posterior, standing.goal, standing.selected)
