"""The lines of a run log, written and read. docs/formats.md gives the format."""

import csv
import io
import json
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ocbag_jax._src.designs.listing import (
    Designs,
    are_numbers,
    checked_designs,
    coordinates_of,
    variables_of,
    varying_columns,
)
from ocbag_jax._src.display.text_tables import spreadsheet_safe
from ocbag_jax._src.problems.problem import Problem
from ocbag_jax._src.selection.log.runs import Run, has_gradient
from ocbag_jax._src.storage.log_mark import LOG_MARK, LOG_VERSION
from ocbag_jax._src.storage.versions import refuse_if_newer

RESAVED = "another program has saved it in its own way"
_OUTPUT = "output_"
# What version 1 did not store, because it had no such thing.
_ABSENT_FROM_VERSION_1 = {"objective": None, "common_random_numbers": False}


def header_of(problem: Problem, seed: int, common_random_numbers: bool) -> dict:
    """What a log must match to be resumed."""
    differences = getattr(problem.simulator, "differences", None)
    steps = None if differences is None else differences.steps
    header = {
        "simulator": problem.simulator.identity().name,
        "seed": seed,
        "maximize": problem.maximize,
        "designs": problem.designs.tolist(),
        "steps": steps
        if steps is None
        else (steps[:, 0] if are_numbers(problem.designs) else steps).tolist(),
        "objective": problem.objective,
        "common_random_numbers": common_random_numbers,
    }
    return json.loads(json.dumps(header, default=str))


def header_line(header: dict, problem: Problem) -> bytes:
    bounds = [
        [None if np.isinf(b) else b for b in row]
        for row in np.asarray(problem.bounds).tolist() or ()
    ]
    further = {
        "gradient_cost": float(np.asarray(problem.gradient_cost)),
        "constraints": dict(zip(problem.constrained, bounds, strict=True)),
        "details": dict(problem.simulator.identity().details),
    }
    return f"{LOG_MARK}{json.dumps({'version': LOG_VERSION} | header | further)}\n".encode()


class Columns(NamedTuple):
    """The columns of the rows that follow a columns line."""

    designs: Designs
    width: int  # of the gradient
    version: int
    outputs: tuple[str, ...] = ()

    @staticmethod
    def of(designs: Designs, version: int = LOG_VERSION) -> "Columns":
        return Columns(designs, len(varying_columns(designs)[0]), version)

    def names(self) -> list[str]:
        variables = [variable.name for variable in variables_of(self.designs)]
        slopes = [f"gradient_{variables[n]}" for n in varying_columns(self.designs)[0]]
        first = ["batch", "design", "replication", *map(spreadsheet_safe, variables), "value"]
        first += ["gradient"] if are_numbers(self.designs) else slopes
        if self.version == 1:
            return first
        return [*first, *(_OUTPUT + name for name in self.outputs), "gradient_paid", "failure"]

    def holds(self, run: Run) -> bool:
        return run.outputs.keys() <= set(self.outputs) and not (run.failure and self.version == 1)

    def row(self, run: Run) -> bytes:
        numbers = (
            run.value,
            *run.gradient,
            *(run.outputs.get(name, math.nan) for name in self.outputs),
        )
        cells = [
            *run[:3],
            *self._design_cells(run.design),
            *("" if math.isnan(n) else repr(n) for n in numbers),
        ]
        return line_of(
            cells if self.version == 1 else [*cells, int(run.gradient_paid), run.failure[:200]]
        )

    def parse(self, cells: list[str]) -> Run | None:
        """None for a damaged row."""
        try:
            *cells, paid, failure = [*cells, "", ""] if self.version == 1 else cells
            batch, design, replication = map(int, cells[:3])
            expected = self._design_cells(design)
            shown, numbers = cells[3 : 3 + len(expected)], cells[3 + len(expected) :]
            value, *others = (float(cell) if cell else math.nan for cell in numbers)
            pairs = zip(shown, expected, strict=True)
            placed = all(isinstance(x, str) or float(cell) == x for cell, x in pairs)
            outputs = dict(zip(self.outputs, others[self.width :], strict=True))
        except (IndexError, ValueError):
            return None
        gradient = tuple(others[: self.width])
        finite = all(not cell or math.isfinite(float(cell)) for cell in numbers)
        whole = (
            len(gradient) == self.width
            and math.isnan(value) == bool(failure)
            and paid in ("", "0", "1")
        )
        plain = "_" not in "".join([*cells[:3], *numbers]) and min(batch, design, replication) >= 0
        if not (placed and finite and whole and plain):
            return None
        outputs = {name: output for name, output in outputs.items() if not math.isnan(output)}
        gradient_paid = paid == "1" if paid else has_gradient(gradient)
        return Run(batch, design, replication, value, gradient, outputs, gradient_paid, failure)

    def _design_cells(self, index: int) -> list[object]:
        pairs = zip(variables_of(self.designs), coordinates_of(self.designs)[index], strict=True)
        return [
            spreadsheet_safe(str(v.value(x))) if v.kind == "category" else v.value(x)
            for v, x in pairs
        ]


