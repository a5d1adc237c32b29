"""`select`: one selection, from its arguments through the rounds of planning and simulating."""

import contextlib
import dataclasses
import functools
import logging
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from ocbag_jax._src.allocation.goals.goals import Goal
from ocbag_jax._src.base import checks
from ocbag_jax._src.compiler.options import outside_any_mesh
from ocbag_jax._src.compiler.programs import release_programs_if_crowded
from ocbag_jax._src.display.progress import progress_bar
from ocbag_jax._src.loop.start import check_pair
from ocbag_jax._src.loop.step import checked_confirm
from ocbag_jax._src.policies.choosing import prepared, resolved
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.problems.problem import (
    Problem,
    affordable,
    checked_problem,
    posed,
    replication_cost,
)
from ocbag_jax._src.problems.python_simulator import PythonSimulator
from ocbag_jax._src.selection.assessment import Assessment, Rules
from ocbag_jax._src.selection.decisions import replications_within, start_counts
from ocbag_jax._src.selection.log.log_format import cost_of
from ocbag_jax._src.selection.log.run_log import PathLike, RunLog, logged_seed, open_log
from ocbag_jax._src.selection.record import Record
from ocbag_jax._src.selection.reporting.report import report, warned
from ocbag_jax._src.selection.reporting.result import Result
from ocbag_jax._src.selection.running import sources
from ocbag_jax._src.selection.running.jax_source import JaxSource
from ocbag_jax._src.selection.running.pool import executor_for
from ocbag_jax._src.selection.running.sources import PythonSource, Source
from ocbag_jax._src.selection.running.workers import Deadline

_LOGGER = logging.getLogger("ocbag_jax")
RESULT_SO_FAR = "result_so_far"  # a function on a KeyboardInterrupt, for the command to call


