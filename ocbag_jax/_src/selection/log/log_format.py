"""The lines of a run log, written and read. docs/formats.md gives the format."""

import contextlib
import csv
import io
import json
import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ocbag_jax._src.base.arrays import take
from ocbag_jax._src.designs import listing
from ocbag_jax._src.designs.labels import name_of
from ocbag_jax._src.designs.listing import Designs
from ocbag_jax._src.display.presenting import spreadsheet_safe
from ocbag_jax._src.problems.problem import Problem, bounds_of
from ocbag_jax._src.storage.files import GROWN_VERSION, LOG_MARK, LOG_VERSION, refuse_if_newer

RESAVED = "another program has saved it in its own way"
_OUTPUT = "output_"
_QUOTED_OUTPUT = "output:"  # and then the name in JSON, where a cell could not hold it as it is
_JSON_STRING = re.compile(r'"(?:[^"\\]|\\.)*"')
# Where a spreadsheet could begin a cell, under any of its separators, and find a formula there.
_FORMULA_IN_JSON = re.compile(r'(?<=[",;| ])[-=+@]')
_FORMULA_IN_CELL = re.compile(r"([;\t] *)(?=[-=+@])")
# What version 1 did not store, because it had no such thing.
_ABSENT_FROM_VERSION_1 = {"objective": None, "common_random_numbers": False}


class Run(NamedTuple):
    """One finished replication. Those of a vectorised call have arrays, until they are logged."""

    batch: int
    design: int
    replication: Any  # its number at that design, which with the seed names its stream
    value: Any  # NaN if it failed
    gradient: tuple[Any, ...]  # NaN for each partial derivative that is missing
    outputs: Mapping[str, Any]
    gradient_paid: Any
    failure: str = ""  # what went wrong, if anything did

    def rows(self, index: np.ndarray) -> "Run":
        return Run(*self[:2], *take(self[2:-1], index), self.failure)  # type: ignore[call-arg]

    def singles(self) -> list["Run"]:
        if not np.ndim(self.value):
            return [self]
        leaves, structure = jax.tree.flatten(self[2:-1])
        rows = zip(*(leaf.tolist() for leaf in leaves), strict=True)
        return [Run(*self[:2], *jax.tree.unflatten(structure, row), self.failure) for row in rows]  # type: ignore[call-arg]


def has_gradient(gradient: Sequence[Any]) -> Any:
    return sum(slope == slope for slope in gradient) > 0


def cost_of(runs: Sequence[Run], gradient_cost: float) -> float:
    return len(runs) + gradient_cost * sum(run.gradient_paid for run in runs)


def header_of(problem: Problem, seed: int, common_random_numbers: bool) -> dict:
    """What a log must match to be resumed."""
    differences = getattr(problem.simulator, "differences", None)
    steps = None if differences is None else differences.steps
    if steps is not None and listing.are_numbers(problem.designs):
        steps = steps[:, 0]
    header = {
        "simulator": problem.simulator.identity().name,
        "seed": seed,
        "maximize": problem.maximize,
        "designs": listing.stored_designs(problem.designs),
        "steps": None if steps is None else steps.tolist(),
        "objective": problem.objective,
        "common_random_numbers": common_random_numbers,
    }
    return json.loads(json.dumps(header, default=str))


def header_line(header: dict, problem: Problem, version: int = LOG_VERSION) -> bytes:
    further = {
        "gradient_cost": float(np.asarray(problem.gradient_cost)),
        "constraints": bounds_of(problem),
        "details": dict(problem.simulator.identity().details),
    }
    if problem.further:
        turned = (np.asarray(problem.scales) < 0).tolist()
        further["further_objectives"] = dict(zip(problem.further, turned, strict=True))
    return f"{LOG_MARK}{_inert_json({'version': version} | header | further)}\n".encode()


def _inert_json(value: object) -> str:
    """JSON in whose strings a spreadsheet finds no formula, wherever it cuts them into cells."""

    def escaped(string: re.Match[str]) -> str:
        return _FORMULA_IN_JSON.sub(lambda sign: f"\\u{ord(sign[0]):04x}", string[0])

    return _JSON_STRING.sub(escaped, json.dumps(value))


def _inert_cell(text: str) -> str:
    """Also for a spreadsheet that cuts at semicolons or tabs, and so ignores the cell's quotes."""
    return _FORMULA_IN_CELL.sub(r"\1'", spreadsheet_safe(one_line(text).lstrip(" ")))


def one_line(text: str) -> str:
    """The text as a cell holds it."""
    return " ".join(text.splitlines()).encode(errors="replace").decode()


def _output_column(name: str) -> str:
    is_plain = one_line(name) == name and not _FORMULA_IN_CELL.search(name)
    return _OUTPUT + name if is_plain else _QUOTED_OUTPUT + _inert_json(name)


