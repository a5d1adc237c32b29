"""Designs from the cells of a table."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ocbag_jax._src.designs.listing import (
    Designs,
    checked_designs,
    coordinates_of,
    label,
    variables_of,
)
from ocbag_jax._src.designs.table import DesignTable, Variable
from ocbag_jax._src.tables import csv_numbers, csv_text
from ocbag_jax._src.tables.csv_numbers import DecimalMark, is_number
from ocbag_jax._src.tables.csv_text import column_key
from ocbag_jax._src.tables.errors import TableError, shown
from ocbag_jax._src.tables.rows import Block, Wanted, decimal_mark, read_blocks


class DesignCells(NamedTuple):
    """One variable's column."""

    name: str
    first_lines: dict[str, int]  # of each distinct cell
    which: np.ndarray  # each row's place among those

    @staticmethod
    def of(name: str, blocks: Sequence[Block], place: int) -> "DesignCells":
        first_lines: dict[str, int] = {}
        for block in blocks:
            for cell, line in zip(block.cells(place), block.lines, strict=True):
                first_lines.setdefault(cell, line)
        position = {cell: n for n, cell in enumerate(first_lines)}
        which = (position[cell] for block in blocks for cell in block.cells(place))
        return DesignCells(name, first_lines, np.fromiter(which, np.int64))


class Located(NamedTuple):
    designs: Designs
    index: np.ndarray  # type: ignore[assignment]  # of each row
    notes: list[str]


def holds_numbers(cells: DesignCells) -> bool:
    """Whether most cells are, so that one mistyped number does not turn them all into labels."""
    return 2 * sum(map(is_number, cells.first_lines)) > len(cells.first_lines)


def locate(
    columns: Sequence[DesignCells], designs: Designs | None, mark: DecimalMark, others_allowed: bool
) -> Located:
    if designs is None:
        values = {cells.name: _own_values(cells, mark) for cells in columns}
        table = _as_designs(
            {
                name: np.array(v, object)[c.which]
                for (name, v), c in zip(values.items(), columns, strict=True)
            },
            distinct=True,
        )
        return locate(columns, table, mark, others_allowed=False)

    known, variables = coordinates_of(designs), variables_of(designs)
    matched = (
        _coordinates(*row, mark, others_allowed)
        for row in zip(columns, variables, known.T, strict=True)
    )
    rows = np.stack(
        [found[cells.which] for found, cells in zip(matched, columns, strict=True)], axis=1
    )
    every = np.vstack([known, rows])
    _, first, kind = np.unique(
        every[:, 0] if len(variables) == 1 else every,
        True,
        True,
        axis=None if len(variables) == 1 else 0,
    )
    index, added = (
        np.argsort(np.argsort(first))[kind.ravel()[len(known) :]],
        every[np.sort(first)[len(known) :]],
    )
    if not len(added):
        return Located(designs, index, [])

    if isinstance(designs, DesignTable):
        kinds = (
            v._replace(kind="real") if v.kind == "integer" and np.any(c % 1) else v
            for v, c in zip(variables, added.T, strict=True)
        )
        wider: Designs = DesignTable(np.vstack([known, added]), tuple(kinds), designs.named)
    else:
        wider = np.concatenate([designs, added.reshape(-1, *designs.shape[1:])])
    row = int(np.argmax(index >= len(known)))
    line = min(list(cells.first_lines.values())[cells.which[row]] for cells in columns)
    overlap = np.all(
        (rows.min(axis=0) <= known.max(axis=0)) & (rows.max(axis=0) >= known.min(axis=0))
    )
    if not (others_allowed and overlap):
        raise TableError(
            f"line {line}: {label(wider, index[row])} is no design. Correct the row, or check "
            "--designs and --x-column."
        )
    listed = "; ".join(label(wider, n) for n in range(len(known), len(wider))[:5]) + "; ..." * (
        len(added) > 5
    )
    note = (
        f"{np.sum(index >= len(known)):,} rows are at designs outside --designs ({listed}). They "
        "inform the fit, but are neither selected nor planned."
    )
    return Located(wider, index, [note])


