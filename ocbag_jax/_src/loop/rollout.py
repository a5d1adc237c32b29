"""A whole selection as one pure function. Studies are this, under `vmap`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ocbag_jax._src.allocation.goals.goals import Goal
from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import choose, pytree, take
from ocbag_jax._src.compiler.fusion import batched_like, each, largest, once
from ocbag_jax._src.designs.geometry import Space
from ocbag_jax._src.loop.confirmation import (
    Decision,
    checked_confirm,
    endorsed_by,
    is_supervised,
    second_opinion,
    supervise,
)
from ocbag_jax._src.loop.steps import (
    Recommendation,
    absorb,
    empty_state,
    flag,
    recommend,
    recommendation_of,
)
from ocbag_jax._src.policies.choosing import prepared
from ocbag_jax._src.policies.kn import KN
from ocbag_jax._src.policies.protocol import Policy, check_goal, checked_policy
from ocbag_jax._src.policies.state import Objectives, State, Status
from ocbag_jax._src.problems.problem import (
    Problem,
    checked_problem,
    posed,
    regret_of,
    required_outputs,
)
from ocbag_jax._src.problems.simulator import noise_draw
from ocbag_jax._src.samples.summary import Numbered, Plan, PlanOverAll, Summary
from ocbag_jax._src.samples.variates import Stream

_ROUNDS_DRAWN = 8  # at a time, since one round of a few designs does not fill a vector register
T = TypeVar("T")


@pytree
class Rollout:
    state: State
    recommendation: Recommendation
    regret: Float[Array, ""] | None  # the least tolerance at which it is right; None if unknown
    confirmed: Bool[Array, ""]  # False where nothing was checked; with KN, the guarantee is earned
    gradients_disagree: Bool[Array, ""]  # whether the values refuted them, where that was checked

    @staticmethod
    def of(
        problem: Problem,
        state: State,
        chosen: Recommendation,
        confirmed: ArrayLike,
        refuted: ArrayLike,
    ) -> "Rollout":
        regret, selected = None, chosen.best_index >= 0
        if problem.regrets is not None:
            regret = regret_of(problem, chosen.best_index, chosen.selected, state.tolerance)  # type: ignore[arg-type]
            regret = jnp.where(selected, regret, jnp.inf)
        return Rollout(state, chosen, regret, selected & confirmed, jnp.asarray(refuted))


def check_pair(problem: object, policy: object) -> None:
    checked = checked_problem(problem)
    checked_policy(policy).check_designs(checked.grid)
    check_goal(checked_policy(policy), checked.goal)
    if checked_policy(policy).needs_gradients and not checked.has_gradients:
        raise ValueError(needs_gradients(checked_policy(policy)))


def needs_gradients(policy: Policy) -> str:
    return (
        f"{policy!r} needs gradients, and this problem gives none: use the default policy, OSD or "
        'OCBA, or add them with gradient="finite_difference" (or --finite-difference)'
    )


def begin(
    problem: Problem, key: PRNGKeyArray, tolerance: ArrayLike
) -> tuple[Problem, State, Stream]:
    """The instance, the empty state and the noise that a key stands for."""
    stream = Stream.of(key)
    aside = stream.at(-1)
    state = empty_state(problem.grid, problem.maximize, tolerance, aside.bits(1)[0])
    names, objectives = required_outputs(problem), None
    if problem.further:
        index = jnp.asarray([names.index(name) for name in problem.further], jnp.int32)
        objectives = Objectives(index, jnp.asarray(problem.scales, float))
    outputs = tuple(Summary.empty(state.grid.size) for _ in names)
    state = dataclasses.replace(
        state,
        data=dataclasses.replace(state.table, outputs=outputs),
        bounds=None if problem.bounds is None else jnp.asarray(problem.bounds, float),
        goal=problem.goal,
        objectives=objectives,
    )
    return problem.instance(aside.key(0)), state, stream


class _Race(NamedTuple):
    """Sums are of the values less each design's first-stage mean, which keeps their digits."""

    alive: Bool[Array, " k"]
    counts: Int[Array, " k"]
    sums: Float[Array, " k"]
    squares: Float[Array, " k"]
    runs: Int[Array, ""]  # of each survivor


