"""The run log: one line for each finished replication, from which a selection resumes."""

import contextlib
import json
import math
import os
import time
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ocbag_jax._src.base.checks import SelectionWarning
from ocbag_jax._src.designs.listing import some_of, stored_designs, varying_columns
from ocbag_jax._src.problems.problem import Problem, required_outputs
from ocbag_jax._src.problems.stored import StoredRuns
from ocbag_jax._src.problems.test_function import TabulatedFunction
from ocbag_jax._src.selection.log import log_format
from ocbag_jax._src.selection.log.log_format import Columns, Contents, Run, line_of, with_slopes
from ocbag_jax._src.storage.files import GROWN_VERSION, LOG_VERSION, contrast, try_lock

_SYNC_SECONDS = 1.0
PathLike = str | os.PathLike[str]


class RunLog:
    """It speaks the problem's order of designs. The file keeps its own, with later ones last."""

    def __init__(
        self, file: BinaryIO, found: Contents, problem: Problem, header: dict, order: np.ndarray
    ) -> None:
        """`order` gives the problem's index of each design in the log's order."""
        self._numbers = np.argsort(order).tolist()
        self._columns = found.columns
        # A log that holds named designs as numbers has gradient columns for them too.
        self._given = varying_columns(problem.designs)[0]
        self._logged = varying_columns(found.designs)[0]
        self.runs = [
            with_slopes(run._replace(design=int(order[run.design])), self._logged, self._given)
            for run in found.runs
        ]
        self._grows = len(found.columns.designs) < len(order)
        self.has_grown = self._grows or found.header["version"] == GROWN_VERSION
        version = GROWN_VERSION if self._grows else LOG_VERSION
        self._first_line = log_format.header_line(header, problem, version)
        self._designs = found.designs
        self.added = order[len(found.columns.designs) :]  # the designs that the file does not list
        self._file = file
        self._synced = -math.inf
        self._failure = ""

    def number_of(self, design: int) -> int:
        """The design's number in the log, which names its streams however the list has grown."""
        return self._numbers[design]

    def append(self, run: Run) -> None:
        if self._failure:  # a line after a torn one would damage the log
            raise OSError(self._failure)
        opening = b""
        logged = run._replace(design=self.number_of(run.design))
        if self._grows or not self._columns.holds(run):
            if self._grows or self._columns.version < LOG_VERSION:
                opening = self._first_line
                self._grows = False
            outputs = tuple(dict.fromkeys([*self._columns.outputs, *run.outputs]))
            self._columns = Columns.of(self._designs)._replace(outputs=outputs)
            opening += line_of(self._columns.names())
        rows = map(self._columns.row, with_slopes(logged, self._given, self._logged).singles())
        try:
            _write(self._file, opening + b"".join(rows))
            # The write alone survives the death of the process. A sync is for that of the machine.
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            self._failure = (
                f"cannot write replication {np.min(run.replication)} of design {run.design} "
                f"to {self._file.name}: {error.strerror or error}"
            )
            raise OSError(error.errno, self._failure) from None

    def named_as_logged(self, outputs: Mapping[str, float]) -> Mapping[str, float]:
        """A log may hold, as one line, the name of an output that has a line break."""

        def logged(name: str) -> str:
            known = self._columns.outputs
            flat = log_format.one_line(name)
            return flat if name not in known and flat in known and flat not in outputs else name

        return {logged(name): output for name, output in outputs.items()}


def logged_seed(path: PathLike) -> int | None:
    """For `seed=None`, which goes on with the seed that a log began with."""
    with contextlib.suppress(OSError, ValueError), Path(path).open("rb") as file:
        lines, _ = log_format.split_lines(file.readline())
        return log_format.read_header(path, lines[0]).get("seed")
    return None


@contextlib.contextmanager
def open_log(
    path: PathLike, problem: Problem, seed: int, budget: int, common_random_numbers: bool = False
) -> Iterator[tuple[RunLog, list[str]]]:
    """Start or resume a log, with any doubts of it. A file that is refused is left as it is."""
    header = log_format.header_of(problem, seed, common_random_numbers)
    columns = Columns.of(problem.designs)
    opening = log_format.header_line(header, problem) + line_of(columns.names())
    with Path(path).open("a+b", buffering=0) as file:
        if not try_lock(file):
            raise ValueError(f"{path} is being written by another run: wait, or use another log")
        file.seek(0)
        content = file.readall()
        if len(content) < len(opening) and opening.startswith(content):
            _write(file, opening[len(content) :])
            found = Contents(header | {"version": LOG_VERSION}, [], columns, b"", problem.designs)
            order = np.arange(problem.grid.size)
            doubts: list[str] = []
        else:
            stored = log_format.header_in_force(path, log_format.split_lines(content)[0])
            order, header["designs"], doubts = _match_designs(path, stored, header, problem)
            as_numbers = bool(doubts)
            doubts += _check_header(path, stored, header, problem, as_numbers, order)
            designs = None if as_numbers else some_of(problem.designs, order)
            found = log_format.read_log(path, content, designs)
            doubts += _check_runs(path, found, problem, budget)
            if found.torn:
                torn = found.torn[:80]
                message = f"{path} ends in the torn line {torn!r}; it is dropped and run again."
                warnings.warn(message, SelectionWarning, stacklevel=5)
                file.truncate(len(content) - len(found.torn))
            if content.count(b"\n") == 1:  # it ended before its columns were written
                _write(file, line_of(found.columns.names()))
        try:
            yield RunLog(file, found, problem, _in_order(header, order), order), doubts
        finally:
            with contextlib.suppress(OSError):  # a failed write has already said so
                os.fsync(file.fileno())


