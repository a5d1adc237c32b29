"""`select`: the arguments, the log and the progress bar around one selection."""

import contextlib
import logging
import os
from concurrent.futures import Executor
from typing import Any

import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.compiler.options import release_programs_if_crowded
from ocbag_jax._src.display.progress import progress_bar
from ocbag_jax._src.loop.confirmation import checked_confirm
from ocbag_jax._src.loop.rollout import check_pair
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.spline import SplineOCBAG
from ocbag_jax._src.problems.problem import Problem
from ocbag_jax._src.problems.python_simulator import PythonSimulator
from ocbag_jax._src.selection.confirmation import Assessment, Rules
from ocbag_jax._src.selection.record import Record
from ocbag_jax._src.selection.report import report
from ocbag_jax._src.selection.result import Result
from ocbag_jax._src.selection.rounds import play_to_each
from ocbag_jax._src.selection.run_log import open_log
from ocbag_jax._src.selection.sources import Advance, JaxSource, Log, PythonSource, Source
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
    confirm: int | None = None,
) -> Result:
    """Spend a budget on a problem, and select its best design.

    It warns with `SelectionWarning`, and says so in the result, when there is reason for doubt.

    Args:
        problem: The designs and their simulator.
        policy: By default `SplineOCBAG()`.
        budget: The most to spend. A value costs 1, and a value with its gradient 1 + κ.
        seed: Fixes all the randomness.
        confidence: Stop early once the PCS reaches this, such as 0.95, and the selection is
            confirmed.
        tolerance: A design whose mean is this close to the best counts as correct.
        executor: Runs the replications of a Python simulator: any `concurrent.futures.Executor`.
        log: A CSV file that gets each replication as it finishes. The same call resumes from it.
        progress: Whether to show a progress bar. By default, only on a terminal.
        confirm: The runs that the selected design needs to count as confirmed. The values must
            also support it without the gradients. By default 60, or for `from_function` 0,
            which turns confirmation off. Use 3/p to catch events as rare as p.

    >>> import ocbag_jax as ocbag
    >>> select(ocbag.problems.asymmetric(), budget=2000).best_index
    15
    """
    policy = SplineOCBAG() if policy is None else policy
    check_pair(problem, policy)
    executor = checked_executor(executor, problem)
    budget = checks.whole_number("budget", budget, -(2**63))
    replications = replications_within(budget, problem, policy)
    rules = rules_for(problem, policy, confirm, checks.confidence_level(confidence))
    release_programs_if_crowded()
    record = Record.empty(problem.designs, problem.maximize, tolerance, seed)
    with contextlib.ExitStack() as stack:
        opened = None
        if log is not None:
            opened = stack.enter_context(open_log(log, problem, record.seed, budget))
            if opened.runs:
                _LOGGER.info(
                    "Resuming from the %s replications in %s.", f"{len(opened.runs):,}", log
                )
        advance = stack.enter_context(progress_bar("Replications", replications, progress))
        source, record, batch = _source(problem, policy, record, executor, opened, advance)
        (ending,) = play_to_each(problem, source, Assessment(rules, record), [budget], batch)
    return report(
        ending.assessment,
        spent=ending.assessment.record.spent(float(np.asarray(problem.gradient_cost))),
        stopped_by="confidence" if ending.confident else "budget",
        simulator=problem.simulator,
        known_doubts=opened.doubts if opened else (),
    )


def rules_for(problem: Problem, policy: Policy, confirm: object, confidence: float | None) -> Rules:
    simulator = problem.simulator
    differences = isinstance(simulator, PythonSimulator) and simulator.steps is not None
    return Rules(
        policy, checked_confirm(confirm, simulator.is_test_function), confidence, differences
    )


def _source(
    problem: Problem,
    policy: Policy,
    record: Record,
    executor: Executor | None,
    log: Log | None,
    advance: Advance,
) -> tuple[Source, Record, int]:
    """Where the replications come from, and the record and the batch to go on from."""
    if not isinstance(problem.simulator, PythonSimulator):
        compiled = JaxSource(problem, policy, record.seed, advance)
        if log is None:
            return compiled, record, 0
        problem = compiled.one_at_a_time(problem)
    source = PythonSource(problem, policy, (record.seed,), executor, log, advance)
    advance(len(log.runs) if log else 0)
    return source, *source.replay(record)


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
