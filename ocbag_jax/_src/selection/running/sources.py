"""Where the replications of a single selection come from: JAX, or Python, or a log."""

import collections
import dataclasses
import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, Protocol, cast

import numpy as np

from ocbag_jax._src.base.arrays import turns_in
from ocbag_jax._src.base.checks import SimulationError
from ocbag_jax._src.designs.listing import label
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.problems import python_simulator
from ocbag_jax._src.problems.outputs import NOT_A_GRADIENT
from ocbag_jax._src.problems.problem import Problem
from ocbag_jax._src.problems.python_simulator import FailedRun, Job, Outcome, PythonSimulator
from ocbag_jax._src.selection.assessment import Rules
from ocbag_jax._src.selection.log.log_format import Run, has_gradient
from ocbag_jax._src.selection.log.run_log import RunLog
from ocbag_jax._src.selection.record import Record
from ocbag_jax._src.selection.running.remote import CopyWatch
from ocbag_jax._src.selection.running.workers import Deadline, run_jobs

# This many failures in a row, of designs not known to fail, mean that the simulator is broken.
MOST_IN_A_ROW = 25
# A design is given up once its failures, with no success, are this unlikely at the others' rate.
_UNLIKELY = 1e-4
# A vectorised batch is split into about this many calls, for workers to share, within these sizes.
_CALLS = 8
_CALL_SIZES = 64, 100_000
Advance = Callable[[int], None]  # told of each further replication made


def can_be_skipped(error: BaseException) -> bool:
    """A failure of one replication, as against a fault that every other would meet too."""
    notes = getattr(error, "__notes__", ())
    by_simulator = any(note.startswith(python_simulator.RAISED_BY_SIMULATOR) for note in notes)
    dead_worker = type(error).__name__ == "KilledWorker"  # Dask's
    by_simulator &= isinstance(error, Exception)
    return isinstance(error, FailedRun) or dead_worker or by_simulator


def with_failures(
    record: Record, designs: Sequence[int], counted: np.ndarray, pseudo_observations: int
) -> Record:
    """Add failures at these designs, and give up those that have never done anything else.

    Args:
        record: With the batch's successes already in it.
        designs: One entry for each failure.
        counted: Each design's failures since the simulator first gave a value anywhere.
        pseudo_observations: The runs that the policy wants at a design before it leaves it alone.
    """
    added = np.bincount(np.array(designs, int), minlength=record.grid.size)
    failures = record.failures + added.astype(np.int32)
    works = record.table.count > 0
    rate = (counted[works].sum() + 1) / (counted[works].sum() + record.replications + 2)
    hopeless = ~works & (counted >= max(math.log(_UNLIKELY) / math.log(rate), 3))
    given_up = np.asarray(pseudo_observations * hopeless)
    return dataclasses.replace(record, failures=failures, pseudo_observations=given_up)


def runs_elsewhere(record: Record, most: int) -> np.ndarray:
    """While nothing has worked: a run at each of a few designs that have failed least."""
    turn = np.asarray(record.grid.in_callers_order(record.grid.spread_rank))
    chosen = np.lexsort((turn, record.failures))[: min(most, 5)]
    return np.bincount(chosen, minlength=record.grid.size)


def check_can_avoid(policy: Policy, record: Record) -> None:
    named = policy.as_named
    if named.needs_every_design:
        design = int(np.argmax(record.pseudo_observations))
        raise SimulationError(
            f"every replication at design {label(record.designs, design)} (index {design}) has "
            f"failed, and {type(named).__name__} cannot do without it. Leave that design out, or "
            "go on with the default policy"
        )


class Source(Protocol):
    deadline: Deadline

    @property
    def waiting(self) -> Sequence[Run]:
        """The logged replications that no record has taken in yet."""

    @property
    def doubts(self) -> Sequence[str]:
        """Reasons to doubt the replications made so far."""

    def play(self, record: Record, batch: int, counts: np.ndarray, gradients: bool) -> Record:
        """`record`, with `counts` more replications at each design, or as many as time allows."""

    def so_far(self) -> Record | None:
        """The latest record, with the replications of an unfinished batch. None before any."""

    def give_up(self) -> None:
        """Raise the cause, when no replication has given a value."""


