"""A policy that is a model and a rule. All that it reports is read off the model's posterior."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.doubts import share_out
from ocbag_jax._src.allocation.feasibility import Feasibility
from ocbag_jax._src.allocation.goals import Goal
from ocbag_jax._src.allocation.greedy import greedy
from ocbag_jax._src.allocation.rounding import fill_in_order
from ocbag_jax._src.allocation.standing import Standing, standings_of
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.fits import models
from ocbag_jax._src.fits.posterior import Posterior
from ocbag_jax._src.policies.estimate import Estimate, read_off
from ocbag_jax._src.policies.outputs import feasibility_of, further_objectives
from ocbag_jax._src.policies.protocol import Answers, Policy, in_whole_runs
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.plan import Plan
from ocbag_jax._src.samples.summary import Summary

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
