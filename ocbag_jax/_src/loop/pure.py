"""The pure layer: `init`, `ask`, `tell` and `recommend`, for your own `jit`, `vmap` and `scan`.

These speak the caller's indices and units. Policies see only the state's.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ocbag_jax._src.allocation.goals.goals import Goal, checked_goal
from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import length, pytree, take
from ocbag_jax._src.compiler.fusion import each, greatest, least, once, total
from ocbag_jax._src.designs.listing import Geometry, checked_designs, geometry_of, one_variable
from ocbag_jax._src.fits.quadratic.gls import Moments
from ocbag_jax._src.policies.estimate import Estimate
from ocbag_jax._src.policies.protocol import Policy, check_goal, checked_policy
from ocbag_jax._src.policies.state import State, Status
from ocbag_jax._src.samples.summary import Batch, Plan, Summary


@pytree
class Recommendation:
    """A selection. Unless `status` is OK, `best_index` is -1 and `pcs` is 0."""

    best_index: Int[Array, ""]
    pcs: Float[Array, ""]
    means: Float[Array, " k"]
    stderr: Float[Array, " k"]  # mean ± 1.96 stderr is a 95% interval
    fit_p_value: Float[Array, ""]  # near 0 when the data reject the policy's model
    status: Int[Array, ""]
    failed_index: Int[Array, ""]
    selected: Bool[Array, " k"] | None = None  # a set's members; `best_index` is the best of them


def init(
    designs: object,
    *,
    maximize: bool = False,
    tolerance: ArrayLike = 0.0,
    seed: ArrayLike = 0,
    top: int | None = None,
    goal: Goal | None = None,
    budget: ArrayLike | None = None,
) -> State:
    """The state before any replication. It serves every policy.

    For a `Problem`, pass `problem.designs` and `maximize=problem.maximize`.
    Concrete `designs` are scaled in float64; traced ones work too, in JAX's precision.
    `seed` is for policies that draw random numbers; ours do not. `top` and `goal` are as in
    `select`. `budget` is all the replications to come, for a policy that asks to know it.
    """
    grid = geometry_of(checked_designs(designs))
    if budget is not None and not checks.is_traced(budget):
        budget = checks.whole_number("budget", budget, 1)
    return dataclasses.replace(
        empty_state(grid, maximize, checks.tolerance_size(tolerance), seed),
        goal=checked_goal(top, goal, grid.size),
        budget=None if budget is None else jnp.asarray(budget, jnp.int32),
    )


def empty_state(grid: Geometry, maximize: bool, tolerance: Any, seed: Any) -> State:
    return State(
        grid=jax.tree.map(jnp.asarray, grid),
        data=Summary.empty(grid.size, jnp, grid.gradient_shape),
        spent=jnp.zeros((), jnp.int32),
        origin=jnp.zeros(()),
        sign=jnp.where(maximize, -jnp.ones(()), 1),
        tolerance=jnp.asarray(tolerance, float),
        seed=jnp.asarray(seed).astype(jnp.uint32),
        unit=jnp.ones(()),
        status=jnp.zeros((), jnp.int32),
        failed_index=jnp.full((), -1, jnp.int32),
    )


def ask(policy: Policy, state: State, size: ArrayLike | None = None) -> Plan:
    """Where to simulate next: what the data lack of the policy's start, and then its batches.

    With `size`, the plan has exactly that many replications. Its shape never changes.
    """
    checked_policy(policy).check_designs(state.grid)
    check_goal(policy, state.goal)
    if size is None:
        size = next_size(policy, state)
    elif not checks.is_traced(size):
        size = checks.whole_number("size", size, 0)
    size = jnp.asarray(size, jnp.int32)
    plan = policy.after_start(state, size, functools.partial(policy.allocate, state))
    return Plan(state.grid.index_of(plan.index), plan.counts)


def next_size(policy: Policy, state: State) -> Int[Array, ""]:
    start = policy.start(state.grid)
    needed = total(jnp.maximum(start.counts - state.table.count[start.index], 0))
    return jnp.where(needed > 0, needed, policy.round_size(state))


def tell(state: State, batch: Batch) -> State:
    """Take in replications, at any designs and in any order.

    A slot that is not finite, or whose index or count is out of range, is left out and sets the
    status.
    """
    inside = each(
        lambda index, count: (index >= 0) & (index < state.grid.size) & (count >= 0),
        batch.index,
        batch.summary.count,
    )
    state = flag(state, greatest(~inside), Status.BAD_PLAN)
    counts = jnp.where(inside, batch.summary.count, 0)
    summary = dataclasses.replace(batch.summary, count=counts)
    return absorb(state, state.grid.rank_of(batch.index), summary)


def absorb(
    state: State, ranks: Int[Array, " slots"], slots: Summary, in_order: bool = False
) -> State:
    """The state with these slots' replications in it. `in_order` says that slot j is rank j."""

    def screen(rank: Array, slot: Summary) -> tuple[Array, Array, Array]:
        """The slot's usable runs, its rank if it failed, and its mean as a loss."""
        finite = jnp.isfinite(once(slot.checksum()))
        runs = jnp.where(finite, slot.count, 0)
        failure = jnp.where((slot.count > 0) & ~finite, rank, -1)
        return runs, failure, jnp.where(runs > 0, state.sign * slot.value_mean, jnp.inf)

    if isinstance(state.data, Summary):
        slots = slots.shaped_like(state.data)
    runs, failures, losses = each(screen, ranks, slots)
    failed = greatest(failures)
    added = total(runs)
    state = flag(state, failed >= 0, Status.NOT_FINITE, state.grid.index_of(failed))
    # The best of the first means is near where the digits will be needed.
    fresh = (state.spent == 0) & (added > 0)
    lowest = state.sign * jax.lax.stop_gradient(least(losses))
    data = state.data
    if isinstance(data, Summary):
        # If the first means were all penalties, the origin moves when ordinary ones arrive.
        lower = state.sign * (lowest - state.origin) < 0
        fresh |= lower & (jnp.abs(lowest) < 1e-3 * jnp.abs(state.origin))
    origin = once(jnp.where(fresh, lowest, state.origin))
    scales = state.sign, state.sign * state.grid.half_width

    def in_our_units(count: Array, slot: Summary) -> Summary:
        usable = jax.tree.map(lambda field: jnp.where(count > 0, field, 0), slot)
        return once(usable.rescaled(origin, *scales))

    slots = each(in_our_units, runs, slots)

    if isinstance(data, Moments):
        for row in range(length(ranks)):
            data = data.add(one_variable(state.grid).position(ranks[row]), take(slots, row))
    else:
        data = data.rescaled(state.sign * (origin - state.origin), 1, 1)
        data = data.merge(slots if in_order else slots.grouped(ranks, state.grid.size))
    return dataclasses.replace(state, data=data, origin=origin, spent=state.spent + added)


