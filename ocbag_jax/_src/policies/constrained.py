"""Bounds on other outputs, for a policy that has no model of them."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Int

from ocbag_jax._src.allocation.doubts import share_out
from ocbag_jax._src.allocation.goals import Goal
from ocbag_jax._src.allocation.greedy import greedy
from ocbag_jax._src.allocation.rounding import apportion
from ocbag_jax._src.allocation.standing import Standing, standings_of
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.fits import models
from ocbag_jax._src.policies.estimate import Estimate, posterior_of, read_off
from ocbag_jax._src.policies.outputs import feasibility_of
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.plan import Plan


@dataclasses.dataclass(frozen=True)
class Constrained(Policy):
    """`policy` gives the objective's posterior, and each output's designs count as independent."""

    traced = ("policy",)
    policy: Policy

    def __post_init__(self) -> None:
        pass

    @property
    def as_named(self) -> Policy:
        return self.policy

    @property
    def uses_gradients(self) -> bool:
        return self.policy.uses_gradients

    @property
    def needs_gradients(self) -> bool:
        return self.policy.needs_gradients

    @property
    def uses_budget(self) -> bool:
        return self.policy.uses_budget

    def serves(self, goal: Goal) -> bool:
        return self.policy.serves(goal)

    def start(self, grid: Geometry) -> Plan:
        return self.policy.start(grid)

    def batch_size(self, spent: Int[Array, ""], num_designs: int) -> Int[Array, ""]:
        return self.policy.batch_size(spent, num_designs)

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        if not self.policy.steers_by_doubt:
            return self.policy.allocate(state, size)
        own, standings = self._standings(state)
        planned = self.policy.allocate(state, size).by_design(state.grid.size)
        agrees = jnp.all(own.members == standings[0].selected)

        def rule(standing: Standing, counts: Array, runs: Array) -> Array:
            """The policy's own, while its own selection is the feasible one."""
            as_usual = planned.astype(float) / jnp.maximum(size, 1).astype(float)
            return jnp.where(agrees, as_usual, greedy(standing, counts, runs))

        counts, runs = state.table.count.astype(float), jnp.maximum(size, 1).astype(float)
        shared = apportion(share_out(rule, standings, counts, runs), size, state.spent)
        return Plan.over_all(jnp.where(jnp.all(planned >= 0), shared, -1))

    def estimate(self, state: State) -> Estimate:
        own, standings = self._standings(state)
        return dataclasses.replace(
            read_off(standings, state),
            means=own.means,
            stderr=own.stderr,
            fit_p_value=own.fit_p_value,
        )

    def _standings(self, state: State) -> tuple[Estimate, tuple[Standing, ...]]:
        own, feasibility = self.policy.estimate(state), feasibility_of(state, models.independent)
        posteriors = posterior_of(own), *own.further
        return own, standings_of(posteriors, state.goal, state.tolerance, feasibility)
