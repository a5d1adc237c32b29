"""A whole selection as one pure function. Studies are this, under `vmap`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.pytree import choose, pytree, take
from ocbag_jax._src.compiler.fusion import batched_like, each, largest
from ocbag_jax._src.loop.confirmation import Review, checked_confirm, is_supervised
from ocbag_jax._src.loop.steps import (
    Recommendation,
    absorb,
    empty_state,
    flag,
    recommend,
    recommendation_of,
)
from ocbag_jax._src.loop.supervisor import Supervisor
from ocbag_jax._src.policies.protocol import Estimate, Policy, checked_policy
from ocbag_jax._src.policies.state import State, Status
from ocbag_jax._src.problems.problem import Problem, checked_problem
from ocbag_jax._src.samples.plan import Plan, PlanOverAll
from ocbag_jax._src.samples.variates import Stream


@pytree
class Rollout:
    state: State
    recommendation: Recommendation
    regret: Float[Array, ""] | None  # the selection's true mean less the best; None if unknown
    confirmed: Bool[Array, ""]  # see `confirm`; False where nothing was checked
    gradients_disagree: Bool[Array, ""]  # whether the values refuted them, where that was checked


class _Run(NamedTuple):
    state: State
    # The schedule is kept apart from the state, since under vmap it is the same for every run.
    scheduled: Int[Array, ""]
    round: Int[Array, ""]
    assessed: tuple[Estimate, Review] | None  # of `state`, when a supervisor is at work


def rollout(
    problem: Problem,
    policy: Policy,
    key: PRNGKeyArray,
    replications: ArrayLike,
    *,
    confidence: ArrayLike | None = None,
    tolerance: ArrayLike = 0.0,
    confirm: int | None = None,
) -> Rollout:
    """Ask, simulate and tell until `replications` are made, then recommend.

    Args:
        problem: One that JAX can simulate: from `from_function` or `from_simulator`.
        policy: Where to simulate, and what to select.
        key: Draws the instance of a random problem, and all the noise.
        replications: How many to make; it may be traced. For a budget T and a gradient cost κ,
            that is floor(T / (1 + κ)). An ascending array gives one result for each entry, on a
            leading axis and from one pass. Each is what a rollout to that entry alone gives.
        confidence: Stop early once the PCS reaches this and the selection is confirmed.
        tolerance: A design this close to the best counts as correct.
        confirm: The runs that the selected design needs, as in `select`. With 0, the default for
            a test function, the gradients are not checked either.

    >>> import ocbag_jax as ocbag
    >>> problem, keys = ocbag.problems.random_quadratic(), jax.random.split(jax.random.key(0), 100)
    >>> runs = jax.vmap(lambda key: rollout(problem, ocbag.OCBAG(), key, 200))(keys)
    >>> runs.regret.shape
    (100,)
    """
    check_pair(problem, policy)
    if not checks.is_traced(replications):
        for count in checks.finite("replications", replications).flat:
            checks.whole_number("replications", count, 1)
    targets = jnp.asarray(replications).astype(jnp.int32)
    if targets.ndim > 1:
        raise ValueError(
            f"replications must be a number or a flat array, not shape {targets.shape}"
        )
    stopping = checks.confidence_level(confidence), checks.tolerance_size(tolerance)
    floor = checked_confirm(confirm, problem.simulator.is_test_function)
    runs = _rollout(problem, policy, key, jnp.atleast_1d(targets), *stopping, floor)
    return runs if targets.ndim else take(runs, 0)


def check_pair(problem: Any, policy: Any) -> None:
    if checked_policy(policy).needs_gradients and not checked_problem(problem).has_gradients:
        raise ValueError(needs_gradients(policy))
    checked_problem(problem)


def needs_gradients(policy: Policy) -> str:
    return (
        f"{policy!r} needs gradients, and this problem gives none: use SplineOCBAG, OSD or OCBA, "
        'or add them with gradient="finite_difference" (or --finite-difference)'
    )


def begin(problem: Problem, key: PRNGKeyArray, tolerance: Any) -> tuple[Problem, State, Stream]:
    """The instance, the empty state and the noise that a key stands for."""
    stream = Stream.of(key)
    aside = stream.at(-1)
    state = empty_state(problem.grid, problem.maximize, tolerance, aside.bits(1)[0])
    return problem.instance(aside.key(0)), state, stream


def run_to_each(
    problem: Problem,
    policy: Policy,
    key: PRNGKeyArray,
    targets: Int[Array, " budgets"],
    confidence: Any,
    tolerance: Any,
    confirm: int,
    keep_table: bool = True,
) -> Rollout:
    problem, empty, stream = begin(problem, key, tolerance)
    grid, gradients = empty.grid, policy.uses_gradients and problem.has_gradients
    start = policy.start(grid)
    supervisor = None
    if confirm and is_supervised(policy, confidence):
        supervisor, keep_table = Supervisor(policy, gradients, confirm, confidence), True
    if not keep_table:
        empty = dataclasses.replace(empty, data=empty.moments)
    elif problem.simulator.is_test_function:
        empty = dataclasses.replace(empty, data=empty.table.without_tails())

    changing = "data", "spent", "origin", "status", "failed_index"
    empty = dataclasses.replace(
        empty, **batched_like(empty.seed, {name: getattr(empty, name) for name in changing})
    )

    def play(run: _Run, plan: Plan, size: Array) -> _Run:
        astray = each(
            lambda rank, n: (rank < 0) | (rank >= grid.size) | (n < 0), plan.index, plan.counts
        )
        state = flag(run.state, largest(astray) | (plan.size != size), Status.BAD_PLAN)
        counts = each(
            lambda count: jnp.where(state.status == Status.OK.value, count, 0), plan.counts
        )
        located = Plan(grid.index_of(plan.index), counts)
        simulator, noise = problem.simulator, stream.at(run.round)
        drawn = (
            simulator.draw(located, noise, gradients, vectorise=False)
            if keep_table
            else simulator.draw_pooled(located, noise, gradients)
        )
        state = absorb(state, plan.index, drawn, isinstance(plan, PlanOverAll))
        assessed = supervisor.assess(state) if supervisor else None
        return _Run(state, run.scheduled + size, run.round + 1, assessed)

    def allocate(run: _Run, size: Array) -> Plan:
        if supervisor and run.assessed:
            return supervisor.allocate(run.state, run.assessed[1], size)
        return policy.allocate(run.state, size)

    def may_stop(run: _Run) -> Array:
        if run.assessed:
            return run.assessed[0].reaches(confidence) & run.assessed[1].confirmed
        return policy.estimate(run.state).reaches(confidence)

    def reach(before: _Run, target: Array) -> tuple[_Run, Rollout]:
        # The batch that meets the target may be cut short. The next target therefore goes on
        # from the run as it was before that batch.
        def play_round(carry: tuple[_Run, _Run, Array]) -> tuple[_Run, _Run, Array]:
            _, run, _ = carry
            size = jnp.clip(policy.batch_size(run.scheduled, grid.size), 1, target - run.scheduled)
            size, starting = size.astype(jnp.int32), run.round == 0
            # The start goes through the same loop, so that the simulator is compiled once.
            plan = _either(starting, start, allocate(run, size), grid.size)
            after = play(run, plan, jnp.where(starting, start.size.astype(jnp.int32), size))
            if confidence is None:
                return run, after, jnp.asarray(False)
            return run, after, ~starting & may_stop(after)

        before, after, _ = jax.lax.while_loop(
            lambda carry: (carry[1].scheduled < target) & (confidence is None or ~carry[2]),
            play_round,
            (before, before, jnp.asarray(False)),
        )
        state = flag(after.state, after.scheduled > target, Status.OVER_BUDGET)
        if after.assessed:
            chosen, reviewed = recommendation_of(after.assessed[0], state), after.assessed[1]
            checked = reviewed.confirmed, reviewed.gradients_refuted
        else:
            chosen, checked = (
                recommend(policy, state),
                (jnp.asarray(not confirm), jnp.asarray(False)),
            )
        regret = None
        if problem.regrets is not None:
            regrets = jnp.asarray(problem.regrets, float)
            regret = jnp.where(chosen.best_index >= 0, regrets[chosen.best_index], jnp.inf)
        return before, Rollout(
            state, chosen, regret, checked[0] & (chosen.best_index >= 0), checked[1]
        )

    zero = jnp.zeros((), jnp.int32)
    unassessed = None
    if supervisor:
        shapes = jax.eval_shape(supervisor.assess, empty)
        unassessed = batched_like(empty.seed, jax.tree.map(jnp.zeros_like, shapes))
    return jax.lax.scan(reach, _Run(empty, zero, zero, unassessed), targets)[1]


def _either(condition: Array, if_true: Plan, if_false: Plan, num_designs: int) -> Plan:
    """One of two plans, padded with empty slots to the longer."""
    slots = max(len(if_true.index), len(if_false.index))
    if isinstance(if_false, PlanOverAll) and len(if_false.index) == num_designs:
        counts = (plan.by_design(num_designs) for plan in (if_true, if_false))
        return Plan.over_all(jnp.where(condition, *counts))

    def padded(plan: Plan) -> Plan:
        parts = (jnp.asarray(part).astype(jnp.int32) for part in (plan.index, plan.counts))
        return Plan(*(jnp.pad(part, (0, slots - len(part))) for part in parts))

    return each(lambda *plans: choose(condition, *plans), padded(if_true), padded(if_false))


_rollout = jax.jit(run_to_each, static_argnames="confirm")
