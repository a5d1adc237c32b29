"""When a selection counts as confirmed, and which runs would confirm it.

A PCS is only as good as its model, and no model foresees an event that it has not met. So a
selection is confirmed only when

- each selected design has `confirm` runs of its own, enough to meet any event of probability
  3 / `confirm` nineteen times in twenty;
- every design has a run, or `confirm` designs spread over the range do, if there are more;
- it is likelier right than wrong, also under the default model if the policy trusts its gradients.

A single selection and a rollout both decide by `supervise`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ocbag_jax._src.allocation.rules.rounding import fill_in_order
from ocbag_jax._src.base import checks
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.policies.choosing import default_policy
from ocbag_jax._src.policies.estimate import Estimate
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.summary import Plan

DEFAULT_RUNS = 60
BEGINS_AT_PCS = 0.95  # or at the confidence, if that is lower
BEGINS_AFTER = 10  # times `confirm`, the runs after which confirming begins at any PCS
# The odds that refute the gradients. A dip or a wave between the designs that have runs can pass
# for a wrong gradient, so it takes far more while some have none.
ODDS_WITH_ALL_SEEN, ODDS_WITH_GAPS = 200.0, 1e5
TELLING_ODDS = 10.0  # for the gradients or against them


class Review(NamedTuple):
    """What has been checked of a selection."""

    lacking_at_best: Int[Array, " k"]  # the runs that each selected design lacks
    unvisited: Bool[Array, " k"]  # designs that need a first run
    supported: Bool[Array, ""]
    gradients_refuted: Bool[Array, ""]
    confirmed: Bool[Array, ""]
    confirming: Bool[Array, ""]  # whether the next batch should serve the confirmation

    @property
    def contested(self) -> Bool[Array, ""]:
        """Whether the second opinion, if there is one, should place the next batch."""
        return self.confirming & ~self.supported


class Decision(NamedTuple):
    found: Estimate
    review: Review
    counts: Int[Array, " k"]  # the next batch; negative if the policy's plan was bad


def checked_confirm(confirm: object, is_test_function: bool = False) -> int:
    if confirm is None:
        return 0 if is_test_function else DEFAULT_RUNS
    return checks.whole_number("confirm", confirm, 0, 10**8)


def is_supervised(policy: Policy, confidence: object) -> bool:
    """Whether confirming and dropping gradients may overrule the policy's allocation.

    At a fixed budget the published policies are left as they were published. A guarantee rests on
    the policy's own order of runs, so such a policy always is.
    """
    return (policy.confirms_unasked or confidence is not None) and not policy.has_guarantee


def second_opinion(policy: Policy, grid: Geometry) -> Policy | None:
    """For a policy that uses gradients and does not weigh them: the default one, which does."""
    trusts = policy.uses_gradients and not policy.weighs_gradients and grid.size > 1
    return default_policy(grid) if trusts else None


def endorsed_by(second: Estimate, tolerance: ArrayLike) -> Bool[Array, " k"]:
    """The selections that a second opinion supports. It takes NumPy's arrays too."""
    near = abs(second.means - second.means[second.best]) <= tolerance / 2
    return near & (second.pcs >= 0.5)


def refutes_gradients(found: Estimate, state: State) -> Bool[Array, ""]:
    if found.posterior is None or found.posterior.bias_log_odds is None:
        return jnp.asarray(False)
    needed = jnp.where(jnp.all(state.table.count > 0), ODDS_WITH_ALL_SEEN, ODDS_WITH_GAPS)
    return found.posterior.bias_log_odds > jnp.log(needed)


def supervise(
    policy: Policy,
    state: State,
    size: Int[Array, ""],
    confirm: ArrayLike,
    endorsed: Bool[Array, " k"] | None = None,
    closed: Bool[Array, " k"] | None = None,
) -> Decision:
    """The estimate, its review, and `size` more runs. `closed` designs can have no run."""
    estimate, allocate = policy.fitted_to(state)
    found = estimate()
    supported = found.pcs >= _level(state, _supporting_pcs(found))
    supported = supported if endorsed is None else supported & endorsed[found.best]
    required = jnp.asarray(state.grid.spread_rank) < confirm
    if (lacking := policy.lacking_of_start(state)) is not None:  # as when designs were added
        required |= (lacking.by_design(state.grid.size) > 0) & (jnp.asarray(confirm) > 0)
    reviewed = _review(
        found, supported, state, confirm, required if closed is None else required & ~closed
    )
    reserved = _confirming_runs(reviewed, size)
    rest = size - jnp.sum(reserved, dtype=size.dtype)
    counts = _by_design(policy.after_start(state, rest, allocate), state)
    return Decision(found, reviewed, reserved + jnp.where(rest > 0, counts, 0))


def _review(
    found: Estimate,
    supported: Bool[Array, ""],
    state: State,
    confirm: ArrayLike,
    required: Bool[Array, " k"],
) -> Review:
    """The `required` designs must have a run. With a `confirm` of 0 there is nothing to confirm."""
    counts, is_best = state.table.count, found.members
    lacking = jnp.where(is_best, jnp.maximum(confirm - counts, 0), 0)
    unvisited = (counts == 0) & required & ~is_best
    supported |= jnp.asarray(confirm) == 0
    confirmed = supported & ~jnp.any(unvisited | (lacking > 0))
    due = (found.pcs >= _level(state, BEGINS_AT_PCS)) | (state.spent // BEGINS_AFTER >= confirm)
    refuted = refutes_gradients(found, state)
    return Review(
        lacking, unvisited, supported, refuted, confirmed, due & ~confirmed & (state.spent > 0)
    )


def _supporting_pcs(found: Estimate) -> Float[Array, ""] | float:
    """One half, or 0.9 while the values cannot tell whether the gradients are biased."""
    if found.posterior is None or found.posterior.bias_log_odds is None:
        return 0.5
    return jnp.where(jnp.abs(found.posterior.bias_log_odds) < jnp.log(TELLING_ODDS), 0.9, 0.5)


def _level(state: State, most: Array | float) -> Float[Array, ""] | float:
    return most if state.confidence is None else jnp.minimum(state.confidence, most)


def _confirming_runs(reviewed: Review, size: Int[Array, ""]) -> Int[Array, " k"]:
    """The part of the next batch that the confirmation takes. The policy places the rest.

    Designs without a run come first, since one of them may change the selection.
    """
    room = jnp.where(reviewed.confirming, size, 0)
    first = (reviewed.unvisited & (jnp.cumsum(reviewed.unvisited) <= room)).astype(jnp.int32)
    room = room - jnp.sum(first)
    # While it lacks support the selection may yet move, so the policy keeps half of the runs.
    room = jnp.where(reviewed.supported, room, room // 2)
    return (first + fill_in_order(reviewed.lacking_at_best, room)).astype(jnp.int32)


def _by_design(plan: Plan, state: State) -> Int[Array, " k"]:
    """A bad plan gives negative counts, so that it is still seen to be bad."""
    inside = (plan.index >= 0) & (plan.index < state.grid.size)
    sound = jnp.all(inside & (plan.counts >= 0))
    return jnp.where(sound, plan.by_design(state.grid.size), -checks.MAX_BUDGET)