def run_kn(
    problem: Problem,
    policy: KN,
    key: PRNGKeyArray,
    targets: Int[Array, " budgets"],
    tolerance: ArrayLike,
    common: bool,
) -> Rollout:
    """A round that the budget cannot pay for in full is not begun."""
    problem, empty, stream = begin(problem, key, tolerance)
    index = empty.grid.index_of(jnp.arange(empty.grid.size, dtype=jnp.int32))

    def replicate(done: Array, rounds: int) -> Float[Array, "rounds k"]:
        def one(number: Array, design: Array) -> Array:
            single = problem.simulator.replicate(
                design, stream.at(number), noise_draw(design, common), False
            )
            return single.value_mean

        numbers = done + np.arange(rounds, dtype=np.int32).repeat(len(index))
        values = jax.vmap(one)(numbers, jnp.tile(index, rounds))
        return once(empty.sign * values).reshape(rounds, -1)

    starting = jnp.arange(policy.initial, dtype=jnp.int32)
    first = jax.lax.map(lambda number: replicate(number, 1)[0], starting).T
    centre, reaches = jnp.mean(first, axis=1), policy.reaches(first, empty.tolerance)
    height = centre - jnp.min(centre)

    def screened(race: _Race) -> _Race:
        totals = race.sums + height * race.runs.astype(height.dtype)
        return race._replace(
            alive=policy.screen(race.alive, totals, race.runs, reaches, empty.tolerance)
        )

    def reach(race: _Race, target: Array) -> tuple[_Race, Rollout]:
        def goes_on(race: _Race) -> Array:
            survivors = jnp.sum(race.alive, dtype=jnp.int32)
            affordable = jnp.sum(race.counts, dtype=jnp.int32) + survivors <= target
            return (survivors > 1) & affordable & jnp.isfinite(jnp.sum(race.sums))

        def play_round(race: _Race, drawn: Array) -> tuple[_Race, None]:
            going = goes_on(race)
            due = race.alive & going
            values = jnp.where(due, drawn - centre, 0)
            sums, squares = race.sums + values, race.squares + values**2
            counts, runs = race.counts + due.astype(jnp.int32), race.runs + going.astype(jnp.int32)
            return screened(_Race(race.alive, counts, sums, squares, runs)), None

        def play_rounds(race: _Race) -> _Race:
            return jax.lax.scan(play_round, race, replicate(race.runs, _ROUNDS_DRAWN))[0]

        race = jax.lax.while_loop(goes_on, play_rounds, race)
        shift, spent = (
            race.sums / race.counts.astype(height.dtype),
            jnp.sum(race.counts, dtype=jnp.int32),
        )
        table = dataclasses.replace(
            Summary.empty(len(index)).without_tails(),
            count=race.counts,
            value_mean=height + shift,
            value_scatter=jnp.maximum(race.squares - shift * race.sums, 0),
        )
        state = dataclasses.replace(
            empty, data=table, spent=spent, origin=empty.sign * jnp.min(centre)
        )
        broken = ~jnp.isfinite(centre + race.squares)
        state = flag(state, jnp.any(broken), Status.NOT_FINITE, index[jnp.argmax(broken)])
        state = flag(state, spent > target, Status.OVER_BUDGET)
        found = policy.conclude(state, race.alive)
        return race, Rollout.of(
            problem, state, recommendation_of(found, state), found.stopping_pcs == 1, False
        )

    counts, scatter = (
        jnp.full_like(index, policy.initial),
        jnp.sum((first - centre[:, None]) ** 2, axis=1),
    )
    start = _Race(counts > 0, counts, jnp.zeros_like(centre), scatter, jnp.int32(policy.initial))
    return jax.lax.scan(reach, screened(start), targets)[1]


