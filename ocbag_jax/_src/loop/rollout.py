"""A whole selection as one pure function. Studies are this, under `vmap`."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ocbag_jax._src.allocation.goals.goals import Goal
from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import choose, ratio, take
from ocbag_jax._src.compiler.fusion import added_by_all, batched_like, each, greatest, only_if
from ocbag_jax._src.designs.geometry import Space
from ocbag_jax._src.loop.pure import Recommendation, absorb, flag, recommendation_of
from ocbag_jax._src.loop.sequential import run_kn
from ocbag_jax._src.loop.start import Rollout, begin, check_pair
from ocbag_jax._src.loop.step import (
    Decision,
    Review,
    Step,
    checked_confirm,
    is_supervised,
    second_opinion,
    seconded,
)
from ocbag_jax._src.policies.choosing import prepared
from ocbag_jax._src.policies.estimate import Estimate, with_known
from ocbag_jax._src.policies.kn import KN
from ocbag_jax._src.policies.modelled import Constrained, ModelPolicy
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import State, Status
from ocbag_jax._src.problems.problem import Problem, checked_problem, posed
from ocbag_jax._src.problems.simulator import Simulator
from ocbag_jax._src.samples.summary import Numbered, Plan, PlanOverAll, Summary
from ocbag_jax._src.samples.variates import Stream

_Conclusion = tuple[Recommendation, Array, Array]  # and whether it is confirmed, and refuted


class _Run(NamedTuple):
    """A selection under way."""

    state: State
    # The schedule is kept apart from the state, since under vmap it is the same for every run.
    scheduled: Int[Array, ""]
    round: Int[Array, ""]
    tallied: Float[Array, " k"] | None = None  # with no table: the runs of a whole block, by design

    @property
    def on_schedule(self) -> State:
        """The state with the schedule's count, so that what follows from it is done only once."""
        return with_known(dataclasses.replace(self.state, spent=self.scheduled))

    def ended_at(self, target: Array) -> State:
        return flag(self.state, self.scheduled > target, Status.OVER_BUDGET)


class _Loop(NamedTuple):
    """What the loop carries toward one target."""

    # The batch that meets a target may be cut short, so the next target goes on from before it.
    before: _Run
    run: _Run
    ended: Bool[Array, ""]
    conclusion: _Conclusion | None


def rollout(
    problem: Problem,
    policy: Policy,
    key: PRNGKeyArray,
    replications: ArrayLike,
    *,
    confidence: ArrayLike | None = None,
    tolerance: ArrayLike = 0.0,
    confirm: int | None = None,
    common_random_numbers: bool = False,
    top: int | None = None,
    goal: Goal | None = None,
) -> Rollout:
    """Ask, simulate and tell until `replications` are made, then recommend.

    Args:
        problem: One that JAX can simulate: from `from_function` or `from_simulator`.
        policy: Where to simulate, and what to select.
        key: Draws the instance of a random problem, and all the noise.
        replications: How many to make; it may be traced. For a budget T and a gradient cost κ,
            that is floor(T / (1 + κ)). An ascending array gives one result for each entry, on a
            leading axis. Each is what a rollout to that entry alone gives. They come from one pass,
            unless the policy uses the budget.
        confidence: Stop early once the PCS reaches this and the selection is confirmed.
        tolerance: A design this close to the best counts as correct.
        confirm: The runs that the selected design needs, as in `select`. With 0, the default for
            a test function, the gradients are not checked either.
        common_random_numbers: Give replication j of every design the same noise.
        top: Select this many best designs.
        goal: Select the set that a `Goal` of your own asks for.

    >>> import ocbag_jax as ocbag
    >>> problem, keys = ocbag.problems.random_quadratic(), jax.random.split(jax.random.key(0), 100)
    >>> runs = jax.vmap(lambda key: rollout(problem, ocbag.OCBAG(), key, 200))(keys)
    >>> runs.regret.shape
    (100,)
    """
    problem, tolerance = posed(checked_problem(problem), top, goal, tolerance)
    check_pair(problem, policy)
    key = checks.random_key(key)
    if not checks.is_traced(replications):
        for count in checks.finite("replications", replications).flat:
            checks.whole_number("replications", count, 1)
    targets = jnp.asarray(replications).astype(jnp.int32)
    if targets.ndim > 1:
        raise ValueError(
            f"replications must be a number or a flat array, not shape {targets.shape}"
        )
    stopping = checks.confidence_level(confidence), tolerance
    prepared(policy, problem.grid, bool(problem.constrained), common_random_numbers, *stopping)
    floor = checked_confirm(confirm, problem.simulator.is_test_function)
    common = bool(common_random_numbers)
    runs = _rollout(problem, policy, key, jnp.atleast_1d(targets), *stopping, floor, common)
    return runs if targets.ndim else take(runs, 0)