def _output_name(column: str) -> str | None:
    """None for a column that is no output's."""
    if column.startswith(_QUOTED_OUTPUT):
        with contextlib.suppress(ValueError):
            return str(json.loads(column.removeprefix(_QUOTED_OUTPUT)))
    return column.removeprefix(_OUTPUT) if column.startswith(_OUTPUT) else None


class Columns(NamedTuple):
    """The columns of the rows that follow a columns line."""

    designs: Designs
    sloped: list[int]  # the variables that have a gradient column
    version: int
    outputs: tuple[str, ...] = ()

    @staticmethod
    def of(designs: Designs, version: int = LOG_VERSION) -> "Columns":
        return Columns(designs, listing.varying_columns(designs)[0], version)

    def names(self) -> list[str]:
        variables = [variable.name for variable in listing.variables_of(self.designs)]
        slopes = [f"gradient_{variables[n]}" for n in self.sloped]
        first = ["batch", "design", "replication", *map(spreadsheet_safe, variables), "value"]
        first += ["gradient"] if listing.are_numbers(self.designs) else slopes
        if self.version == 1:
            return first
        return [*first, *map(_output_column, self.outputs), "gradient_paid", "failure"]

    def holds(self, run: Run) -> bool:
        return run.outputs.keys() <= set(self.outputs) and not (run.failure and self.version == 1)

    def row(self, run: Run) -> bytes:
        outputs = (run.outputs.get(name, math.nan) for name in self.outputs)
        cells = [run.batch, run.design, run.replication, *self._design_cells(run.design)]
        cells += ("" if math.isnan(n) else repr(n) for n in (run.value, *run.gradient, *outputs))
        if self.version > 1:
            cells += int(run.gradient_paid), _inert_cell(run.failure[:200])
        return line_of(cells)

    def parse(self, cells: list[str]) -> Run | None:
        """None for a damaged row."""
        width = len(self.sloped)
        try:
            *cells, paid, failure = [*cells, "", ""] if self.version == 1 else cells
            batch, design, replication = map(int, cells[:3])
            expected = self._design_cells(design)
            shown = cells[3 : 3 + len(expected)]
            numbers = cells[3 + len(expected) :]
            value, *others = (float(cell) if cell else math.nan for cell in numbers)
            pairs = zip(shown, expected, strict=True)
            placed = all(isinstance(x, str) or is_near(float(cell), x) for cell, x in pairs)
            outputs = dict(zip(self.outputs, others[width:], strict=True))
        except (IndexError, ValueError):
            return None
        gradient = tuple(others[:width])
        finite = all(not cell or math.isfinite(float(cell)) for cell in numbers)
        whole = len(gradient) == width and math.isnan(value) == bool(failure)
        plain = "_" not in "".join([*cells[:3], *numbers]) and min(batch, design, replication) >= 0
        if not (placed and finite and whole and plain and paid in ("", "0", "1")):
            return None
        outputs = {name: output for name, output in outputs.items() if not math.isnan(output)}
        gradient_paid = paid == "1" if paid else has_gradient(gradient)
        return Run(batch, design, replication, value, gradient, outputs, gradient_paid, failure)

    def _design_cells(self, index: int) -> list[object]:
        point = listing.coordinates_of(self.designs)[index]
        return [
            _inert_cell(name_of(v.value(x))) if v.kind == "category" else v.value(x)
            for v, x in zip(listing.variables_of(self.designs), point, strict=True)
        ]


def with_slopes(run: Run, held: Sequence[int], wanted: Sequence[int]) -> Run:
    """The run with a gradient in the `wanted` variables, from one in those `held`."""
    if held == wanted:
        return run
    slopes = dict(zip(held, run.gradient, strict=True))
    return run._replace(gradient=tuple(slopes.get(n, math.nan) for n in wanted))


def line_of(cells: Sequence[object]) -> bytes:
    """One line, whatever the cells hold."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(one_line(str(cell)) for cell in cells)
    return text.getvalue().encode()


class Contents(NamedTuple):
    header: dict  # the last in force
    runs: list[Run]
    columns: Columns  # the last in force
    torn: bytes  # a last line that has no end
    designs: Designs  # all of them, in the log's order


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
    newest = LOG_VERSION if number == 1 else GROWN_VERSION
    version = header.get("version")
    refuse_if_newer(path, version, newest)
    if version not in (1, LOG_VERSION, newest):
        raise ValueError(f"{path}, line {number} is damaged: its version is {version!r}")
    return _ABSENT_FROM_VERSION_1 | header


def split_lines(content: bytes) -> tuple[list[bytes], bytes]:
    """The whole lines, and what follows the last of them."""
    *lines, torn = content.removeprefix(b"\xef\xbb\xbf").split(b"\n")
    return [line.rstrip(b"\r") for line in lines] or [b""], torn


def header_in_force(path: object, lines: list[bytes]) -> dict:
    """The first line's, or that of the last line from which the log has more designs."""
    header = read_header(path, lines[0])
    for number, line in enumerate(lines[1:], start=2):
        later = read_header(path, line, number) if line.startswith(LOG_MARK.encode()) else {}
        # Any other such line only marks where a log of version 1 goes on in version 2.
        if later.get("version") == GROWN_VERSION:
            old = header.get("designs")
            new = later.get("designs")
            are_lists = isinstance(old, list) and isinstance(new, list)
            if not are_lists or places_in(new, old) != list(range(len(old))):  # type: ignore[arg-type]
                raise ValueError(
                    f"{path}, line {number} is damaged: it lacks the designs of the lines above"
                )
            header = later | {"details": header["details"]}  # so a changed simulator stays known
    return header


