"""The run log: one line for each finished replication. docs/formats.md gives the format."""

import contextlib
import json
import math
import os
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ocbag_jax._src.base.errors import SelectionWarning
from ocbag_jax._src.problems.problem import Problem
from ocbag_jax._src.selection.sources import Run
from ocbag_jax._src.storage.differences import contrast
from ocbag_jax._src.storage.locking import try_lock
from ocbag_jax._src.storage.versions import refuse_if_newer

VERSION = 1
MARK = b"# ocbag run log "
COLUMNS = b"batch,design,replication,x,value,gradient"
_SYNC_SECONDS = 1.0
_RESAVED = "another program has saved it in its own way"


class RunLog:
    def __init__(
        self, file: BinaryIO, designs: list[float], runs: Sequence[Run], doubts: Sequence[str]
    ) -> None:
        self.runs, self.doubts = runs, doubts
        self._file, self._designs, self._synced = file, designs, -math.inf

    def append(self, run: Run) -> None:
        gradient = "" if math.isnan(run.gradient) else repr(run.gradient)
        cells = (
            run.batch,
            run.design,
            run.replication,
            self._designs[run.design],
            run.value,
            gradient,
        )
        _write(self._file, ",".join(map(str, cells)).encode() + b"\n")
        # The write alone survives the death of the process. A sync is for that of the machine.
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()


@contextlib.contextmanager
def open_log(
    path: str | os.PathLike[str], problem: Problem, seed: int, budget: int
) -> Iterator[RunLog]:
    """Start or resume a log. A file that is refused is left as it is."""
    steps, identity = getattr(problem.simulator, "steps", None), problem.simulator.identity()
    header: dict[str, Any] = {
        "version": VERSION,
        "simulator": identity.name,
        "seed": seed,
        "maximize": problem.maximize,
        "designs": np.asarray(problem.designs).tolist(),
        "steps": None if steps is None else steps.tolist(),
    }
    first_line = json.dumps(header | {"details": dict(identity.details)}).encode()
    opening = MARK + first_line + b"\n" + COLUMNS + b"\n"
    with Path(path).open("a+b", buffering=0) as file:
        if not try_lock(file):
            raise ValueError(f"{path} is being written by another run: wait, or use another log")
        file.seek(0)
        content = file.readall()
        runs: list[Run] = []
        doubts: list[str] = []
        if len(content) < len(opening) and opening.startswith(content):
            _write(file, opening[len(content) :])
        else:
            *lines, torn = content.removeprefix(b"\xef\xbb\xbf").split(b"\n")
            lines = [line.rstrip(b"\r") for line in lines]
            details = _parse_header(path, lines, header)
            runs = _parse_runs(path, lines, header["designs"])
            if runs and (changes := identity.changes_from(details)):
                doubts.append(
                    f"The simulator has changed since {path} was begun: {changes}. Its "
                    f"{len(runs):,} logged replications count all the same. If the change alters "
                    "the values, the result is wrong: use another log."
                )
            if cost_of(runs, problem) > budget * (1 + 1e-14):
                raise ValueError(
                    f"the replications in {path} have already cost {cost_of(runs, problem):,.10g}, "
                    f"which is more than {budget:,}: raise the budget"
                )
            if torn:
                message = (
                    f"{path} ends in the torn line {torn[:80]!r}; it is dropped and run again."
                )
                warnings.warn(message, SelectionWarning, stacklevel=5)
                file.truncate(len(content) - len(torn))
        try:
            yield RunLog(file, header["designs"], runs, doubts)
        finally:
            os.fsync(file.fileno())


def cost_of(runs: Sequence[Run], problem: Problem) -> float:
    with_gradients = sum(not math.isnan(run.gradient) for run in runs)
    return len(runs) + with_gradients * float(np.asarray(problem.gradient_cost))


def _write(file: BinaryIO, data: bytes) -> None:
    while data:
        data = data[file.write(data) :]


def _parse_header(path: Any, lines: list[bytes], expected: dict[str, Any]) -> dict[str, str]:
    """The simulator's details. All else must be as expected."""
    try:
        if not lines[0].startswith(MARK):
            raise ValueError
        header = dict(json.loads(lines[0][len(MARK) :]))
        details = dict(header.get("details", {}))
    except (IndexError, TypeError, ValueError):
        raise ValueError(
            f"{path} is not an ocbag run log, or {_RESAVED}: name a new file, or an unchanged log"
        ) from None
    refuse_if_newer(path, header.get("version"), VERSION)
    if header.get("version") != VERSION:
        raise ValueError(f"{path}, line 1 is damaged: its version is {header.get('version')!r}")
    for name, value in expected.items():
        if header.get(name) != value:
            rename = f", or pass name={header.get(name)!r} if it is the same" * (
                name == "simulator"
            )
            raise ValueError(
                f"{path} is the log of another problem: it has {name} "
                f"{contrast(header.get(name), value)}. Use another log{rename}"
            )
    return details


def _parse_runs(path: Any, lines: list[bytes], designs: list[float]) -> list[Run]:
    if lines[1:2] != [COLUMNS]:
        raise ValueError(f"{path}, line 2 is not {COLUMNS.decode()}: perhaps {_RESAVED}")
    runs: dict[tuple[int, int], Run] = {}
    for number, line in enumerate(lines[2:], start=3):
        if not line.strip():
            continue
        run = _parse_run(line, designs)
        if run is None or run[1:3] in runs:
            fault = "is damaged" if run is None else "repeats a replication"
            raise ValueError(f"{path}, line {number} {fault}: {line[:80]!r}. Delete that line")
        runs[run[1:3]] = run
    return list(runs.values())


def _parse_run(line: bytes, designs: list[float]) -> Run | None:
    try:
        batch, design, replication, x, value, gradient = line.split(b",")
        run = Run(int(batch), int(design), int(replication), float(value), float(gradient or "nan"))
        placed = min(run[:3]) >= 0 and designs[run.design] == float(x)
    except (IndexError, ValueError):
        return None
    finite = math.isfinite(run.value) and (not gradient or math.isfinite(run.gradient))
    return run if placed and finite and b"_" not in line else None
