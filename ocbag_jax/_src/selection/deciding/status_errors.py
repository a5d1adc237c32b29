"""Turn a status that travelled through `jit`, or a budget that cannot work, into an error."""

import jax
import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.errors import SimulationError
from ocbag_jax._src.compiler import programs
from ocbag_jax._src.designs.listing import Designs, Geometry, label
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import Status
from ocbag_jax._src.problems.problem import Problem, affordable, replication_cost


def raise_for(status: int, failed_index: int, designs: Designs, policy: Policy) -> None:
    """Raise, unless the status is OK."""
    if status == Status.NOT_FINITE:
        raise SimulationError(
            "the simulator gave a value or gradient that is NaN, infinite or too large to square "
            f"at design {label(designs, failed_index)} (index {failed_index})"
        )
    if status == Status.BAD_PLAN:
        raise ValueError(
            f"{policy!r} made a bad plan: its shares are NaN, negative or all 0, or its indices "
            "are out of range, or its counts are negative or do not sum to the size asked for"
        )
    if status == Status.NO_DATA:
        raise ValueError("there is nothing to select from: tell some replications first")
    if status != Status.OK:
        raise FloatingPointError(
            f"the estimate of {policy!r} is not finite: rescale the values, or {checks.X64_ADVICE}"
        )


def replications_within(budget: int, problem: Problem, policy: Policy) -> int:
    """How many replications the budget buys. It must cover the policy's start."""
    replications = affordable(budget, replication_cost(problem, policy.uses_gradients))
    start = int(start_counts(policy, problem.grid).sum())
    if replications < start:
        cost = replication_cost(problem, policy.uses_gradients)
        priced = f" at a cost of {cost:g} each" if cost != 1 else ""
        raise ValueError(
            f"budget must be at least {int(np.ceil(start * cost * (1 - 1e-14)))}, not {budget}: "
            f"{policy!r} starts with {start} replications{priced}"
        )
    return replications


def start_counts(policy: Policy, grid: Geometry) -> np.ndarray:
    """The policy's first batch, by design in the caller's order."""
    index, counts = programs.run(_start, True, policy, grid)
    if np.any((index < 0) | (index >= grid.size) | (counts < 0)):
        raise_for(Status.BAD_PLAN, -1, np.empty(0), policy)
    return np.bincount(
        grid.order[index] if grid.order is not None else index, counts, grid.size
    ).astype(np.int64)


def _start(policy: Policy, grid: Geometry) -> tuple[jax.Array, jax.Array]:
    plan = policy.start(grid)
    return plan.index, plan.counts
