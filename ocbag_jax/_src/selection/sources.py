"""Where the replications of a single selection come from: JAX, or Python, or a log."""

import collections
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple, Protocol, cast

import jax
import numpy as np

from ocbag_jax._src.loop.rollout import begin
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import Status
from ocbag_jax._src.problems.problem import Problem
from ocbag_jax._src.problems.python_simulator import Job, PythonSimulator
from ocbag_jax._src.samples.plan import Plan
from ocbag_jax._src.samples.summary import Summary
from ocbag_jax._src.samples.variates import Stream, seed_key
from ocbag_jax._src.selection.record import Record
from ocbag_jax._src.selection.status_errors import raise_for
from ocbag_jax._src.selection.workers import run_jobs

Advance = Callable[[int], None]  # told of each further replication made


class Run(NamedTuple):
    """One finished replication."""

    batch: int
    design: int
    replication: int  # its number at that design, which with the seed names its stream
    value: float
    gradient: float  # NaN when there is none


class Log(Protocol):
    runs: Sequence[Run]

    def append(self, run: Run) -> None: ...


class Source(Protocol):
    @property
    def waiting(self) -> tuple[int, int]:
        """The logged replications that no record has taken in, and how many have a gradient."""

    def play(self, record: Record, batch: int, counts: np.ndarray, gradients: bool) -> Record:
        """`record`, with `counts` more replications at each design."""


class JaxSource:
    """Whole batches from a problem that JAX simulates."""

    waiting = 0, 0

    def __init__(self, problem: Problem, policy: Policy, seed: int, advance: Advance) -> None:
        self.offset, self.policy = float(np.asarray(problem.offset)), policy
        self.instance, self.stream = _instance(problem, seed_key(seed))
        self.gradients, self.advance = policy.uses_gradients and problem.has_gradients, advance

    def play(self, record: Record, batch: int, counts: np.ndarray, gradients: bool) -> Record:
        drawn = self.draw(Plan(np.arange(len(counts), dtype=np.int32), counts), batch, True)  # type: ignore[arg-type]
        drawn = drawn.keeping_gradients(gradients)
        for index in np.flatnonzero(~np.isfinite(drawn.checksum()))[:1]:
            raise_for(Status.NOT_FINITE, index, record.designs, self.policy)
        self.advance(int(counts.sum()))
        return record.with_summary(drawn)

    def draw(self, plan: Plan, step: int, alone: bool) -> Summary:
        drawn = _draw(self.instance, plan, self.stream, np.uint32(step), self.gradients, alone)
        wide = jax.tree.map(
            lambda x: x.astype(np.float64) if x.dtype.kind == "f" else x, jax.device_get(drawn)
        )
        return jax.tree.map(
            lambda x: np.where(wide.count > 0, x, 0), wide.rescaled(-self.offset, 1, 1)
        )

    def one_at_a_time(self, problem: Problem) -> Problem:
        """The same problem as a Python function, so that each replication can be logged."""
        indices = {float(x): index for index, x in enumerate(np.asarray(problem.designs))}

        def simulate(x: float, rng: np.random.Generator) -> tuple[float, float]:
            plan: Any = np.array([indices[x]], np.int32), np.ones(1, np.int32)
            words = rng.integers(2**32, size=2, dtype=np.uint32)
            self.stream = Stream(*words, np.uint32(0))  # type: ignore[call-arg, arg-type]
            drawn = self.draw(Plan(*plan), 0, False)
            return float(drawn.value_mean[0]), float(drawn.gradient_mean[0])

        identity = problem.simulator.identity()
        simulator = PythonSimulator(np.asarray(problem.designs), simulate, identity, steps=None)
        return dataclasses.replace(problem, simulator=simulator)


@jax.jit
def _instance(problem: Problem, key: jax.Array) -> tuple[Problem, Stream]:
    instance, _, stream = begin(problem, key, 0.0)
    return instance, stream


@functools.partial(jax.jit, static_argnums=(4, 5))
def _draw(
    problem: Problem, plan: Plan, stream: Stream, step: Any, gradients: bool, alone: bool
) -> Summary:
    return problem.simulator.draw(plan, stream.at(step), gradients, alone)


class PythonSource:
    """One replication at a time, each from a stream of its own. Logged ones are not run again."""

    def __init__(
        self,
        problem: Problem,
        policy: Policy,
        entropy: tuple[int, ...],
        executor: Executor | None,
        log: Log | None = None,
        advance: Advance = lambda _: None,
    ) -> None:
        self.simulator = cast(PythonSimulator, problem.simulator)
        self.entropy, self.executor, self.log = entropy, executor, log
        self.reads_gradients = policy.uses_gradients and problem.has_gradients
        self.advance = advance
        self.logged: dict[int, list[Run]] = collections.defaultdict(list)
        for run in log.runs if log else ():
            self.logged[run.batch].append(run)
        self.taken = {(run.design, run.replication) for run in (log.runs if log else ())}

    def replay(self, record: Record) -> tuple[Record, int]:
        """Take in every logged batch but the last, which may be unfinished, and give its number."""
        *finished, last = sorted(self.logged) or [0]
        for batch in finished:
            record = self._with(record, self.logged.pop(batch))
        return record, last

    @property
    def waiting(self) -> tuple[int, int]:
        runs = [run for batch in self.logged.values() for run in batch]
        return len(runs), sum(not np.isnan(run.gradient) for run in runs)

    def play(self, record: Record, batch: int, counts: np.ndarray, gradients: bool) -> Record:
        runs, lock = self.logged.pop(batch, []), threading.Lock()
        done = np.bincount([run.design for run in runs], minlength=len(counts))
        # A log may come from another policy or budget, whose last batch was planned otherwise.
        missing = np.repeat(np.arange(len(counts)), np.maximum(counts - done, 0))
        missing = missing[: max(counts.sum() - len(runs), 0)]

        def finished(label: tuple[int, int], value: float, gradient: float) -> None:
            with lock:
                runs.append(Run(batch, *label, value, gradient))
                if self.log:
                    self.log.append(runs[-1])
                self.advance(1)

        run_jobs(self._jobs(record, missing, gradients), self.executor, finished)
        return self._with(record, runs)

    def _jobs(
        self, record: Record, designs: np.ndarray, gradients: bool
    ) -> Iterator[tuple[tuple[int, int], Job]]:
        numbers = np.array(record.table.count)
        for design in designs.tolist():
            while (design, int(numbers[design])) in self.taken:
                numbers[design] += 1
            label = design, int(numbers[design])
            numbers[design] += 1
            if self.log:
                self.taken.add(label)
            yield label, self.simulator.job(design, (*self.entropy, *label), gradients)

    def _with(self, record: Record, runs: list[Run]) -> Record:
        # Sorted, so that the sums do not depend on which worker finished first.
        rows = np.array(sorted(runs), np.float64).reshape(-1, len(Run._fields))
        record = record.with_runs(rows[:, 1].astype(np.int64), rows[:, 3], rows[:, 4])
        # Logged gradients stay paid for, even when this policy ignores them.
        return record if self.reads_gradients else record.values_only()