def _write(file: BinaryIO, data: bytes) -> None:
    while data:
        data = data[file.write(data) :]


def _match_designs(
    path: PathLike, stored: dict, expected: dict, problem: Problem
) -> tuple[np.ndarray, object, list[str]]:
    """The indices of the logged designs and then of the new, their stored form, and any doubt."""
    logged = stored.get("designs")
    try:  # the other form in which a log may hold objects: each as `str` gives it
        printed = json.loads(json.dumps(problem.designs.tolist(), default=str))
    except (TypeError, ValueError):  # an object that JSON takes apart, and cannot hold
        printed = stored_designs(problem.designs)
    every = np.arange(problem.grid.size)
    if logged == printed:
        return every, printed, _numbers_for_names(path, logged, expected["designs"])  # type: ignore[arg-type]
    if logged == expected["designs"]:
        return every, logged, []
    if isinstance(logged, list) and logged:
        for listed in (expected["designs"], printed):
            if (found := log_format.places_in(listed, logged)) is not None:
                return np.append(found, np.setdiff1d(every, found)), listed, []
    raise ValueError(
        f"{path} is the log of another problem: it has designs "
        f"{contrast(logged, expected['designs'])}. Designs may be added, but none may be left out. "
        "Use another log"
    )


def _in_order(header: dict, order: np.ndarray) -> dict:
    by_design = (name for name in ("designs", "steps") if header[name] is not None)
    return header | {name: [header[name][n] for n in order] for name in by_design}


def _numbers_for_names(path: PathLike, stored: list, expected: list) -> list[str]:
    """True equals 1, as a member of an IntEnum may, but a simulator can tell them apart."""
    rows = [row if isinstance(row, dict) else {"": row} for row in (stored[0], expected[0])]
    for name, value in rows[1].items():
        if isinstance(value, str | bool) and type(rows[0][name]) in (int, float):
            return [
                f"{path} was begun with a simulator that was given the number {rows[0][name]}, and "
                f"not {value}. Its replications count all the same. If the simulator tells the two "
                "apart, the result is wrong: use another log."
            ]
    return []


def _check_header(
    path: PathLike, stored: dict, header: dict, problem: Problem, as_numbers: bool, order: Any
) -> list[str]:
    """Raise if it is another problem's, and otherwise give any reason to doubt that it is not."""
    expected = _in_order(header, order)
    grows = len(stored["designs"]) < problem.grid.size
    is_tabulated = isinstance(problem.simulator, TabulatedFunction | StoredRuns)
    doubts = []
    excused = {"designs"}
    # A design's steps depend on its neighbours, and so may change when designs are added.
    if as_numbers or (grows and (stored.get("steps") is None) == (expected["steps"] is None)):
        excused.add("steps")
    if is_tabulated and (grows or np.any(np.diff(order) < 0)):
        excused.add("simulator")
        doubts.append(
            f"This problem is known only by its values, so nothing shows that {path} is its log "
            "with its designs listed otherwise. If it is not, the result is wrong: use another log."
        )
    for name, value in expected.items():
        if name not in excused and stored.get(name) != value:
            rename = f", or pass name={stored.get(name)!r} if it is the same"
            advice = rename if name == "simulator" else ""
            raise ValueError(
                f"{path} is the log of another problem: it has {name} "
                f"{contrast(stored.get(name), value)}. Use another log{advice}"
            )
    return doubts


def _check_runs(path: PathLike, found: Contents, problem: Problem, budget: int) -> list[str]:
    """Raise if the runs cannot be used, and otherwise give any reason to doubt them."""
    cost = log_format.cost_of(found.runs, float(np.asarray(problem.gradient_cost)))
    if cost > budget * (1 + 1e-14):
        raise ValueError(
            f"the replications in {path} have already cost {cost:,.10g}, which is more than "
            f"{budget:,}: raise the budget"
        )
    for name in required_outputs(problem):
        if any(name not in run.outputs for run in found.runs if not run.failure):
            raise ValueError(
                f"{path} holds replications without the output {name!r}: use another log"
            )
    changes = problem.simulator.identity().changes_from(found.header["details"])
    if not (found.runs and changes):
        return []
    return [
        f"The simulator has changed since {path} was begun: {changes}. Its {len(found.runs):,} "
        "logged replications count all the same. If the change alters the values, the result is "
        "wrong: use another log."
    ]
