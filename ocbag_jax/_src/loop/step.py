"""The decision step, which every driver calls: the estimate, its review, and the next plan.

A PCS is only as good as its model, and no model foresees an event that it has not met. So a
selection is confirmed only when

- each selected design has `confirm` runs of its own, enough to meet any event of probability
  3 / `confirm` nineteen times in twenty;
- every design has a run, or `confirm` designs spread over the range do, if there are more;
- it is likelier right than wrong, also under the default model if the policy trusts its gradients.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ocbag_jax._src.allocation.rules.rounding import fill_in_order
from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import namespace
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.policies.choosing import default_policy
from ocbag_jax._src.policies.estimate import Estimate
from ocbag_jax._src.policies.protocol import Answers, Policy
from ocbag_jax._src.policies.state import State, confidence_or
from ocbag_jax._src.samples.summary import Plan

DEFAULT_RUNS = 60
BEGINS_AT_PCS = 0.95  # or at the confidence, if that is lower
BEGINS_AFTER = 10  # times `confirm`, the runs after which confirming begins at any PCS
# The odds that refute the gradients. A dip or a wave between the designs that have runs can pass
# for a wrong gradient, so it takes far more while some have none.
ODDS_WITH_ALL_SEEN = 200.0
ODDS_WITH_GAPS = 1e5
TELLING_ODDS = 10.0  # for the gradients or against them


class Review(NamedTuple):
    """What has been checked of a selection."""

    lacking_at_best: Int[Array, " k"]  # the runs that each selected design lacks
    unvisited: Bool[Array, " k"]  # designs that need a first run
    supported: Bool[Array, ""]
    gradients_refuted: Bool[Array, ""]
    confirmed: Bool[Array, ""]
    confirming: Bool[Array, ""]  # whether the next batch should serve the confirmation


class Decision(NamedTuple):
    """All that a step gives."""

    estimate: Estimate
    review: Review
    plan: Plan  # its counts are negative if the policy's plan was bad


@dataclasses.dataclass(frozen=True)
class Step:
    """One decision, from one fit. Each part is traced when it is first read.

    Attributes:
        size: The replications to plan.
        confirm: The runs that a selected design needs. None leaves out the review, and takes the
            data to hold the policy's start, as in a rollout.
        supervised: Whether the review may take a part of the plan.
        endorsed: The selections that a second opinion supports, if there is one.
        most: Up to which the policy may take a coarser batch than `size`, if it may.
    """

    policy: Policy
    state: State
    size: Int[Array, ""]
    confirm: ArrayLike | None = None
    supervised: ArrayLike = True
    endorsed: Bool[Array, " k"] | None = None
    most: Int[Array, ""] | None = None

    @functools.cached_property
    def answers(self) -> Answers:
        return self.policy.fitted_to(self.state)

    @functools.cached_property
    def estimate(self) -> Estimate:
        return self.answers.estimate()

    @functools.cached_property
    def review(self) -> Review:
        found = self.estimate
        state = self.state
        confirm = jnp.asarray(self.confirm)
        level = confidence_or(state, 1.0)
        supported = found.pcs >= jnp.minimum(level, _supporting_pcs(found))
        if self.endorsed is not None:
            supported &= self.endorsed[found.best]
        supported |= confirm == 0

        needs_run = jnp.asarray(state.grid.spread_rank) < confirm
        if (start := self.policy.lacking_of_start(state)) is not None:  # as when designs were added
            needs_run |= (start.by_design(state.grid.size) > 0) & (confirm > 0)
        if state.allowed is not None:
            needs_run &= state.allowed
        unvisited = needs_run & (state.table.count == 0) & ~found.members
        lacking = jnp.where(found.members, jnp.maximum(confirm - state.table.count, 0), 0)
        confirmed = supported & ~jnp.any(unvisited | (lacking > 0))

        due = found.pcs >= jnp.minimum(level, BEGINS_AT_PCS)
        due |= state.spent // BEGINS_AFTER >= confirm
        confirming = due & ~confirmed & (state.spent > 0) & self.supervised
        refuted = refutes_gradients(found, state)
        return Review(lacking, unvisited, supported, refuted, confirmed, confirming)

    @functools.cached_property
    def runs(self) -> Int[Array, ""]:
        """The replications in the plan."""
        if self.most is None:
            return self.size
        pcs = None if self.state.confidence is None else self.estimate.pcs_for_stop
        coarse = self.policy.coarse_size(self.state, pcs)
        return self.size if coarse is None else jnp.clip(coarse, self.size, self.most)

    @functools.cached_property
    def plan(self) -> Plan:
        if self.confirm is None:
            return self.answers.allocate(self.runs)
        designs = self.state.grid.size
        reserved = _confirming_runs(self.review, self.runs)
        rest = self.runs - jnp.sum(reserved, dtype=self.size.dtype)
        own = self.policy.after_start(self.state, rest, self.answers.allocate)
        sound = jnp.all((own.index >= 0) & (own.index < designs) & (own.counts >= 0))
        counts = jnp.where(sound, own.by_design(designs), -checks.MAX_BUDGET)
        return Plan.over_all(reserved + jnp.where(rest > 0, counts, 0))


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
    """The default policy, which weighs the gradients, if this one uses them and does not."""
    trusts = policy.uses_gradients and not policy.weighs_gradients and grid.size > 1
    return default_policy(grid) if trusts else None


def seconded(decide: Callable[[Array], Decision], second: Decision, tolerance: Array) -> Decision:
    """`decide(endorsed)`, beside a second opinion. It takes NumPy's arrays too.

    The second opinion judges the gradients, and plans while it does not support the selection.
    """
    found = second.estimate
    near = abs(found.means - found.means[found.best]) <= tolerance / 2
    estimate, review, plan = decide(near & (found.pcs >= 0.5))
    contested = review.confirming & ~review.supported
    counts = namespace(plan.counts).where(contested, second.plan.counts, plan.counts)
    review = review._replace(gradients_refuted=second.review.gradients_refuted)
    return Decision(estimate, review, dataclasses.replace(plan, counts=counts))


def refutes_gradients(found: Estimate, state: State) -> Bool[Array, ""]:
    if found.posterior is None or found.posterior.bias_log_odds is None:
        return jnp.asarray(False)
    needed = jnp.where(jnp.all(state.table.count > 0), ODDS_WITH_ALL_SEEN, ODDS_WITH_GAPS)
    return found.posterior.bias_log_odds > jnp.log(needed)


def _supporting_pcs(found: Estimate) -> Float[Array, ""] | float:
    """The PCS that supports a selection: a half, or 0.9 while the gradients are unchecked."""
    if found.posterior is None or found.posterior.bias_log_odds is None:
        return 0.5
    return jnp.where(jnp.abs(found.posterior.bias_log_odds) < jnp.log(TELLING_ODDS), 0.9, 0.5)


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