def line_of(cells: Sequence[object]) -> bytes:
    """One line, whatever the cells hold."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(
        " ".join(str(cell).splitlines()) for cell in cells
    )
    return text.getvalue().encode(errors="replace")


class Contents(NamedTuple):
    header: dict
    runs: list[Run]
    columns: Columns  # the last in force
    torn: bytes  # a last line that has no end


def read_header(path: object, line: bytes, number: int = 1) -> dict:
    try:
        if not line.startswith(LOG_MARK.encode()):
            raise ValueError
        header = dict(json.loads(line[len(LOG_MARK) :]))
        header["details"] = dict(header.get("details", {}))
    except (TypeError, ValueError):
        raise ValueError(
            f"{path} is not an ocbag run log, or {RESAVED}: name a new file, or an unchanged log"
        ) from None
    refuse_if_newer(path, header.get("version"), LOG_VERSION)
    if header.get("version") not in (1, LOG_VERSION):
        raise ValueError(
            f"{path}, line {number} is damaged: its version is {header.get('version')!r}"
        )
    return _ABSENT_FROM_VERSION_1 | header


def split_lines(content: bytes) -> tuple[list[bytes], bytes]:
    """The whole lines, and what follows the last of them."""
    *lines, torn = content.removeprefix(b"\xef\xbb\xbf").split(b"\n")
    return [line.rstrip(b"\r") for line in lines] or [b""], torn


def read_log(path: object, content: bytes, designs: Designs | None = None) -> Contents:
    """`designs` are by default those of the log's own first line."""
    lines, torn = split_lines(content)
    header = read_header(path, lines[0])
    designs = checked_designs(header.get("designs")) if designs is None else designs
    runs: dict[tuple[int, int], Run] = {}
    columns = Columns.of(designs, header["version"])
    for number, line, cells in _rows(lines):
        if line.startswith(LOG_MARK.encode()):  # where a log of version 1 goes on in version 2
            read_header(path, line, number)
        elif number == 2 or cells[0] == "batch":
            columns = _columns_of(path, number, cells, columns)
        elif (run := columns.parse(cells)) is None or run[1:3] in runs:
            fault = "is damaged" if run is None else "repeats a replication"
            raise ValueError(f"{path}, line {number} {fault}: {line[:80]!r}. Delete that line")
        else:
            runs[run[1:3]] = run
    return Contents(header, list(runs.values()), columns, torn)


def _rows(lines: list[bytes]) -> Iterator[tuple[int, bytes, list[str]]]:
    for number, line in enumerate(lines[1:], start=2):
        if line.strip():
            text = line.decode(errors="replace")
            simple = '"' not in text or text.startswith(LOG_MARK)
            yield number, line, text.split(",") if simple else next(csv.reader([text]))


def _columns_of(path: object, number: int, cells: list[str], before: Columns) -> Columns:
    first = before._replace(version=1)
    outputs = tuple(name.removeprefix(_OUTPUT) for name in cells[len(first.names()) : -2])
    for columns in (
        first._replace(outputs=()),
        before._replace(version=LOG_VERSION, outputs=outputs),
    ):
        if line_of(cells) == line_of(columns.names()):
            return columns
    expected = ",".join(first.names())
    raise ValueError(f"{path}, line {number} does not begin {expected}: perhaps {RESAVED}")
