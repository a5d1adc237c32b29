"""`select`: the arguments, the log and the progress bar around one selection."""

import contextlib
import logging
import os
from concurrent.futures import Executor
from typing import Any

from ocbag_jax._src.base import checks
from ocbag_jax._src.compiler.options import release_programs_if_crowded
from ocbag_jax._src.display.progress import progress_bar
from ocbag_jax._src.loop.rollout import check_pair
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.spline import SplineOCBAG
from ocbag_jax._src.problems.jax_simulator import JaxSimulator
from ocbag_jax._src.problems.problem import Problem, affordable, replication_cost
from ocbag_jax._src.problems.python_simulator import PythonSimulator
from ocbag_jax._src.selection.record import Record
from ocbag_jax._src.selection.report import notice_fixed_seed, report
from ocbag_jax._src.selection.result import Result
from ocbag_jax._src.selection.rounds import run_selection
from ocbag_jax._src.selection.run_log import cost_of, open_log
from ocbag_jax._src.selection.status_errors import replications_within

_LOGGER = logging.getLogger("ocbag_jax")


def select(
    problem: Problem,
    policy: Policy | None = None,
    budget: int = 1000,
    seed: int = 0,
    confidence: float | None = None,
    *,
    tolerance: float = 0.0,
    executor: Executor | None = None,
    log: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Result:
    """Spend a budget on a problem, and select its best design.

    It warns with `SelectionWarning`, and says so in the result, when there is reason for doubt.

    Args:
        problem: The designs and their simulator.
        policy: By default `SplineOCBAG()`.
        budget: The most to spend. A value costs 1, and a value with its gradient 1 + κ.
        seed: Fixes all the randomness.
        confidence: Stop early once the PCS reaches this, such as 0.95.
        tolerance: A design whose mean is this close to the best counts as correct.
        executor: Runs the replications of a Python simulator: any `concurrent.futures.Executor`.
        log: A CSV file that gets each replication as it finishes. The same call resumes from it.
        progress: Whether to show a progress bar. By default, only on a terminal.

    >>> import ocbag_jax as ocbag
    >>> select(ocbag.problems.asymmetric(), budget=2000).best_index
    15
    """
    policy = SplineOCBAG() if policy is None else policy
    check_pair(problem, policy)
    executor = checked_executor(executor, problem)
    budget = checks.whole_number("budget", budget, -(2**63))
    replications = replications_within(budget, problem, policy)
    confidence = checks.confidence_level(confidence)
    release_programs_if_crowded()
    record = Record.empty(problem.designs, problem.maximize, tolerance, seed)
    opened, logged, paid = None, 0, 0.0
    with contextlib.ExitStack() as stack:
        if log is not None:
            # Logged runs keep the price that they had, whatever this policy pays.
            opened = stack.enter_context(open_log(log, problem, record.seed, budget))
            logged, paid = len(opened.runs), cost_of(opened.runs, problem)
            replications = logged + affordable(
                budget, replication_cost(problem, policy.uses_gradients), paid
            )
            if logged:
                _LOGGER.info("Resuming from the %s replications in %s.", f"{logged:,}", log)
        advance = stack.enter_context(progress_bar("Replications", replications, progress))
        record, sure = run_selection(
            problem, policy, record, replications, confidence, executor, opened, advance
        )
    if isinstance(problem.simulator, PythonSimulator):
        notice_fixed_seed(record)
    return report(
        record,
        policy,
        spent=paid
        + (record.replications - logged) * replication_cost(problem, policy.uses_gradients),
        stopped_by="confidence" if sure else "budget",
        simulated_in=checks.float_dtype() if isinstance(problem.simulator, JaxSimulator) else None,
        known_doubts=opened.doubts if opened else (),
    )


def checked_executor(executor: Any, problem: Problem) -> Executor | None:
    if executor is None:
        return None
    if not isinstance(problem.simulator, PythonSimulator):
        raise ValueError("executor (or --workers) is for Python simulators; JAX runs this problem")
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor.get_executor()
    if not isinstance(executor, Executor):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    return executor