class _Run(NamedTuple):
    state: State
    # The schedule is kept apart from the state, since under vmap it is the same for every run.
    scheduled: Int[Array, ""]
    round: Int[Array, ""]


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
    runs = _rollout(
        problem, policy, key, jnp.atleast_1d(targets), *stopping, floor, bool(common_random_numbers)
    )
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
    keep_table: bool = True,
) -> Rollout:
    """`rollout`, unchecked. Without `keep_table`, a policy that can do so keeps only moments."""
    policy = prepared(
        policy, problem.grid, bool(problem.constrained), common, confidence, tolerance
    )
    if policy.has_guarantee:
        return run_kn(problem, cast(KN, policy), key, targets, tolerance, common)
    problem, empty, stream = begin(problem, key, tolerance)
    grid, gradients = empty.grid, policy.uses_gradients and problem.has_gradients
    start = policy.start(grid)
    # With nothing to confirm, supervising still lets the estimate and the next batch share a fit.
    shares_fit = confidence is not None and policy.confirms_unasked
    supervised = (bool(confirm) or shares_fit) and is_supervised(policy, confidence)
    keep_table = keep_table or supervised or common or policy.reads_table or isinstance(grid, Space)
    table = empty.table if gradients else empty.table.values_only()
    table = table.without_tails() if problem.simulator.is_test_function else table
    if common:
        partials = table.gradient_mean.size // grid.size if gradients else 0
        numbered = Numbered.empty(grid.size, table.value_mean, partials)
        table = dataclasses.replace(table, numbered=numbered)
    level = None if confidence is None else jnp.asarray(confidence, float)
    empty = dataclasses.replace(
        empty, data=table if keep_table else empty.moments, confidence=level
    )
    if not gradients and policy.uses_gradients:
        policy = policy.without_gradients()

    changing = "data", "spent", "origin", "status", "failed_index"
    empty = dataclasses.replace(
        empty, **batched_like(empty.seed, {name: getattr(empty, name) for name in changing})
    )

    def play(run: _Run, plan: Plan, size: Array) -> _Run:
        if common:
            plan = Plan.over_all(
                jnp.where(jnp.all(plan.counts >= 0), plan.by_design(grid.size), -1)
            )
        astray = each(
            lambda rank, n: (rank < 0) | (rank >= grid.size) | (n < 0), plan.index, plan.counts
        )
        state = flag(run.state, largest(astray) | (plan.size != size), Status.BAD_PLAN)
        counts = each(
            lambda count: jnp.where(state.status == Status.OK.value, count, 0), plan.counts
        )
        located = Plan(grid.index_of(plan.index), counts)
        simulator, noise = problem.simulator, stream.at(run.round)
        if common:
            drawn = simulator.draw_numbered(located, run.state.table.count, stream, gradients, True)
        elif keep_table:
            drawn = simulator.draw(located, noise, gradients, vectorise=False)
        else:
            drawn = simulator.draw_pooled(located, size, noise, gradients)
        state = absorb(state, plan.index, drawn, isinstance(plan, PlanOverAll))
        return _Run(state, run.scheduled + size, run.round + 1)

    def known(run: _Run) -> State:
        # The two counts are equal, but what follows from this one is done once for all runs.
        return dataclasses.replace(run.state, spent=run.scheduled)

    def batch_size(run: _Run, target: Array) -> Array:
        size = policy.batch_size(run.scheduled, grid.size)
        if policy.uses_budget:  # its schedule may depend on that
            size = policy.round_size(known(run))
        return jnp.clip(target - run.scheduled, 0, jnp.maximum(size, 1)).astype(jnp.int32)

    def play_round(run: _Run, plan: Plan, size: Array) -> _Run:
        # The start goes through the same loop, so that the simulator is compiled once.
        starting = run.round == 0
        plan = _either(starting, start, plan, grid.size)
        return play(run, plan, jnp.where(starting, start.size.astype(jnp.int32), size))

    def placeholder(function: Callable[..., T], *arguments: Any) -> T:
        shapes = jax.eval_shape(function, *arguments)
        return batched_like(empty.seed, jax.tree.map(jnp.zeros_like, shapes))

    # The batch that meets a target may be cut short. The next target therefore goes on from the run
    # as it was before that batch.
    def reach(before: _Run, target: Array) -> tuple[_Run, Rollout]:
        def step(carry: tuple[_Run, _Run, Array]) -> tuple[_Run, _Run, Array]:
            run = carry[1]
            size = batch_size(run, target)
            after = play_round(run, policy.allocate(known(run), size), size)
            if confidence is None:
                return run, after, jnp.asarray(False)
            return run, after, (run.round > 0) & policy.estimate(after.state).reaches(confidence)

        before, after, _ = jax.lax.while_loop(
            lambda carry: (carry[1].scheduled < target) & (confidence is None or ~carry[2]),
            step,
            (before, before, never),
        )
        state = flag(after.state, after.scheduled > target, Status.OVER_BUDGET)
        return before, Rollout.of(problem, state, recommend(policy, state), not confirm, False)

    def reach_with_one_fit(before: _Run, target: Array) -> tuple[_Run, Rollout]:
        """As `reach`, but the last estimate is made in the loop, so its model is compiled once."""

        def step(before: _Run, run: _Run) -> tuple[_Run, _Run, Recommendation, Array]:
            answers, size = policy.fitted_to(known(run)), batch_size(run, target)
            ended = run.scheduled >= target

            def conclude() -> tuple[_Run, _Run, Recommendation]:
                state = flag(run.state, run.scheduled > target, Status.OVER_BUDGET)
                return before, run, recommendation_of(answers.estimate(), state)

            def go_on() -> tuple[_Run, _Run, Recommendation]:
                return run, play_round(run, answers.allocate(size), size), unmade

            before, run, chosen = jax.lax.cond(ended, conclude, go_on)
            return before, run, chosen, ended

        unmade = placeholder(functools.partial(recommend, policy), known(before))
        carry = before, before, unmade, never
        before, after, chosen, _ = jax.lax.while_loop(
            lambda carry: ~carry[3], lambda carry: step(*carry[:2]), carry
        )
        state = flag(after.state, after.scheduled > target, Status.OVER_BUDGET)
        return before, Rollout.of(problem, state, chosen, not confirm, False)

    @jax.jit
    def decide(run: _Run, size: Array) -> Decision:
        def decided_by(policy: Policy, endorsed: Array | None = None) -> Decision:
            decided = supervise(policy, known(run), size, confirm, endorsed)
            return decided._replace(found=decided.found.completed())

        other = second_opinion(policy, grid) if gradients else None
        if other is None:
            return decided_by(policy)
        second = decided_by(other)
        own = decided_by(policy, endorsed_by(second.found, run.state.tolerance))
        own = own._replace(counts=jnp.where(own.review.contested, second.counts, own.counts))
        return choose(second.review.gradients_refuted, second, own)

    def reach_supervised(before: _Run, target: Array) -> tuple[_Run, Rollout]:
        """One fit gives both the estimate and the next batch, so the last step plays nothing."""

        def step(carry: tuple) -> tuple[_Run, _Run, Decision, Array]:
            before, run = carry[:2]
            size = batch_size(run, target)
            decided = decide(run, size)
            ended = run.scheduled >= target
            if confidence is not None:
                ended |= (
                    (run.round > 1) & decided.found.reaches(confidence) & decided.review.confirmed
                )
            counts = jnp.where(ended, 0, decided.counts)
            after = play_round(run, Plan.over_all(counts), jnp.where(ended, 0, size))
            return choose(ended, before, run), choose(ended, run, after), decided, ended

        carry = before, before, placeholder(decide, before, zero), never
        before, after, (found, reviewed, _), _ = jax.lax.while_loop(lambda c: ~c[3], step, carry)
        state = flag(after.state, after.scheduled > target, Status.OVER_BUDGET)
        checked = reviewed.confirmed, reviewed.gradients_refuted
        return before, Rollout.of(problem, state, recommendation_of(found, state), *checked)

    zero, never = jnp.zeros((), jnp.int32), jnp.asarray(False)
    if confidence is not None:  # runs then end at different times
        zero, never = batched_like(empty.seed, (zero, never))
    advance = reach_with_one_fit if policy.confirms_unasked and confidence is None else reach
    advance = reach_supervised if supervised else advance
    if not policy.uses_budget:
        return jax.lax.scan(advance, _Run(empty, zero, zero), targets)[1]

    def from_the_start(target: Array) -> Rollout:
        return advance(_Run(dataclasses.replace(empty, budget=target), zero, zero), target)[1]

    return jax.lax.map(from_the_start, targets)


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