def select(
    problem: Problem,
    policy: Policy | str | None = None,
    budget: int = 1000,
    seed: int | None = 0,
    confidence: float | None = None,
    *,
    tolerance: float | Sequence[float] = 0.0,
    executor: Executor | None = None,
    log: PathLike | None = None,
    progress: bool | None = None,
    confirm: int | None = None,
    on_failure: str = "raise",
    common_random_numbers: bool = False,
    workers: int | None = None,
    timeout: float | None = None,
    top: int | None = None,
    goal: Goal | None = None,
    time_limit: float | None = None,
) -> Result:
    """Spend a budget on a problem, and select its best design, its top few or its Pareto set.

    It warns with `SelectionWarning`, and says so in the result, when there is reason for doubt.

    Args:
        problem: The designs and their simulator.
        policy: A policy or its name. By default `SplineOCBAG` for one variable, `KrigingOCBAG`
            for several, and `TopTwo` for names, or from 64 of them `LearnedIndependent`.
        budget: The most to spend. A value costs 1, and a value with its gradient 1 + κ.
        seed: Fixes all the randomness. None draws a fresh one, or takes that of the log.
        confidence: Stop early once the PCS reaches this, such as 0.95, and the selection is
            confirmed.
        tolerance: A design whose mean is this close to the best counts as correct. With several
            objectives it may be one number for each.
        executor: Runs the replications of a Python simulator: any `concurrent.futures.Executor`.
        log: A CSV file that gets each replication as it finishes. The same call resumes from it,
            also with more designs.
        progress: Whether to show a progress bar. By default, only on a terminal.
        confirm: The runs that the selected design needs to count as confirmed. The values must
            also support it without the gradients. By default 60, or for `from_function` 0,
            which turns confirmation off. Use 3/p to catch events as rare as p.
        on_failure: "raise", or "skip" to log and pay for a failed replication, and go on.
        common_random_numbers: Give replication j of every design the same random numbers, and
            compare the designs run for run.
        workers: Run a Python simulator in this many processes.
        timeout: The seconds after which a replication is ended, and counts as failed.
        top: Select this many best designs.
        goal: Select the set that a `Goal` of your own asks for.
        time_limit: Start no replication after this many seconds, and give the result so far.

    >>> import ocbag_jax as ocbag
    >>> problem = ocbag.Problem.from_function(lambda x: (x - 4) ** 2, range(11))
    >>> select(problem, budget=2000).best_index
    4
    """
    deadline = Deadline.after(time_limit)
    problem, within = posed(checked_problem(problem), top, goal, tolerance)  # type: ignore[arg-type]
    if isinstance(policy, int | float):
        raise TypeError(f"the second argument is the policy: for a budget, write budget={policy}")
    named = resolved(policy, problem.grid)
    check_pair(problem, named)
    checks.one_of("on_failure", on_failure, "raise", "skip")
    budget = checks.whole_number("budget", budget, -(2**63))
    skip = on_failure == "skip"
    confidence = checks.confidence_level(confidence)
    tolerance = float(within)  # type: ignore[arg-type]
    rules = rules_for(problem, named, confirm, confidence, tolerance, bool(common_random_numbers))
    release_programs_if_crowded()
    seed = logged_seed(log) if seed is None and log is not None else seed
    record = Record.empty(problem, tolerance, seed, rules.numbers_runs)
    with contextlib.ExitStack() as stack:
        stack.enter_context(outside_any_mesh())
        replications = replications_within(budget, problem, rules.policy)
        pool = stack.enter_context(executor_for(problem, executor, workers, timeout))
        opened = None
        logged: list[str] = []  # the doubts of the log
        if log is not None:
            run_log = open_log(log, problem, record.seed, budget, rules.common_random_numbers)
            opened, logged = stack.enter_context(run_log)
            _check_order(opened, rules.policy, log)
        stack.enter_context(_saying_how_to_go_on(log))
        advance = stack.enter_context(progress_bar("Replications", replications, progress))

        source: Source
        simulated = problem
        batch = 0
        if not isinstance(problem.simulator, PythonSimulator):
            source = compiled = JaxSource(problem, rules.policy, record.seed, advance, deadline)
            singly = opened or skip or rules.numbers_runs
            simulated = compiled.one_at_a_time() if singly else problem
        if isinstance(simulated.simulator, PythonSimulator):
            entropy = (record.seed,)
            source = PythonSource(simulated, rules, entropy, pool, opened, skip, advance, deadline)
            advance(len(source.waiting), resumed=True)
            record, batch = source.replay(record)
        try:
            (ending,) = play_to_each(problem, source, Assessment(rules, record), [budget], batch)
            logged += _added_in_vain(opened, *ending)
            result, doubts = report(*ending, [*logged, *source.doubts])
        except KeyboardInterrupt as error:
            vars(error)[RESULT_SO_FAR] = functools.partial(_so_far, rules, source, logged)
            raise
    return warned(result, doubts)


def _added_in_vain(log: RunLog | None, end: Assessment, stopped_by: str) -> list[str]:
    record = end.record
    made = record.table.count + record.failures
    if not log or stopped_by != "budget" or not len(log.added) or made[log.added].all():
        return []
    starting = start_counts(end.rules.policy, record.problem)[log.added] > 0
    if made[log.added].any() and made[log.added][starting].all():
        return []
    return [
        f"{np.sum(made[log.added] == 0):,} of the designs that were added to the log have no runs, "
        f"since the budget counts the logged ones too. Raise it well above {record.spent:,.10g}."
    ]


def _so_far(rules: Rules, source: Source, logged: Sequence[str]) -> Result | None:
    record = source.so_far()
    if record is None or not record.replications:
        return None
    return report(settled(Assessment(rules, record)), "interrupt", [*logged, *source.doubts])[0]


def rules_for(
    problem: Problem,
    policy: Policy,
    confirm: object,
    confidence: float | None,
    tolerance: float,
    common: bool,
) -> Rules:
    simulator = problem.simulator
    if common and getattr(simulator, "vectorized", False):
        raise ValueError(
            "common random numbers need a stream for each replication, and a vectorized simulator "
            "has one for a whole call: leave out one of the two"
        )
    return Rules(
        prepared(policy, problem.grid, bool(problem.constrained), common, confidence, tolerance),
        checked_confirm(confirm, simulator.is_test_function),
        confidence,
        finite_differences=getattr(simulator, "differences", None) is not None,
        common_random_numbers=common,
    )


