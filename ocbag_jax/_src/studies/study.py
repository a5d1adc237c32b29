"""A study: many macro-replications of each (problem, policy), reduced to running totals."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from ocbag_jax._src.base.arrays import take
from ocbag_jax._src.base.checks import SelectionWarning
from ocbag_jax._src.compiler.options import outside_any_mesh
from ocbag_jax._src.compiler.programs import release_programs_if_crowded
from ocbag_jax._src.display.progress import compiling
from ocbag_jax._src.loop.pure import Recommendation
from ocbag_jax._src.loop.start import Rollout, check_pair
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.problems.problem import (
    Problem,
    affordable,
    regret_of,
    regret_of_design,
    replication_cost,
)
from ocbag_jax._src.problems.python_simulator import PythonSimulator
from ocbag_jax._src.selection.assessment import Assessment
from ocbag_jax._src.selection.decisions import raise_for, replications_within
from ocbag_jax._src.selection.record import Record
from ocbag_jax._src.selection.running.sources import PythonSource
from ocbag_jax._src.selection.select import play_to_each, rules_for
from ocbag_jax._src.studies.blocks import (
    DeviceBlocks,
    Inputs,
    Outcomes,
    Play,
    Settings,
    num_cores,
    runs_to_confirm,
)

Blocks = Iterator[Outcomes]
_CHUNK = 4096  # the most macro-replications added to the totals at a time
_regret = jax.jit(regret_of)


class Cell(NamedTuple):
    problem: Problem
    policy: Policy
    baseline: int  # the cell that this one is compared with
    uses_gradients: bool  # as it is run, which common random numbers can change
    targets: list[int]  # the replications that each budget buys

    @property
    def buys_gradients(self) -> bool:
        return self.uses_gradients and self.problem.has_gradients


@dataclasses.dataclass
class Tally:
    """Totals of shape (cells, budgets), over each cell's first `done` macro-replications."""

    done: np.ndarray
    correct: np.ndarray
    disagreed: np.ndarray  # with the baseline, on being correct
    regret: np.ndarray
    reported: np.ndarray
    replications: np.ndarray
    stopped: np.ndarray
    stopped_correct: np.ndarray
    paid_gradients: np.ndarray
    shares: list[np.ndarray]  # for each cell, shape (budgets, k)

    @staticmethod
    def empty(cells: Sequence[Cell], budgets: int) -> "Tally":
        kinds = np.int64, np.int64, np.float64, np.float64, *[np.int64] * 4
        totals: Any = [np.zeros((len(cells), budgets), kind) for kind in kinds]
        totals.append([np.zeros((budgets, cell.problem.grid.size)) for cell in cells])
        return Tally(np.zeros(len(cells), np.int64), *totals)


class Study(NamedTuple):
    cells: Sequence[Cell]
    settings: Settings
    devices: Sequence[Any]
    executor: Executor | None
    record: Callable[[Rollout], Any] | None


def cell_of(problem: Problem, policy: Policy, baseline: int, settings: Settings) -> Cell:
    """It raises if the policy cannot be studied on the problem."""
    check_pair(problem, policy)
    stopping = settings.confidence, settings.tolerance, settings.common_random_numbers
    uses_gradients = rules_for(problem, policy, 0, *stopping).policy.uses_gradients
    if problem.regrets is None:
        raise ValueError(
            "scoring needs the true means: give the problem true_means= (or --true-means)"
        )
    with outside_any_mesh():
        replications_within(settings.budgets[0], problem, policy)
    cost = replication_cost(problem, uses_gradients)
    targets = [affordable(budget, cost) for budget in settings.budgets]
    return Cell(problem, policy, baseline, uses_gradients, targets)


def run_study(study: Study, tally: Tally) -> Iterator[dict[int, Outcomes]]:
    """Add the remaining macro-replications to `tally`, and yield each chunk of them, by cell.

    The cells of one setting move in step, to be paired. Settings take turns, so that only a few
    compiled programs are alive at once.
    """
    cells = study.cells
    for _, group in itertools.groupby(range(len(cells)), lambda row: cells[row].baseline):
        rows = [row for row in group if tally.done[row] < study.settings.macro_reps]
        release_programs_if_crowded()
        threads = ThreadPoolExecutor(num_cores())
        try:
            streams = [_blocks(study, cells[row], int(tally.done[row]), threads) for row in rows]
            chunk = min([_CHUNK, *(size for size, _ in streams)])
            for pieces in zip(*(_rechunked(blocks, chunk) for _, blocks in streams), strict=True):
                by_cell = dict(zip(rows, pieces, strict=True))
                _add(tally, study, by_cell)
                yield by_cell
        finally:
            threads.shutdown(cancel_futures=True)


def _blocks(study: Study, cell: Cell, first: int, threads: Executor) -> tuple[int, Blocks]:
    """A cell's size of block, and its blocks from macro-replication `first`."""
    settings = study.settings
    if isinstance(cell.problem.simulator, PythonSimulator):
        return 1, _in_python(study, cell, first)
    inputs = Inputs.of(cell.problem, cell.policy, cell.targets, settings)
    confirm = runs_to_confirm(cell.problem, cell.policy, settings)
    play = Play(settings.reported, confirm, settings.common_random_numbers, study.record)
    with compiling():
        blocks = DeviceBlocks(inputs, play, study.devices)
    return blocks.size, blocks.outcomes(inputs, first, threads)