def run_to_each(
    problem: Problem,
    policy: Policy,
    key: PRNGKeyArray,
    targets: Int[Array, " budgets"],
    confidence: Any,
    tolerance: Any,
    confirm: int,
    common: bool,
    unread: tuple[str, ...] = (),
    weight: Any = None,
) -> Any:
    """`rollout`, unchecked. `unread` may name the "table", and fields of the recommendation.

    With a `weight` it also gives each design's share of the runs, times that. `vmap` sums those
    over its block, so that no rollout need keep them.
    """
    constrained = bool(problem.constrained)
    policy = prepared(policy, problem.grid, constrained, common, confidence, tolerance)
    if policy.has_guarantee:
        runs = run_kn(problem, cast(KN, policy), key, targets, tolerance, common)
        if weight is None:
            return runs
        return runs, jax.lax.map(lambda state: _shares(state, None, weight), runs.state)
    problem, empty, stream = begin(problem, key, tolerance)
    gradients = policy.uses_gradients and problem.has_gradients
    supervised = bool(confirm) and is_supervised(policy, confidence)
    needs_table = policy.reads_table or supervised or common or isinstance(empty.grid, Space)
    needs_table = needs_table or confidence is not None or "table" not in unread
    empty = _emptied(empty, problem, gradients, common, needs_table)
    tallied = None if needs_table else jnp.zeros(empty.grid.size)
    if confidence is not None:
        empty = dataclasses.replace(empty, confidence=jnp.asarray(confidence, float))
    start = policy.start(empty.grid)
    other = second_opinion(policy, empty.grid) if supervised and gradients else None
    if policy.uses_gradients and not gradients:
        policy = policy.without_gradients()
    # Where the estimate comes from the same fit as the plan, a last step in the loop gives it. For
    # the other policies, a loop with no branch is quicker.
    shares_fit = isinstance(policy, ModelPolicy | Constrained)
    ends_in_loop = supervised or confidence is not None or shares_fit

    def step_at(run: _Run, target: Array) -> tuple[Step | Decision, Array]:
        """The step, and the size of its plan."""
        state = run.on_schedule
        size = policy.batch_size(run.scheduled, state.grid.size)
        size = policy.round_size(state) if policy.uses_budget else size
        left = jnp.maximum(target - run.scheduled, 0)
        size = jnp.minimum(left, jnp.maximum(size, 1)).astype(jnp.int32)
        if other is not None:
            return _seconded(policy, other, state, size, confirm), size
        step = Step(policy, state, size, confirm if supervised else None, most=left)
        return step, step.runs

    def conclusion(step: Step | Decision, state: State) -> _Conclusion:
        chosen = recommendation_of(step.estimate.completed(), state)
        dropped: dict = dict.fromkeys(set(unread) - {"table"})
        chosen = dataclasses.replace(chosen, **dropped)
        flags = jnp.asarray(not confirm), jnp.asarray(False)
        if supervised:
            flags = step.review.confirmed, step.review.gradients_refuted
        return batched_like(empty.seed, (chosen, *flags))

    def decide(target: Array, run: _Run) -> tuple[Plan, Array, Array, _Conclusion | None]:
        """The next plan and its size; and whether the run ends instead, with its conclusion."""
        step, size = step_at(run, target)
        plan = step.plan
        if not ends_in_loop:
            return plan, size, never, None
        ends = run.scheduled >= target
        if confidence is not None:  # a start alone is too little to stop on
            confirmed = step.review.confirmed if supervised else True
            ends |= (run.round > 1) & step.estimate.reaches(confidence) & confirmed
        return plan, size, ends, only_if(ends, partial(conclusion, step), run.ended_at(target))

    def play_round(target: Array, loop: _Loop) -> _Loop:
        run = loop.run
        # The start goes through the same loop, so that the simulator is compiled once.
        starts = run.round == 0
        if shares_fit and confidence is None:  # and it needs no fit
            plan, size, ends, found = only_if(~starts, partial(decide, target), run)
        else:
            plan, size, ends, found = decide(target, run)

        def go_on() -> _Loop:
            planned = _either(starts, start, plan, empty.grid.size)
            runs = jnp.where(starts, start.size.astype(jnp.int32), size)
            after = _played(run, planned, runs, problem.simulator, stream, gradients)
            if run.tallied is not None:
                amounts = weight * planned.counts.astype(float)
                after = after._replace(tallied=added_by_all(run.tallied, planned.index, amounts))
            return _Loop(run, after, ends if ends_in_loop else after.scheduled >= target, found)

        if not ends_in_loop:
            return go_on()
        return jax.lax.cond(ends, lambda: loop._replace(ended=ends, conclusion=found), go_on)

    def reach(before: _Run, target: Array) -> tuple[_Run, Any]:
        blank = conclusion(_blank_decision(empty), empty) if ends_in_loop else None
        loop = _Loop(before, before, never, blank)
        loop = jax.lax.while_loop(lambda loop: ~loop.ended, partial(play_round, target), loop)
        state = loop.run.ended_at(target)
        found = loop.conclusion or conclusion(Step(policy, with_known(state), zero), state)
        run = Rollout.of(problem, state, *found)
        return loop.before, run if weight is None else (run, _shares(state, loop.run, weight))

    zero = jnp.zeros((), jnp.int32)
    never = jnp.asarray(False)
    if confidence is not None:  # runs then end at different times, so all of the carry varies
        zero, never, empty = batched_like(empty.seed, (zero, never, empty))
    if not policy.uses_budget:
        return jax.lax.scan(reach, _Run(empty, zero, zero, tallied), targets)[1]

    def from_the_start(target: Array) -> Any:
        state = dataclasses.replace(empty, budget=target)
        return reach(_Run(state, zero, zero, tallied), target)[1]

    return jax.lax.map(from_the_start, targets)


