"""Read the results of an outside simulator from a CSV file, one replication a row."""

import os
import re
from array import array
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ocbag_jax._src.tables import csv_numbers, csv_text
from ocbag_jax._src.tables.csv_numbers import DecimalMark, is_number
from ocbag_jax._src.tables.csv_text import CsvError, Header, column_key, shown

__all__ = ["MAX_ROWS", "CsvError", "Runs", "read_runs"]

MAX_ROWS = 10_000_000
_BLOCK_ROWS = 512  # Small enough to stay in cache and to give the garbage collector little to do.
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|#+|[A-Z/0]+[!?])")
_SPLIT_NUMBER = re.compile(r"(^|,)[-+]?[0-9]+,[0-9]+([eE][-+]?[0-9]+)?(,|$)")


class Runs(NamedTuple):
    """One entry a replication, in the order of the file."""

    index: np.ndarray  # type: ignore[assignment]  # int64 position in `designs`
    value: np.ndarray  # float64
    gradient: np.ndarray  # float64, NaN where the file gives none
    maximized: bool = False  # the file is a run log, and says so


class _Names(NamedTuple):
    x: str
    value: str
    gradient: str | None


class _Block(NamedTuple):
    """Rows kept as text until the decimal mark is known, joined by NUL to save memory."""

    lines: "array[int]"
    xs: str
    values: str
    gradients: str


