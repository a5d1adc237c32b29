"""Policies that read a posterior: a model with a rule, or any policy under constraints."""

import dataclasses
import functools

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.goals.goals import Goal
from ocbag_jax._src.allocation.goals.standing import Feasibility, Standing, standings_of
from ocbag_jax._src.allocation.rules.greedy import greedy, share_out
from ocbag_jax._src.allocation.rules.rounding import apportion, fill_in_order
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.fits import models
from ocbag_jax._src.fits.posterior import Posterior
from ocbag_jax._src.policies.estimate import (
    Estimate,
    feasibility_of,
    further_objectives,
    posterior_of,
    read_off,
)
from ocbag_jax._src.policies.protocol import Answers, Policy, in_whole_runs
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.summary import Plan, Summary

Standings = tuple[Standing, ...]


class ModelPolicy(Policy):
    """Subclass it and write `model`, `rule` or both.

    It then has a PCS, intervals and a stop, serves every goal and any constraints, and runs in a
    relaxed rollout.
    """

    def model(self, grid: Geometry, table: Summary) -> Posterior:
        """What the means are. The table has a column for each partial derivative."""
        return models.independent(grid, table)

    def rule(
        self, standing: Standing, counts: Float[Array, " k"], size: Float[Array, ""]
    ) -> Float[Array, " k"]:
        """Each design's share of `size` more runs, beside the `counts` made or planned."""
        return greedy(standing, counts, size)

    def reserved(self, state: State, size: Array) -> Array:
        """The runs at each design, at most `size` in all, that the rule does not place."""
        return jnp.zeros_like(state.table.count)

    @property
    def model_for_rule(self) -> models.Model | None:
        """Another model for the rule to read, in place of the policy's own."""
        return None

    def standings(self, state: State) -> Standings:
        """The selection, and the comparisons that it rests on, for each objective."""
        return self._under(self.model, state, feasibility_of(state, self.model))

    def estimate(self, state: State) -> Estimate:
        return read_off(self.standings(state), state)

    def shares(self, state: State) -> Float[Array, " k"]:
        size = self.round_size(state)
        reserved, shares = self._runs(self._for_rule(state), state, size)
        portions = reserved.astype(float) / jnp.maximum(size.astype(float), 1e-6)
        return portions + jnp.maximum(1 - jnp.sum(portions), 0) * shares

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        if type(self).shares is not ModelPolicy.shares:  # a subclass has changed them
            return super().allocate(state, size)
        return self._plan(self._for_rule(state), state, size)

    def fitted_to(self, state: State) -> Answers:
        names = "estimate", "shares", "allocate"
        if any(getattr(type(self), name) is not getattr(ModelPolicy, name) for name in names):
            return super().fitted_to(state)
        if self.model_for_rule is not None and state.bounds is None:  # there is nothing to share
            return super().fitted_to(state)
        standings = for_rule = self.standings(state)
        if self.model_for_rule is not None:
            for_rule = self._under(self.model_for_rule, state, standings[0].feasibility)
        return Answers(
            functools.partial(read_off, standings, state),
            functools.partial(self._plan, for_rule, state),
        )

    def serves(self, goal: Goal) -> bool:
        return type(self).estimate is ModelPolicy.estimate

    def serves_constraints(self) -> bool:
        return type(self).estimate is ModelPolicy.estimate

    def _for_rule(self, state: State) -> Standings:
        feasibility = feasibility_of(state, self.model)
        return self._under(self.model_for_rule or self.model, state, feasibility)

    def _under(
        self, model: models.Model, state: State, feasibility: Feasibility | None
    ) -> Standings:
        table = state.table.with_partials()
        first = model(state.grid, table if self.uses_gradients else table.values_only())
        posteriors = first, *further_objectives(state, model)
        return standings_of(posteriors, state.goal, state.tolerance, feasibility)

    def _runs(self, standings: Standings, state: State, size: Array) -> tuple[Array, Array]:
        """The reserved runs, and the shares of the rest."""
        if state.grid.size == 1:
            return jnp.zeros_like(state.table.count), jnp.ones(1)
        reserved = self.reserved(state, size)
        # A selected design may be unlike its neighbours, which only a run of its own can show.
        unrun = jnp.where(
            standings[0].selected, jnp.maximum(1 - state.table.count - reserved, 0), 0
        )
        reserved += fill_in_order(unrun, size - jnp.sum(reserved, dtype=size.dtype))
        counts, rest = state.table.count + reserved, size - jnp.sum(reserved, dtype=size.dtype)
        runs = jnp.maximum(rest, 1).astype(float)
        return reserved, share_out(self.rule, standings, counts.astype(float), runs)

    def _plan(self, standings: Standings, state: State, size: Int[Array, ""]) -> Plan:
        reserved, shares = self._runs(standings, state, size)
        rest = size - jnp.sum(reserved, dtype=size.dtype)
        return Plan.over_all(
            reserved + jnp.where(rest > 0, in_whole_runs(self, shares, state, rest), 0)
        )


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
