"""A whole selection as one pure function. Studies are this, under `vmap`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.pytree import choose, pytree, take
from ocbag_jax._src.compiler.fusion import batched_like, each, largest
from ocbag_jax._src.loop.steps import Recommendation, absorb, empty_state, flag, recommend
from ocbag_jax._src.policies.protocol import Policy, checked_policy
from ocbag_jax._src.policies.state import State, Status
from ocbag_jax._src.problems.problem import Problem, checked_problem
from ocbag_jax._src.samples.plan import Plan, PlanOverAll
from ocbag_jax._src.samples.variates import Stream


@pytree
class Rollout:
    state: State
    recommendation: Recommendation
    regret: Float[Array, ""] | None  # the selection's true mean less the best; None if unknown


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
) -> Rollout:
    """Ask, simulate and tell until `replications` are made, then recommend.

    Args:
        problem: One that JAX can simulate: from `from_function` or `from_simulator`.
        policy: Where to simulate, and what to select.
        key: Draws the instance of a random problem, and all the noise.
        replications: How many to make; it may be traced. For a budget T and a gradient cost κ,
            that is floor(T / (1 + κ)). An ascending array gives one result for each entry, on a
            leading axis and from one pass. Each is what a rollout to that entry alone gives.
        confidence: Stop early once the policy's PCS reaches this.
        tolerance: A design this close to the best counts as correct.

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
    runs = _rollout(problem, policy, key, jnp.atleast_1d(targets), *stopping)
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
    keep_table: bool = True,
) -> Rollout:
    problem, empty, stream = begin(problem, key, tolerance)
    grid, gradients = empty.grid, policy.uses_gradients and problem.has_gradients
    start = policy.start(grid)
    if not keep_table:
        empty = dataclasses.replace(empty, data=empty.moments)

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
        return _Run(
            absorb(state, plan.index, drawn, isinstance(plan, PlanOverAll)),
            run.scheduled + size,
            run.round + 1,
        )

    def reach(trunk: _Run, target: Array) -> tuple[_Run, Rollout]:
        # The batch that meets the target may be cut short. It is played on a branch, and the
        # next target goes on from the trunk.
        def grow(carry: tuple[_Run, _Run, Array]) -> tuple[_Run, _Run, Array]:
            _, run, _ = carry
            size = jnp.clip(policy.batch_size(run.scheduled, grid.size), 1, target - run.scheduled)
            size, starting = size.astype(jnp.int32), run.round == 0
            # The start goes through the same loop, so that the simulator is compiled once.
            plan = _either(starting, start, policy.allocate(run.state, size), grid.size)
            tip = play(run, plan, jnp.where(starting, start.size.astype(jnp.int32), size))
            if confidence is None:
                return run, tip, jnp.asarray(False)
            return run, tip, ~starting & (policy.estimate(tip.state).pcs >= confidence)

        trunk, tip, _ = jax.lax.while_loop(
            lambda carry: (carry[1].scheduled < target) & (confidence is None or ~carry[2]),
            grow,
            (trunk, trunk, jnp.asarray(False)),
        )
        state = flag(tip.state, tip.scheduled > target, Status.OVER_BUDGET)
        chosen = recommend(policy, state)
        regret = None
        if problem.regrets is not None:
            regrets = jnp.asarray(problem.regrets, float)
            regret = jnp.where(chosen.best_index >= 0, regrets[chosen.best_index], jnp.inf)
        return trunk, Rollout(state, chosen, regret)

    zero = jnp.zeros((), jnp.int32)
    return jax.lax.scan(reach, _Run(empty, zero, zero), targets)[1]


def _either(condition: Array, if_true: Plan, if_false: Plan, num_designs: int) -> Plan:
    """One of two plans, padded with empty slots to the longer."""
    slots = max(len(if_true.index), len(if_false.index))
    if isinstance(if_false, PlanOverAll) and len(if_false.index) == num_designs:
        spread = (
            jnp.zeros(num_designs, jnp.int32)
            .at[if_true.index]
            .add(if_true.counts.astype(jnp.int32))
        )
        return Plan.over_all(jnp.where(condition, spread, if_false.counts.astype(jnp.int32)))

    def padded(plan: Plan) -> Plan:
        parts = (jnp.asarray(part).astype(jnp.int32) for part in (plan.index, plan.counts))
        return Plan(*(jnp.pad(part, (0, slots - len(part))) for part in parts))

    return each(lambda *plans: choose(condition, *plans), padded(if_true), padded(if_false))


_rollout = jax.jit(run_to_each)