def read_log(path: object, content: bytes, designs: Designs | None = None) -> Contents:
    """`designs` are in the log's order, and by default its own."""
    lines, torn = split_lines(content)
    first = read_header(path, lines[0])
    header = header_in_force(path, lines)
    designs = _own_designs(header.get("designs")) if designs is None else designs

    def columns_under(line: dict) -> Columns:
        known = listing.some_of(designs, np.arange(len(line.get("designs") or designs)))
        return Columns.of(known, min(line["version"], LOG_VERSION))

    runs: dict[tuple[int, int], Run] = {}
    columns = columns_under(first)
    wanted = listing.varying_columns(designs)[0]
    for number, line in enumerate(lines[1:], start=2):
        if not line.strip():
            continue
        if line.startswith(LOG_MARK.encode()):
            if (later := read_header(path, line, number))["version"] == GROWN_VERSION:
                columns = columns_under(later)
            continue
        text = line.decode(errors="replace")
        cells = next(csv.reader([text])) if '"' in text else text.split(",")
        if number == 2 or cells[0] == "batch":
            whole = [*(header.get("constraints") or ()), *header.get("further_objectives", ())]
            columns = _columns_of(path, number, cells, columns, whole)
        elif (run := columns.parse(cells)) is None or run[1:3] in runs:
            fault = "is damaged" if run is None else "repeats a replication"
            raise ValueError(f"{path}, line {number} {fault}: {line[:80]!r}. Delete that line")
        else:
            runs[run[1:3]] = with_slopes(run, columns.sloped, wanted)
    return Contents(header, list(runs.values()), columns, torn, designs)


def _own_designs(stored: object) -> Designs:
    """JSON has no tuples, so a category that was one may be stored as a list."""
    if isinstance(stored, list) and stored and isinstance(stored[0], dict):
        stored = [
            {name: str(tuple(v)) if isinstance(v, list) else v for name, v in row.items()}
            for row in stored
        ]
    return listing.checked_designs(stored)


def _columns_of(
    path: object, number: int, cells: list[str], before: Columns, constrained: Iterable[str]
) -> Columns:
    """The columns that a line of names announces."""
    version_1 = before._replace(version=1, outputs=())
    first = version_1.names()
    if line_of(cells) == line_of(first):
        return version_1
    middle = cells[len(first) : -2]
    named = [name for cell in middle if (name := _output_name(cell)) is not None]
    if line_of(cells) == line_of([*first, *middle[: len(named)], "gradient_paid", "failure"]):
        # A log may hold a name only as one line. Its first line has a constrained one whole.
        whole = {one_line(name): name for name in constrained if one_line(name) not in constrained}
        outputs = tuple(whole.get(name, name) for name in named)
        return before._replace(version=LOG_VERSION, outputs=outputs)
    raise ValueError(f"{path}, line {number} does not begin {','.join(first)}: perhaps {RESAVED}")


def places_in(listed: Sequence[object], logged: Sequence[object]) -> list[int] | None:
    """Where each logged design is in the list, or None if one is not there."""
    for digits in (17, 12):
        places = {_key(design, digits): place for place, design in enumerate(listed)}
        found = [places.get(_key(design, digits), -1) for design in logged]
        if -1 not in found and len(places) == len(listed) and len(set(found)) == len(found):
            return found
    return None


def is_near(logged: float, given: object) -> bool:
    """Whether they would be found as one. A finer grid holds a coarser one only within rounding."""
    return logged == given or _key(logged, 12) == _key(given, 12)


def _key(design: object, digits: int) -> Hashable:
    if isinstance(design, dict):
        return frozenset((name, _key(value, digits)) for name, value in design.items())
    if isinstance(design, list):
        return tuple(_key(value, digits) for value in design)
    if isinstance(design, bool):
        return "is", design
    if isinstance(design, float) and digits < 17 and math.isfinite(design):
        return round(float(f"{design:.{digits}g}"), digits + 2)
    return design