def recommend(policy: Policy, state: State) -> Recommendation:
    """The policy's selection, with its PCS and each design's estimated mean."""
    checked_policy(policy).check_designs(state.grid)
    check_goal(policy, state.goal)
    return recommendation_of(policy.estimate(state), state)


def recommendation_of(found: Estimate, state: State) -> Recommendation:
    """An estimate in the caller's indices and units, with the status."""
    grid = state.grid
    best = jnp.asarray(found.best, jnp.int32)
    sound = jnp.isfinite(found.means[best]) & (best >= 0) & (best < grid.size)
    state = flag(flag(state, state.spent == 0, Status.NO_DATA), ~sound, Status.BAD_ESTIMATE)
    ok = state.status == Status.OK.value
    return Recommendation(
        best_index=jnp.where(ok, grid.index_of(best), -1),
        pcs=jnp.where(ok & jnp.isfinite(found.pcs), found.pcs, 0),
        means=grid.in_callers_order(state.origin + state.sign * found.means),
        stderr=grid.in_callers_order(found.stderr),
        fit_p_value=jnp.asarray(found.fit_p_value, float),
        status=state.status,
        failed_index=state.failed_index,
        selected=None if found.selected is None else ok & grid.in_callers_order(found.selected),
    )


def flag(state: State, condition: Any, status: Status, index: Any = -1) -> State:
    """Record trouble. The first to occur is kept."""
    fresh = condition & (state.status == Status.OK.value)
    return dataclasses.replace(
        state,
        status=jnp.where(fresh, status.value, state.status),
        failed_index=jnp.where(fresh, index, state.failed_index),
    )