def _rechunked(blocks: Blocks, chunk: int) -> Blocks:
    """The same macro-replications, `chunk` at a time, and then any that are left."""
    left = None
    for block in blocks:
        left = block if left is None else jax.tree.map(lambda *x: np.concatenate(x), left, block)
        while len(left.regret) >= chunk:
            yield take(left, slice(chunk))
            left = take(left, slice(chunk, None))
    if left is not None and len(left.regret):
        yield left


def _add(tally: Tally, study: Study, pieces: dict[int, Outcomes]) -> None:
    settings = study.settings
    correct = {row: piece.is_within(settings.tolerance) for row, piece in pieces.items()}
    for row, piece in pieces.items():
        cell = study.cells[row]
        raise_if_failed(piece, cell)
        stopped = piece.replications < cell.targets if piece.stopped is None else piece.stopped
        paid = piece.replications * cell.buys_gradients
        paid = paid if piece.paid_gradients is None else piece.paid_gradients
        tally.paid_gradients[row] += paid.sum(0, np.int64)
        tally.correct[row] += correct[row].sum(0)
        tally.disagreed[row] += (correct[row] != correct[cell.baseline]).sum(0)
        tally.regret[row] += piece.regret.sum(0, np.float64)
        tally.reported[row] += piece.pcs.sum(0, np.float64) if settings.reported else 0
        tally.replications[row] += piece.replications.sum(0, np.int64)
        tally.stopped[row] += stopped.sum(0)
        tally.stopped_correct[row] += (stopped & correct[row]).sum(0)
        tally.shares[row] += piece.shares.sum()
        tally.done[row] += len(piece.regret)


def raise_if_failed(outcomes: Outcomes, cell: Cell) -> None:
    for failure in np.flatnonzero(outcomes.status)[:1]:
        failed = outcomes.status.flat[failure], outcomes.failed_index.flat[failure]
        raise_for(*failed, cell.problem.designs, cell.policy)


def _in_python(study: Study, cell: Cell, first: int) -> Blocks:
    """Blocks of one macro-replication, for a simulator that JAX cannot run."""
    problem = cell.problem
    settings = study.settings
    stopping = settings.confidence, settings.tolerance, settings.common_random_numbers
    rules = rules_for(problem, cell.policy, settings.confirm, *stopping)
    empty = Record.empty(problem, settings.tolerance, settings.seed, rules.numbers_runs)
    start = Assessment(rules, empty)
    cost = replication_cost(problem, rules.policy.uses_gradients)
    for number in range(first, settings.macro_reps):
        source = PythonSource(problem, rules, (settings.seed, number), study.executor)
        endings = play_to_each(problem, source, start, settings.budgets)
        rows: list[tuple] = []
        records = []
        shares = np.zeros(1, object)
        shares[0] = np.zeros((len(settings.budgets), problem.grid.size))
        for budget, (end, stopped_by) in zip(settings.budgets, endings, strict=True):
            found = end.estimate
            record = end.record
            regret = regret_of_design(problem, found.best, settings.tolerance)
            if problem.goal is not None:
                regret = np.array(_regret(problem, found.best, found.selected, settings.tolerance))
            left = affordable(budget, cost, record.spent)
            early = stopped_by == "confidence" and left > 0
            shares[0][len(rows)] = record.table.count / record.replications
            if study.record is not None:
                records.append(study.record(_as_rollout(end, regret)))
            paid = record.paid_gradients
            rows.append((regret, found.pcs, record.replications, 0, -1, paid, early))
        for doubt in source.doubts if number == first else ():
            warnings.warn(doubt, SelectionWarning, stacklevel=2)
        columns = (np.array([column]) for column in zip(*rows, strict=True))
        kept = jax.tree.map(lambda *leaves: np.array([leaves]), *records) if records else None
        yield Outcomes(*columns)._replace(records=kept, shares=shares)


def _as_rollout(end: Assessment, regret: Any) -> Rollout:
    """What a rollout would have given, so that one `record` serves every kind of simulator."""
    found = end.estimate
    state = end.record.scaled.state
    sign = -1.0 if end.record.problem.maximize else 1.0
    table = state.grid.by_rank(end.record.table).rescaled(0, sign, sign * state.grid.half_width)
    units: Any = {"sign": sign, "unit": 1.0, "tolerance": end.record.tolerance}
    state = dataclasses.replace(state, data=table, **units | {"bounds": end.record.problem.bounds})
    rest: Any = *end.objectives[0], found.fit_p_value, state.status, state.failed_index
    chosen = Recommendation(found.best, found.pcs, *rest, selected=found.selected)  # type: ignore[misc]
    return Rollout(state, chosen, regret, end.review.confirmed, np.bool_(end.gradients_refuted))  # type: ignore[arg-type]
