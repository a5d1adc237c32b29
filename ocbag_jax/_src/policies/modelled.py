"""Policies that read a posterior: a model with a rule, or any policy under constraints."""

import copy
import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.goals.goals import Goal, goal_of
from ocbag_jax._src.allocation.goals.standing import (
    Feasibility,
    Standing,
    known_worse,
    standings_of,
)
from ocbag_jax._src.allocation.rules.greedy import greedy, share_out
from ocbag_jax._src.allocation.rules.rounding import Counts, Shares, Size, apportion, fill_in_order
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.fits import models
from ocbag_jax._src.fits.models import Model
from ocbag_jax._src.fits.posterior import Posterior
from ocbag_jax._src.policies.estimate import (
    Estimate,
    feasibility_of,
    further_objectives,
    posterior_of,
    read_off,
)
from ocbag_jax._src.policies.protocol import Answers, Policy, Wrapper, checked_shares, declares
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.summary import Plan, Summary

Standings = tuple[Standing, ...]


class ModelPolicy(Policy):
    """A policy that is a model and a rule. Subclass it and write either, or both.

    It then has a PCS, intervals and a stop, serves every goal and any constraints, and runs in a
    relaxed rollout.
    """

    def model(self, grid: Geometry, table: Summary) -> Posterior:
        """The posterior of the means. The table has a column for each partial derivative."""
        return models.independent(grid, table)

    def rule(self, standing: Standing, counts: Counts, size: Size) -> Shares:
        """Each design's share of `size` more runs, beside the `counts` made or planned."""
        return greedy(standing, counts, size)

    def reserved(self, state: State, size: Array) -> Array:
        """The runs at each design, at most `size` in all, that the rule does not place."""
        return jnp.zeros_like(state.table.count)

    @property
    def model_for_rule(self) -> Model | None:
        """Another model for the rule to read, in place of the policy's own."""
        return None

    def standings(self, state: State) -> Standings:
        """The selection, and the comparisons that it rests on, for each objective."""
        return self._under(self.model, state, feasibility_of(state, self.model))

    @declares(selects_sets=True, heeds_bounds=True)
    def estimate(self, state: State) -> Estimate:
        return read_off(self._fitted(state), state)

    def shares(self, state: State) -> Float[Array, " k"]:
        if state.grid.size == 1:
            return jnp.ones(1)
        size = jnp.asarray(self.round_size(state) if state.next_batch is None else state.next_batch)
        standings = self._for_rule(state)
        worse = known_worse(standings)
        if worse is not None:
            state = _with(state, allowed=standings[0].feasibility.allowed & ~worse)  # type: ignore[union-attr]
        reserved = self.reserved(state, size)
        # A selected design may be unlike its neighbours, which only a run of its own can show.
        unrun = jnp.maximum(1 - state.table.count - reserved, 0)
        unrun = jnp.where(standings[0].selected, unrun, 0)
        reserved += fill_in_order(unrun, size - jnp.sum(reserved, dtype=size.dtype))

        rest = (size - jnp.sum(reserved, dtype=size.dtype)).astype(float)
        counts = (state.table.count + reserved).astype(float)
        shares = share_out(self.rule, standings, counts, jnp.maximum(rest, 1))
        shares = _sparing(standings, checked_shares(self, shares, state))
        by_rule = jnp.where(rest > 0, rest * shares / jnp.sum(jnp.abs(shares)), 0)
        return (reserved.astype(float) + by_rule) / jnp.maximum(size.astype(float), 1e-6)

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        plan = super().allocate(_with(state, next_batch=size), size)
        return Plan.over_all(jnp.where(size > 0, plan.counts, 0))

    def fitted_to(self, state: State) -> Answers:
        # A rule with a model of its own shares only the constraints' fit.
        if self.model_for_rule is None or state.bounds is not None:
            state = _with(state, _fit=(self, self.standings(state)))
        return super().fitted_to(state)

    def _fitted(self, state: State) -> Standings:
        """`standings`, which a state from `fitted_to` brings with it."""
        owner, standings = vars(state).get("_fit", (None, ()))
        return standings if owner is self else self.standings(state)

    def _for_rule(self, state: State) -> Standings:
        if self.model_for_rule is None:
            return self._fitted(state)
        if state.bounds is None:
            return self._under(self.model_for_rule, state, Feasibility.among(state.allowed))
        return self._under(self.model_for_rule, state, self._fitted(state)[0].feasibility)

    def _under(self, model: Model, state: State, feasibility: Feasibility | None) -> Standings:
        owner, first = vars(state).get("_posterior", (None, None))
        if owner != model:
            first = fit_objective(self, state.grid, state.table, model)
        posteriors = first, *further_objectives(state, model)
        return standings_of(posteriors, goal_of(state), state.tolerance, feasibility)