def _check_order(log: RunLog, policy: Policy, path: PathLike) -> None:
    if log.runs:
        _LOGGER.info("Resuming from the %s replications in %s.", f"{len(log.runs):,}", path)
    if policy.has_guarantee and log.runs and not any(run.failure for run in log.runs):
        # After its start, KN makes one run of each survivor in a round.
        rounds = {(run.batch, run.replication) for run in log.runs if run.batch}
        starts = (run.replication < policy.initial for run in log.runs if not run.batch)
        numbers = dict(rounds).values()
        in_step = len(rounds) == len(numbers) and all(n >= policy.initial for n in numbers)
        if log.has_grown or not (all(starts) and in_step):
            raise ValueError(
                f"KN's guarantee needs its own order of runs, and {path} has another: use a new log"
            )


@contextlib.contextmanager
def _saying_how_to_go_on(log: PathLike | None) -> Iterator[None]:
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        if log is not None:
            error.add_note(f"The finished replications are in {log}. Make the same call to go on.")
        elif isinstance(error, KeyboardInterrupt) or sources.can_be_skipped(error):
            error.add_note("With log= (or --log), finished replications are kept to resume from.")
        raise


class Ending(NamedTuple):
    assessment: Assessment
    stopped_by: str  # "budget", "confidence" or "time"


def play_to_each(
    problem: Problem, source: Source, start: Assessment, budgets: Iterable[int], batch: int = 0
) -> Iterator[Ending]:
    """For each ascending budget, the end of a selection that has that budget, as in `rollout`.

    A batch that a budget cuts short does not count toward the next budget, so each ending is what
    a selection with that budget alone gives. A policy that uses the budget begins each anew.
    """
    policy = start.rules.policy
    fork = (start, batch)
    for budget in budgets:
        current, batch = fork
        stopped_by = None
        shared = not policy.uses_budget
        if policy.uses_budget:
            runs = affordable(budget, replication_cost(problem, policy.uses_gradients))
            current = Assessment(current.rules, dataclasses.replace(current.record, budget=runs))
        while not stopped_by and (most := _affordable_runs(problem, source, current, budget)) > 0:
            if shared:
                fork = current, batch
            if source.deadline.has_passed and not source.waiting:
                stopped_by = "time"
                break
            counts = _plan(current, most)
            record = source.play(current.record, batch, counts, _buys_gradients(problem, current))
            current = Assessment(current.rules, record)
            shared &= counts.sum() < most
            # A start alone is too little to stop on, unless a guarantee covers it.
            if (batch > 0 or policy.has_guarantee) and current.may_stop:
                stopped_by = "confidence"
            batch += 1
        if not current.record.replications:
            source.give_up()
        yield Ending(settled(current), stopped_by or "budget")


def _plan(current: Assessment, most: int) -> np.ndarray:
    record = current.record
    if record.failures.any() and not record.replications:
        return sources.runs_elsewhere(record, most)
    if record.pseudo_observations.any():
        sources.check_can_avoid(current.rules.policy, record)
    return current.plan(most=most)


def settled(current: Assessment) -> Assessment:
    """At the end, a design that has only ever failed may not be selected."""
    record = current.record
    only_failed = (record.table.count == 0) & (record.failures > 0)
    if not only_failed[current.estimate.members].any():
        return current
    record = dataclasses.replace(record, pseudo_observations=np.asarray(2 * only_failed))
    sources.check_can_avoid(current.rules.policy, record)
    return Assessment(current.rules, record)


def _buys_gradients(problem: Problem, current: Assessment) -> bool:
    """Refuted gradients are still taken when they are free, as a check on the refutation."""
    if not (current.rules.policy.uses_gradients and problem.has_gradients):
        return False
    return not (np.any(problem.gradient_cost) and current.gradients_dropped)


def _affordable_runs(problem: Problem, source: Source, current: Assessment, budget: int) -> int:
    """How many more replications the record can take, those that wait in a log included."""
    waiting = source.waiting
    cost = replication_cost(problem, _buys_gradients(problem, current))
    paid = current.record.spent + cost_of(waiting, float(np.asarray(problem.gradient_cost)))
    return len(waiting) + affordable(budget, cost, paid)
