"""Bounds on other outputs, for a policy that has no model of them."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Int

from ocbag_jax._src.allocation import greedy
from ocbag_jax._src.allocation.doubts import direct_runs, log_risks
from ocbag_jax._src.allocation.goal import Standing
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.fits import models
from ocbag_jax._src.policies.estimate import Estimate, posterior_of, read_off
from ocbag_jax._src.policies.goals import goal_of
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

    def start(self, grid: Geometry) -> Plan:
        return self.policy.start(grid)

    def batch_size(self, spent: Int[Array, ""], num_designs: int) -> Int[Array, ""]:
        return self.policy.batch_size(spent, num_designs)

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        if not self.policy.steers_by_doubt:
            return self.policy.allocate(state, size)
        (own, standing), counts = self._standing(state), state.table.count
        direct = direct_runs(standing, log_risks(standing), counts, size)
        rest = size - jnp.sum(direct, dtype=size.dtype)
        as_usual = direct + self.policy.allocate(state, rest).by_design(state.grid.size)
        # The policy's own rule serves only while its own selection is the feasible one.
        otherwise = greedy.place(standing, counts, size, jnp.ones(1, bool))
        return Plan.over_all(jnp.where(own.best == standing.selected, as_usual, otherwise))

    def estimate(self, state: State) -> Estimate:
        own, standing = self._standing(state)
        found = read_off(standing.posterior, standing.goal, standing.selected)
        return dataclasses.replace(
            found, means=own.means, stderr=own.stderr, fit_p_value=own.fit_p_value
        )

    def _standing(self, state: State) -> tuple[Estimate, Standing]:
        own = self.policy.estimate(state)
        return own, Standing.of(posterior_of(own), goal_of(state, models.independent))
