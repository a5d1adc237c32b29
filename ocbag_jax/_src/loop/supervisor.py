"""A policy's decisions inside a rollout, with the confirmation and the gradient check applied."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.base.pytree import choose, take
from ocbag_jax._src.loop.confirmation import Review, confirming_runs, review, values_agree
from ocbag_jax._src.policies.defaults import check_gradients, values_policy
from ocbag_jax._src.policies.protocol import Estimate, Policy
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.plan import Plan


class Supervisor(NamedTuple):
    policy: Policy
    has_gradients: bool
    confirm: int
    confidence: Float[Array, ""] | None

    def assess(self, state: State) -> tuple[Estimate, Review]:
        """The estimate, which is without the gradients once they are refuted, and its review."""
        if self.has_gradients:
            check = check_gradients(state)
            # Refuted gradients leave the selection to the values, at the whole tolerance.
            tolerance = state.tolerance * jnp.where(check.refuted, 1, 0.5)
            stripped = dataclasses.replace(state.keeping_gradients(False), tolerance=tolerance)
            joint, alone = self._estimates(state, stripped)
            found, refuted = choose(check.refuted, alone, joint), check.refuted
            agreed = refuted | values_agree(joint, alone, check, state.tolerance)
        else:
            found = self.policy.estimate(state).completed()
            agreed, refuted = jnp.asarray(True), jnp.asarray(False)
        counts, spread_rank = state.table.count, jnp.asarray(state.grid.spread_rank)
        return found, review(
            found, agreed, refuted, counts, spread_rank, self.confirm, self.confidence
        )

    def allocate(self, state: State, reviewed: Review, size: Int[Array, ""]) -> Plan:
        reserved = confirming_runs(reviewed, size)
        rest = size - jnp.sum(reserved, dtype=size.dtype)
        other = values_policy(self.policy, state.grid)
        if not self.has_gradients:
            counts = _by_design(self.policy, state, rest)
        elif other is self.policy:
            counts = _by_design(other, state.keeping_gradients(~reviewed.by_values), rest)
        else:
            by_values = _by_design(other, state.keeping_gradients(False), rest)
            counts = jnp.where(reviewed.by_values, by_values, _by_design(self.policy, state, rest))
        return Plan.over_all(reserved + jnp.where(rest > 0, counts, 0))

    def _estimates(self, state: State, stripped: State) -> tuple[Estimate, Estimate]:
        other = values_policy(self.policy, state.grid)
        if other is not self.policy:
            return self.policy.estimate(state).completed(), other.estimate(stripped).completed()

        # One loop over the two states compiles the estimate once.
        def estimate(with_gradients: Array) -> Estimate:
            tolerance = jnp.where(with_gradients, state.tolerance, stripped.tolerance)
            kept = dataclasses.replace(state.keeping_gradients(with_gradients), tolerance=tolerance)
            return other.estimate(kept).completed()

        both = jax.lax.map(estimate, jnp.array([True, False]))
        return take(both, 0), take(both, 1)


def _by_design(policy: Policy, state: State, size: Int[Array, ""]) -> Int[Array, " k"]:
    """A bad plan gives negative counts, so that it is still seen to be bad."""
    plan = policy.allocate(state, size)
    sound = jnp.all((plan.index >= 0) & (plan.counts >= 0))
    return jnp.where(sound, plan.by_design(state.grid.size), -size - 1)