def _coordinates(
    cells: DesignCells,
    variable: Variable,
    known: np.ndarray,
    mark: DecimalMark,
    others_allowed: bool,
) -> np.ndarray:
    """Of each distinct cell."""
    if variable.kind != "category":
        return csv_numbers.match_designs(
            cells.first_lines, np.unique(known) * 1.0, mark, cells.name, others_allowed
        )
    exact = {str(name): code for code, name in enumerate(variable.labels)}
    loose = {column_key(name): code for name, code in exact.items()}
    codes = []
    for cell, line in cells.first_lines.items():
        text = cell.strip()
        code = exact.get(text, exact.get(text.removeprefix("'")))
        if code is None and len(loose) == len(exact):
            code = loose.get(column_key(text))
        if code is None:
            raise TableError(
                f"line {line}: the {cells.name} cell {shown(cell)} is none of "
                f"{', '.join(list(exact)[:20])}. Correct the cell, or add it to --designs."
            )
        codes.append(code)
    return np.array(codes, np.float64)


def _own_values(cells: DesignCells, mark: DecimalMark) -> list[object]:
    """Each distinct cell as a number, or as a label. Whole numbers with no mark are integers."""
    texts, lines = [cell.strip() for cell in cells.first_lines], list(cells.first_lines.values())
    for text, line in zip(texts, lines, strict=True):
        if not text or (holds_numbers(cells) and not is_number(text)):
            raise csv_numbers.not_a_number(text, line, cells.name)
    if not holds_numbers(cells):
        return [{"true": True, "false": False}.get(text.lower(), text) for text in texts]
    numbers = csv_numbers.parse_numbers(texts, lines, cells.name, mark).tolist()
    return (
        list(map(int, numbers)) if all(text.lstrip("+-").isdigit() for text in texts) else numbers
    )


def _as_designs(columns: dict[str, np.ndarray], distinct: bool = False) -> Designs:
    """One column called x, or of names, is a plain list. Otherwise a design is a dictionary."""
    if distinct:
        rows = list(dict.fromkeys(zip(*columns.values(), strict=True)))
        columns = dict(zip(columns, np.array(rows, object).T, strict=True))
    (name, first), *others = columns.items()
    if not others and isinstance(first[0], str):
        return checked_designs(list(map(str, first)))
    if not others and (distinct or column_key(name) == "x"):
        return checked_designs(sorted(first) if distinct else list(first))
    return checked_designs(DesignTable.of_columns({name: list(c) for name, c in columns.items()}))


def read_designs(
    path: str | os.PathLike[str], encoding: str | None = None, decimal: str | None = None
) -> Designs:
    """A table with a header that names the variables, and a row for each design."""
    with table_errors(path):
        text, _ = csv_text.read_text(Path(path), encoding)
        found = [
            h
            for h, is_comment in csv_text.header_candidates(text)
            if not is_comment and any(h.cells) and h.separator != " "
        ]
        # A title has fewer cells than the table below it, so more lines agree with a header.
        header = max(
            found[:40],
            key=lambda h: (
                sum(bool(cell.strip()) for cell in h.cells) * (not any(map(is_number, h.cells)))
            ),
            default=None,
        )
        if header is None or any(map(is_number, header.cells)):
            raise TableError(
                "the first line must name the variables, with a row for each design below."
            )
        names = [cell.strip() for cell in header.cells if cell.strip()]
        blocks = read_blocks(
            text, header, Wanted(names, first_is_number=False, one_column=len(names) == 1)
        )
        if not blocks:
            raise TableError("there are no designs below the header.")
        columns = [DesignCells.of(name, blocks, place) for place, name in enumerate(names)]
        mark = decimal_mark(
            blocks, header, np.flatnonzero(list(map(holds_numbers, columns))), decimal
        )
        return _as_designs(
            {c.name: np.array(_own_values(c, mark), object)[c.which] for c in columns}
        )


@contextlib.contextmanager
def table_errors(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name before each refusal."""
    try:
        yield
    except TableError as error:
        joint = "," if str(error).startswith("line ") else ":"
        raise TableError(f"{os.fspath(path)}{joint} {error}") from None