@dataclasses.dataclass
class PythonSource:
    """One call at a time, each from a stream of its own. Logged ones are not run again."""

    problem: Problem
    rules: Rules
    entropy: tuple[int, ...]  # the seed, and in a study the number of the macro-replication
    executor: Executor | None
    log: RunLog | None = None
    skip_failures: bool = False
    advance: Advance = lambda _: None
    deadline: Deadline = Deadline()  # noqa: RUF009

    def __post_init__(self) -> None:
        self._simulator = cast(PythonSimulator, self.problem.simulator)
        self._logged: dict[int, list[Run]] = collections.defaultdict(list)
        for run in self.log.runs if self.log else ():
            self._logged[run.batch].append(run)
        self._taken = {(run.design, run.replication) for run in self.waiting}
        self._counted_failures = np.zeros(self.problem.grid.size, np.int64)
        self._failures_in_a_row = 0
        self._dropped_second = False
        self._latest_error = cast(Exception | None, None)
        self._copies = CopyWatch(self._simulator.simulate)
        self._latest: tuple[Record, list[Run]] | None = None  # and the runs that it lacks

    @property
    def waiting(self) -> Sequence[Run]:
        return [run for batch in self._logged.values() for run in batch]

    @property
    def doubts(self) -> Sequence[str]:
        dropped = f"The second number that simulate returns is not used. {NOT_A_GRADIENT}"
        return self._copies.doubts + [dropped] * self._dropped_second

    def replay(self, record: Record) -> tuple[Record, int]:
        """Take in every logged batch but the last, which may be unfinished, and give its number."""
        *finished, last = sorted(self._logged) or [0]
        for batch in finished:
            record = self._with(record, self._logged.pop(batch))
        self._latest = record, list(self.waiting)
        return record, last

    def play(self, record: Record, batch: int, counts: np.ndarray, gradients: bool) -> Record:
        runs = self._logged.pop(batch, [])
        lock = threading.Lock()
        done = np.bincount([run.design for run in runs], minlength=len(counts))
        # A log may come from another policy or budget, whose last batch was planned otherwise.
        missing = np.repeat(np.arange(len(counts)), np.maximum(counts - done, 0))
        missing = missing[: max(counts.sum() - len(runs), 0)]
        self._latest = record, runs
        if math.isfinite(self.deadline.at):  # so that a batch that is cut short is still spread
            missing = missing[np.argsort(turns_in(missing) / counts[missing], kind="stable")]

        def finished(job: Job, outcome: Outcome | Exception) -> None:
            with lock:
                for run in self._runs_of(batch, job, outcome, record):
                    runs.append(run)
                    if self.log:
                        self.log.append(run)
                self.advance(job.size or 1)
                if self._failures_in_a_row >= MOST_IN_A_ROW:
                    self.give_up()

        most = int(np.clip(-(-counts.sum() // _CALLS), *_CALL_SIZES))
        jobs = self._jobs(record, missing, gradients, most)
        run_jobs(jobs, self.executor, finished, self._copies.see, self.deadline)
        self._latest = self._with(record, runs), []
        return self._latest[0]

    def so_far(self) -> Record | None:
        return self._latest and self._with(self._latest[0], list(self._latest[1]))

    def give_up(self) -> None:
        if self._latest_error is None and self.deadline.has_passed:
            raise self.deadline.missed()
        error = self._latest_error or SimulationError("every logged replication failed")
        error.add_note(
            f"The run stops because the last {self._failures_in_a_row} replications all failed."
        )
        raise error

    def _runs_of(
        self, batch: int, job: Job, outcome: Outcome | Exception, record: Record
    ) -> Iterator[Run]:
        """The replications that gave a value come first, so that they are kept if others raise."""
        numbers: Any = job.replication + np.arange(job.size or 1)
        if isinstance(outcome, Exception):
            # A new design that fails is no sign that the simulator has broken.
            has_worked = record.table.count[job.design] > 0
            self._failures_in_a_row += bool(has_worked or not record.replications)
        else:
            self._dropped_second |= outcome.dropped_second
            outputs = self.log.named_as_logged(outcome.outputs) if self.log else outcome.outputs
            found = outcome.value, outcome.gradient, outputs, has_gradient(outcome.gradient)
            run = Run(batch, job.design, job.replication, *found)
            failed = np.isnan(outcome.value)
            self._failures_in_a_row = (self._failures_in_a_row + 1) * bool(failed.all())
            if not job.size:
                yield run
            elif not failed.all():
                each_paid = np.broadcast_to(run.gradient_paid, job.size)
                yield run._replace(replication=numbers, gradient_paid=each_paid).rows(~failed)
            if not failed.any():
                return
            numbers = numbers[failed]
            where = job._replace(replication=numbers[0]).where
            outcome = FailedRun(f"simulate returned a number that is missing or not finite{where}")
        if not can_be_skipped(outcome):
            raise outcome
        if not self.skip_failures:
            outcome.add_note(
                'To log such a replication and go on without it, give on_failure="skip" (or '
                "--on-failure skip)."
            )
            raise outcome
        self._latest_error = outcome
        missing = (math.nan,) * len(job.reader.sloped)
        paid = job.gradients and (job.stencils is not None or record.has_gradients)
        cause = f"{type(outcome).__name__}: {outcome}"
        for number in numbers.tolist():
            yield Run(batch, job.design, number, math.nan, missing, {}, paid, cause)

    def _jobs(self, record: Record, designs: np.ndarray, sloped: bool, most: int) -> Iterator[Job]:
        """A vectorised call makes up to `most` replications, with consecutive numbers."""
        numbers = np.array(record.table.count + record.failures).tolist()
        calls: Iterable[tuple[int, int]] = zip(designs.tolist(), itertools.repeat(1))
        if self._simulator.vectorized:
            calls = enumerate(np.bincount(designs).tolist())
        for design, left in calls:
            while left:
                while (design, numbers[design]) in self._taken:
                    numbers[design] += 1
                number = numbers[design]
                count = min(left, most)
                if self.log:
                    wanted = zip(itertools.repeat(design), range(number, number + count))
                    free = list(itertools.takewhile(lambda run: run not in self._taken, wanted))
                    self._taken.update(free)
                    count = len(free)
                numbers[design] += count
                left -= count
                own = self.log.number_of(design) if self.log else design
                path = (number,) if self.rules.common_random_numbers else (own, number)
                entropy = *self.entropy, *path, *[count] * self._simulator.vectorized
                yield self._simulator.job(design, number, entropy, sloped, count)

    def _with(self, record: Record, runs: list[Run]) -> Record:
        made = [run for run in runs if not run.failure]

        def joined(columns: Iterable[Any], kind: type = float) -> np.ndarray:
            return np.hstack([np.zeros(0, kind), *columns])

        sizes = [np.size(run.value) for run in made]
        index = np.repeat(joined((run.design for run in made), int), sizes)
        numbers: Any = joined((run.replication for run in made), int)
        # Sorted, so that the sums do not depend on which worker finished first.
        order = np.lexsort((numbers, index))
        index = index[order]
        numbers = numbers[order]
        if not self.rules.common_random_numbers:  # any pairing will do, so leave no gaps
            numbers = record.table.count[index] + turns_in(index)
        gradients = np.full((len(index), len(self._simulator.reader.sloped)), np.nan)
        # Logged ones stay paid for, even if this policy ignores them.
        if self.rules.policy.uses_gradients and self.problem.has_gradients:
            for place, column in enumerate(gradients.T):
                column[:] = joined(run.gradient[place] for run in made)[order]
        outputs = {
            name: joined(run.outputs.get(name, run.value * np.nan) for run in made)[order]
            for name in dict.fromkeys(name for run in made for name in run.outputs)
        }
        values = joined(run.value for run in made)[order]
        paid = int(joined(run.gradient_paid for run in runs).sum())
        record = record.with_runs(index, values, gradients, outputs, numbers, paid)
        failed = [run.design for run in runs if run.failure]
        if record.replications:
            # One fault fails a whole vectorised call, so those count once in a batch.
            counted = list(set(failed)) if self._simulator.vectorized else failed
            np.add.at(self._counted_failures, counted, 1)
        if not failed and not record.failures.any():
            return record
        in_order = sorted(runs, key=lambda run: run.failure)  # and not as the workers finished
        errors = {run.design: run.failure for run in in_order if run.failure}
        record = dataclasses.replace(record, errors={**record.errors, **errors})
        pseudo_observations = max(self.rules.policy.as_named.initial, 2)
        return with_failures(record, failed, self._counted_failures, pseudo_observations)
