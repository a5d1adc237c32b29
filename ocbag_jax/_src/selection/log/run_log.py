"""The run log: one line for each finished replication, from which a selection resumes."""

import contextlib
import json
import math
import os
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ocbag_jax._src.base.errors import SelectionWarning
from ocbag_jax._src.designs.listing import Designs, stored_designs, varying_columns
from ocbag_jax._src.problems.problem import Problem
from ocbag_jax._src.selection.log.log_format import (
    Columns,
    Contents,
    header_line,
    header_of,
    line_of,
    one_line,
    read_header,
    read_log,
    split_lines,
)
from ocbag_jax._src.selection.log.runs import Run, cost_of
from ocbag_jax._src.storage.differences import contrast
from ocbag_jax._src.storage.locking import try_lock
from ocbag_jax._src.storage.log_mark import LOG_VERSION

_SYNC_SECONDS = 1.0
PathLike = str | os.PathLike[str]


class RunLog:
    def __init__(
        self,
        file: BinaryIO,
        first_line: bytes,
        found: Contents,
        doubts: Sequence[str],
        designs: Designs,
    ) -> None:
        # A log that holds named designs as numbers has gradient columns for them too.
        self._given, self._logged = (
            tuple(varying_columns(d)[0]) for d in (designs, found.columns.designs)
        )
        self.runs = [_with_slopes(run, self._logged, self._given) for run in found.runs]
        self.doubts = doubts
        self._file, self._first_line, self._columns = file, first_line, found.columns
        self._synced, self._failure = -math.inf, ""

    def append(self, run: Run) -> None:
        if self._failure:  # a line after a torn one would damage the log
            raise OSError(self._failure)
        opening = b""
        if not self._columns.holds(run):
            opening = self._first_line if self._columns.version < LOG_VERSION else b""
            outputs = tuple(dict.fromkeys([*self._columns.outputs, *run.outputs]))
            self._columns = self._columns._replace(version=LOG_VERSION, outputs=outputs)
            opening += line_of(self._columns.names())
        try:
            _write(
                self._file,
                opening + self._columns.row(_with_slopes(run, self._given, self._logged)),
            )
            # The write alone survives the death of the process. A sync is for that of the machine.
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            self._failure = (
                f"cannot write replication {run.replication} of design {run.design} "
                f"to {self._file.name}: {error.strerror or error}"
            )
            raise OSError(error.errno, self._failure) from None

    def named_as_logged(self, outputs: Mapping[str, float]) -> Mapping[str, float]:
        """A log may hold, as one line, the name of an output that has a line break."""

        def logged(name: str) -> str:
            known, flat = self._columns.outputs, one_line(name)
            return flat if name not in known and flat in known and flat not in outputs else name

        return {logged(name): output for name, output in outputs.items()}


def _with_slopes(run: Run, held: tuple[int, ...], wanted: tuple[int, ...]) -> Run:
    """The run with a gradient in the `wanted` variables, from one in those `held`."""
    if held == wanted:
        return run
    slopes = dict(zip(held, run.gradient, strict=True))
    return run._replace(gradient=tuple(slopes.get(n, math.nan) for n in wanted))


def logged_seed(path: PathLike) -> int | None:
    """For `seed=None`, which goes on with the seed that a log began with."""
    with contextlib.suppress(OSError, ValueError), Path(path).open("rb") as file:
        return read_header(path, split_lines(file.readline())[0][0]).get("seed")
    return None


@contextlib.contextmanager
def open_log(
    path: PathLike, problem: Problem, seed: int, budget: int, common_random_numbers: bool = False
) -> Iterator[RunLog]:
    """Start or resume a log. A file that is refused is left as it is."""
    header, columns = header_of(problem, seed, common_random_numbers), Columns.of(problem.designs)
    first_line = header_line(header, problem)
    opening = first_line + line_of(columns.names())
    with Path(path).open("a+b", buffering=0) as file:
        if not try_lock(file):
            raise ValueError(f"{path} is being written by another run: wait, or use another log")
        file.seek(0)
        content = file.readall()
        if len(content) < len(opening) and opening.startswith(content):
            _write(file, opening[len(content) :])
            found, doubts = Contents(header, [], columns, b""), []
        else:
            stored = read_header(path, split_lines(content)[0][0])
            numbered = []
            if stored.get("designs") == _designs_as_printed(problem):
                numbered = _numbers_for_names(path, stored["designs"], header["designs"])
                stored["designs"] = header["designs"]
                if numbered:
                    stored["steps"] = header["steps"]
            _check_header(path, stored, header)
            found = read_log(path, content, None if numbered else problem.designs)
            doubts = numbered + _check_runs(path, found, problem, budget)
            if found.torn:
                message = (
                    f"{path} ends in the torn line {found.torn[:80]!r}; "
                    "it is dropped and run again."
                )
                warnings.warn(message, SelectionWarning, stacklevel=5)
                file.truncate(len(content) - len(found.torn))
            if content.count(b"\n") == 1:  # it ended before its columns were written
                _write(file, line_of(found.columns.names()))
        try:
            yield RunLog(file, first_line, found, doubts, problem.designs)
        finally:
            with contextlib.suppress(OSError):  # a failed write has already said so
                os.fsync(file.fileno())


def _write(file: BinaryIO, data: bytes) -> None:
    while data:
        data = data[file.write(data) :]


def _designs_as_printed(problem: Problem) -> object:
    """The other form in which a log may hold objects: each as `str` gives it."""
    try:
        return json.loads(json.dumps(problem.designs.tolist(), default=str))
    except (TypeError, ValueError):  # an object that JSON takes apart, and cannot hold
        return stored_designs(problem.designs)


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


def _check_header(path: PathLike, stored: dict, expected: dict) -> None:
    for name, value in expected.items():
        if stored.get(name) != value:
            rename = f", or pass name={stored.get(name)!r} if it is the same" * (
                name == "simulator"
            )
            raise ValueError(
                f"{path} is the log of another problem: it has {name} "
                f"{contrast(stored.get(name), value)}. Use another log{rename}"
            )


def _check_runs(path: PathLike, found: Contents, problem: Problem, budget: int) -> list[str]:
    """Raise if the runs cannot be used, and otherwise give any reason to doubt them."""
    cost = cost_of(found.runs, float(np.asarray(problem.gradient_cost)))
    if cost > budget * (1 + 1e-14):
        raise ValueError(
            f"the replications in {path} have already cost {cost:,.10g}, which is more than "
            f"{budget:,}: raise the budget"
        )
    for name in problem.constrained:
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