def _shares(state: State, run: _Run | None, weight: Array) -> Float[Array, " k"]:
    """By rank, and summed over the block."""
    if run is not None and run.tallied is not None:
        return run.tallied / run.scheduled.astype(float)
    shares = weight * ratio(state.table.count.astype(float), state.spent)
    return added_by_all(jnp.zeros(len(shares)), jnp.arange(len(shares)), shares)


def _emptied(state: State, problem: Problem, gradients: bool, common: bool, table: bool) -> State:
    """The first state, with only the data that its rollout needs: a `table`, or else moments."""
    data = state.table if gradients else state.table.values_only()
    data = data.without_tails() if problem.simulator.is_test_function else data
    if common:
        partials = data.gradient_mean.size // state.grid.size if gradients else 0
        numbered = Numbered.empty(state.grid.size, data.value_mean, partials)
        data = dataclasses.replace(data, numbered=numbered)
    names = ("spent", "origin", "status", "failed_index")
    changing = {name: getattr(state, name) for name in names}
    changing["data"] = data if table else state.moments
    return dataclasses.replace(state, **batched_like(state.seed, changing))


def _seconded(policy: Policy, other: Policy, state: State, size: Array, confirm: int) -> Decision:
    """The policy's decision, or that of the `other` once it has refuted the gradients."""

    def decide(policy: Policy, endorsed: Array | None = None) -> Decision:
        step = Step(policy, state, size, confirm, endorsed=endorsed)
        return Decision(step.estimate.completed(), step.review, step.plan)

    second = decide(other)
    own = seconded(partial(decide, policy), second, state.tolerance)
    return choose(second.review.gradients_refuted, second, own)


def _blank_decision(state: State) -> Decision:
    """One of the right shapes, for the loop to carry until it has a real one."""
    zeros = jnp.zeros(state.grid.size)
    selected = None if state.goal is None else zeros > 0
    found = Estimate(jnp.int32(0), zeros[0], zeros, zeros, selected=selected)
    return Decision(found, Review(*[jnp.asarray(False)] * 6), Plan.over_all(zeros))


@partial(jax.jit, static_argnums=5)
def _played(
    run: _Run, plan: Plan, size: Array, simulator: Simulator, stream: Stream, gradients: bool
) -> _Run:
    """The run after a plan of this size. A study of another policy reuses its trace."""
    grid = run.state.grid
    data = run.state.data
    common = isinstance(data, Summary) and data.numbered is not None
    if common:
        plan = Plan.over_all(jnp.where(jnp.all(plan.counts >= 0), plan.by_design(grid.size), -1))
    astray = each(lambda i, n: (i < 0) | (i >= grid.size) | (n < 0), plan.index, plan.counts)
    state = flag(run.state, greatest(astray) | (plan.size != size), Status.BAD_PLAN)
    counts = each(lambda count: jnp.where(state.status == Status.OK.value, count, 0), plan.counts)
    located = Plan(grid.index_of(plan.index), counts)
    if common:
        drawn = simulator.draw_numbered(located, state.table.count, stream, gradients, True)
    elif isinstance(data, Summary):
        drawn = simulator.draw(located, stream.at(run.round), gradients, vectorise=False)
    else:
        drawn = simulator.draw_pooled(located, size, stream.at(run.round), gradients)
    state = absorb(state, plan.index, drawn, isinstance(plan, PlanOverAll))
    return _Run(state, run.scheduled + size, run.round + 1)


def _either(condition: Array, if_true: Plan, if_false: Plan, num_designs: int) -> Plan:
    """One of two plans, padded with empty slots to the longer."""
    slots = max(len(if_true.index), len(if_false.index))
    if isinstance(if_false, PlanOverAll) and len(if_false.index) == num_designs:
        counts = (plan.by_design(num_designs) for plan in (if_true, if_false))
        return Plan.over_all(choose(condition, *counts))

    def padded(plan: Plan) -> Plan:
        parts = (jnp.asarray(part).astype(jnp.int32) for part in (plan.index, plan.counts))
        return Plan(*(jnp.pad(part, (0, slots - len(part))) for part in parts))

    return each(lambda *plans: choose(condition, *plans), padded(if_true), padded(if_false))


_rollout = jax.jit(run_to_each, static_argnames=("confirm", "common"))