def fit_objective(
    policy: ModelPolicy, grid: Geometry, table: Summary, model: Model | None = None
) -> Posterior:
    """The posterior of the first objective, under the policy's model or another."""
    table = table.with_partials()
    table = table if policy.uses_gradients else table.values_only()
    return (model or policy.model)(grid, table).knowing(table)


def _sparing(standings: Standings, shares: Float[Array, " k"]) -> Float[Array, " k"]:
    """The shares, with those of the designs that are known to be worse given to the selection."""
    worse = known_worse(standings)
    if worse is None:
        return shares
    spared = jnp.sum(shares, where=worse) / jnp.sum(standings[0].selected, dtype=shares.dtype)
    return jnp.where(worse, 0, shares) + jnp.where(standings[0].selected, spared, 0)


def with_posterior(state: State, policy: ModelPolicy, posterior: Posterior) -> State:
    """A state that brings the policy's `fit_objective` with it, from a program of its own."""
    return _with(state, _posterior=(policy.model, posterior))


def _with(state: State, **attributes: object) -> State:
    """A copy with these attributes. `dataclasses.replace` would drop a fit, as it should."""
    changed = copy.copy(state)
    vars(changed).update(attributes)
    return changed


@dataclasses.dataclass(frozen=True)
class Constrained(Wrapper):
    """A policy that has no model of the other outputs, held to their bounds and to the mask."""

    policy: Policy

    def __post_init__(self) -> None:
        pass

    @property
    def as_named(self) -> Policy:
        return self.policy

    def serves(self, goal: Goal) -> bool:
        return self.policy.serves(goal)

    def start(self, grid: Geometry) -> Plan:
        return self.policy.start(grid)

    def batch_size(self, spent: Int[Array, ""], num_designs: int) -> Int[Array, ""]:
        return self.policy.batch_size(spent, num_designs)

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        return self.fitted_to(state).allocate(size)

    def estimate(self, state: State) -> Estimate:
        return self.fitted_to(state).estimate()

    def fitted_to(self, state: State) -> Answers:
        answers = self.policy.fitted_to(state)
        own = answers.estimate()
        # Each other output's designs count as independent.
        feasibility = feasibility_of(state, models.independent)
        posteriors = posterior_of(own, state), *own.further
        standings = standings_of(posteriors, goal_of(state), state.tolerance, feasibility)

        def estimate() -> Estimate:
            kept: dict = {"means": own.means, "stderr": own.stderr, "fit_p_value": own.fit_p_value}
            return dataclasses.replace(read_off(standings, state), **kept)

        def allocate(size: Int[Array, ""]) -> Plan:
            planned = answers.allocate(size).by_design(state.grid.size)
            agrees = jnp.all(own.members == standings[0].selected)
            runs = jnp.maximum(size, 1).astype(float)

            def rule(standing: Standing, counts: Array, part: Array) -> Array:
                """The policy's own shares, while its own selection is the feasible one."""
                as_planned = planned.astype(float) / runs
                return jnp.where(agrees, as_planned, greedy(standing, counts, part))

            shares = share_out(rule, standings, state.table.count.astype(float), runs)
            counts = apportion(_sparing(standings, shares), size, state.spent)
            return Plan.over_all(jnp.where(jnp.all(planned >= 0), counts, -1))

        return Answers(estimate, allocate if self.policy.steers_by_doubt else answers.allocate)