def read_runs(
    path: str | os.PathLike[str],
    designs: np.ndarray,
    *,
    x: str = "x",
    value: str = "value",
    gradient: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Runs:
    """Read the replications in `path` and match each x to one of the distinct `designs`.

    `x`, `value` and `gradient` name the columns; by default the gradient is the column named
    "gradient", if there is one. `encoding` and `decimal` ("." or ",") are detected unless given.
    Whatever could be misread raises `CsvError`; docs/csv-files.md has the rules.
    """
    if decimal not in (None, ".", ","):
        raise CsvError(f"--decimal must be . or , and not {decimal!r}.")
    keys = [column_key(name) for name in (x, value, gradient) if name is not None]
    if len(set(keys)) < len(keys):
        raise CsvError("--x-column, --value-column and --gradient-column must all differ.")
    names = _Names(x, value, gradient)
    try:
        text, maximized = csv_text.read_text(Path(path), encoding)
        header = csv_text.find_header(text, x, value)
        blocks = list(_blocks(_data_rows(text, header, names))) if header else []
        del text
        if not header or not blocks:
            return Runs(np.empty(0, np.int64), np.empty(0), np.empty(0), maximized)
        mark = DecimalMark(decimal, "--decimal") if decimal else _decimal_mark(blocks, header)
        return _parse(blocks, np.asarray(designs, np.float64), mark)._replace(maximized=maximized)
    except CsvError as error:
        joint = "," if str(error).startswith("line ") else ":"
        raise CsvError(f"{os.fspath(path)}{joint} {error}") from None


def _positions(cells: list[str], line: int, names: _Names) -> tuple[int, int, int | None]:
    """Where a header has x, the value and the gradient."""
    keys = [column_key(cell) for cell in cells]
    x, value, gradient = map(column_key, (names.x, names.value, names.gradient or "gradient"))
    for key in (x, value, gradient):
        if keys.count(key) > 1:
            raise CsvError(f"line {line}: more than one column is named {key!r}. Rename one.")
    if names.gradient is not None and column_key(names.gradient) not in keys:
        cause = csv_text.no_such_column(repr(names.gradient), cells)
        raise CsvError(f"line {line}: {cause} Correct --gradient-column or leave it out.")
    has_gradient = gradient in keys and gradient not in (x, value)
    return keys.index(x), keys.index(value), keys.index(gradient) if has_gradient else None


def _data_rows(text: str, header: Header, names: _Names) -> Iterator[tuple[int, str, str, str]]:
    """The line and the x, value and gradient cells of each replication."""
    separator, wanted = header.separator, _keys([names.x, names.value])
    at_x, at_value, at_gradient = _positions(header.cells, header.line, names)
    lines = csv_text.lines_of(text)
    titles = _titles(islice(lines, header.line - 1), header, {at_x, at_value})
    rows = csv_text.records(lines, separator, header.line)
    next(rows, None)
    columns, known_xs = header.cells, set()
    stray = None  # Text that is a title if a header follows it, and a fault if not.
    for line, cells in rows:
        # Nearly every row is a full one at an x seen before, and needs none of these checks.
        is_full = len(cells) == len(columns) and (columns[-1] or not cells[-1])
        if not is_full or cells[at_x] not in known_xs or "#" in cells[0]:
            if not "".join(cells).strip():
                continue
            padded = cells + [""] * (len(columns) - len(cells))
            has_x = padded[at_x] in known_xs or is_number(padded[at_x])
            if not has_x and wanted <= _keys(named := [cells[0].lstrip("#"), *cells[1:]]):
                # A comment that merely lists columns must not move them.
                if cells[0].startswith("#") and _keys(named) != _keys(columns):
                    stray = stray or (line, cells)
                else:
                    at_x, at_value, at_gradient = _positions(named, line, names)
                    columns, stray = named, None
                continue
            if _is_comment(padded, line, at_x):
                continue
            if not has_x and (_is_title(cells) or [cell.strip() for cell in cells] in titles):
                stray = stray or (line, cells)
                continue
            if stray or (not has_x and len(cells) == 1):
                stray = stray or (line, cells)
                break
            _refuse_surplus(cells, line, columns, separator)
            if not has_x:
                raise csv_numbers.not_a_number(padded[at_x], line, "x")
            known_xs.add(padded[at_x])
            cells = padded
        if stray:
            break
        yield line, cells[at_x], cells[at_value], "" if at_gradient is None else cells[at_gradient]
    if stray:
        raise CsvError(
            f"line {stray[0]}: {shown(separator.join(stray[1]))} is not a row of data with "
            f"{separator!r} between the cells. Correct the line or delete it."
        )


def _keys(cells: Iterable[str]) -> set[str]:
    return set(map(column_key, cells))


def _titles(lines: Iterable[str], header: Header, numeric: set[int]) -> list[list[str]]:
    """The cells of the lines above the header, none of which may be data."""
    titles = [[cell.strip('" \n') for cell in line.split(header.separator)] for line in lines]
    for line, cells in enumerate(titles, 1):
        if cells[0][:1] != "#" and all(at < len(cells) and is_number(cells[at]) for at in numeric):
            raise CsvError(
                f"line {line}: {shown(header.separator.join(cells))} looks like data above the "
                f"header. Move the header (line {header.line}) up, or start this line with #."
            )
    return titles


def _is_title(cells: list[str]) -> bool:
    """Text alone on its line, and not a row of numbers written with another separator."""
    return not "".join(cells[1:]).strip() and not any(map(is_number, re.split("[,;\t|]", cells[0])))


def _is_comment(cells: list[str], line: int, at_x: int) -> bool:
    first = cells[0].strip()
    if not first.startswith("#") or _SPREADSHEET_ERROR.fullmatch(first):
        return False
    if is_number(cells[at_x].lstrip("# ")):
        raise CsvError(
            f"line {line}: {shown(first)} may start a comment or a row of data. "
            "Delete the line or its #."
        )
    return True


def _refuse_surplus(cells: list[str], line: int, columns: list[str], separator: str) -> None:
    width, row = len(columns), separator.join(cells)
    # A trailing separator or an unnamed last column is harmless, unless a decimal comma made it.
    may_be_split = separator == "," and bool(_SPLIT_NUMBER.search(row))
    if may_be_split and len(cells) == width and not columns[-1] and cells[-1].strip().isdigit():
        width -= 1
    if len(cells) > width and (may_be_split or "".join(cells[width:]).strip()):
        raise CsvError(
            f"line {line}: {shown(row)} has {len(cells)} cells but the header names {width}. "
            f"Name every column, and quote cells that contain {separator!r}; with decimal commas, "
            "quote the numbers or separate the cells with semicolons."
        )


def _blocks(rows: Iterator[tuple[int, str, str, str]]) -> Iterator[_Block]:
    count = 0
    while block := list(islice(rows, _BLOCK_ROWS)):
        count += len(block)
        if count > MAX_ROWS:
            raise CsvError(
                f"line {block[MAX_ROWS - count][0]}: the file is over the limit of "
                f"{MAX_ROWS:,} rows. Use fewer replications."
            )
        lines, *columns = zip(*block, strict=True)
        yield _Block(array("i", lines), *map("\0".join, columns))


def _decimal_mark(blocks: list[_Block], header: Header) -> DecimalMark:
    columns = [(block.lines, column) for block in blocks for column in block[1:]]
    # Between commas, 1.234 has a decimal point unless some quoted number has a comma.
    if header.separator == "," and not any("," in column for _, column in columns):
        return DecimalMark(".", "the commas between cells")
    return csv_numbers.settle_decimal_mark(
        cell for lines, column in columns for cell in zip(lines, column.split("\0"), strict=True)
    )


def _parse(blocks: list[_Block], designs: np.ndarray, mark: DecimalMark) -> Runs:
    first_lines: dict[str, int] = {}
    values, gradients = [], []
    for lines, xs, value, gradient in blocks:
        for cell, line in zip(xs.split("\0"), lines, strict=True):
            first_lines.setdefault(cell, line)
        values.append(csv_numbers.parse_numbers(value.split("\0"), lines, "value", mark))
        gradients.append(csv_numbers.parse_numbers(gradient.split("\0"), lines, "gradient", mark))
    matches = csv_numbers.match_designs(first_lines, designs, mark)
    position = dict(zip(first_lines, matches.tolist(), strict=True))
    index = (position[cell] for block in blocks for cell in block.xs.split("\0"))
    return Runs(np.fromiter(index, np.int64), np.concatenate(values), np.concatenate(gradients))
