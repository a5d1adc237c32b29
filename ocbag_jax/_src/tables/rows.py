"""The cells of a table's rows of data, past its titles, comments and repeated headers."""

import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from operator import itemgetter
from typing import NamedTuple

from ocbag_jax._src.tables import csv_numbers, csv_text
from ocbag_jax._src.tables.csv_numbers import DecimalMark, is_number
from ocbag_jax._src.tables.csv_text import Header, column_key
from ocbag_jax._src.tables.errors import TableError, shown

MAX_ROWS = 10_000_000
_BLOCK_ROWS = 512  # Small enough to stay in cache and to give the garbage collector little to do.
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|#+|[A-Z/0]+[!?])")
_SPLIT_NUMBER = re.compile(r"(^|,)[-+]?[0-9]+,[0-9]+([eE][-+]?[0-9]+)?(,|$)")


class Wanted(NamedTuple):
    """The columns to read. The first is the one whose cell shows that a row holds data."""

    required: Sequence[str]
    optional: Sequence[str] = ()
    first_is_number: bool = True
    one_column: bool = False  # then text alone on its line is data, and no title

    def places(self, cells: list[str], line: int) -> list[int]:
        """Where a header has each column; -1 for an optional one that it lacks."""
        keys, names = (
            list(map(column_key, cells)),
            list(map(column_key, [*self.required, *self.optional])),
        )
        for name in names:
            if keys.count(name) > 1:
                raise TableError(
                    f"line {line}: more than one column is named {name!r}. Rename one."
                )
        return [keys.index(name) if name in keys else -1 for name in names]


class Block(NamedTuple):
    """Rows kept as text until the decimal mark is known, joined by NUL to save memory."""

    lines: "array[int]"
    columns: tuple[str, ...]

    def cells(self, column: int) -> list[str]:
        return self.columns[column].split("\0")


def read_blocks(text: str, header: Header, wanted: Wanted) -> list[Block]:
    rows, blocks, count = _data_rows(text, header, wanted), [], 0
    while block := list(islice(rows, _BLOCK_ROWS)):
        count += len(block)
        if count > MAX_ROWS:
            raise TableError(
                f"line {block[MAX_ROWS - count][0]}: the file is over the limit of "
                f"{MAX_ROWS:,} rows. Use fewer replications."
            )
        lines, *columns = zip(*block, strict=True)
        blocks.append(Block(array("i", lines), tuple(map("\0".join, columns))))
    return blocks


def decimal_mark(
    blocks: list[Block], header: Header, numeric: Iterable[int], given: str | None
) -> DecimalMark:
    """The mark that was given, or else the one that the `numeric` columns show."""
    if given:
        return DecimalMark(given, "--decimal")
    places = list(numeric)
    columns = [(block.lines, block.columns[place]) for block in blocks for place in places]
    # Between commas or spaces, 1.234 has a decimal point unless some number has a comma.
    if header.separator in ", " and not any("," in column for _, column in columns):
        return DecimalMark(".", "the separator between cells")
    return csv_numbers.settle_decimal_mark(
        cell for lines, column in columns for cell in zip(lines, column.split("\0"), strict=True)
    )


def _data_rows(text: str, header: Header, names: Wanted) -> Iterator[tuple]:
    """The line and the wanted cells of each row of data."""
    separator, wanted, places = (
        header.separator,
        _keys(names.required),
        names.places(header.cells, header.line),
    )
    lines = csv_text.lines_of(text)
    titles = _titles(islice(lines, header.line - 1), header, set(places[: len(names.required)]))
    rows = csv_text.records(lines, separator, header.line)
    next(rows, None)
    columns, known_xs, at_x, pick = header.cells, set(), places[0], itemgetter(-2, *places)
    stray = None  # Text that is a title if a header follows it, and a fault if not.
    for line, cells in rows:
        # Nearly every row is a full one at an x seen before, and needs none of these checks.
        is_full = len(cells) == len(columns) and (columns[-1] or not cells[-1])
        if not is_full or cells[at_x] not in known_xs or "#" in cells[0]:
            if not "".join(cells).strip():
                continue
            padded = cells + [""] * (len(columns) - len(cells))
            named = [cells[0].lstrip("#"), *cells[1:]][separator == " " and cells[0] == "#" :]
            has_x = padded[at_x] in known_xs or is_number(padded[at_x])
            if wanted <= _keys(named) and (not has_x or _keys(named) == _keys(columns)):
                # A comment that merely lists columns must not move them.
                if cells[0].startswith("#") and _keys(named) != _keys(columns):
                    stray = stray or (line, cells)
                else:
                    places, columns, stray = names.places(named, line), named, None
                    at_x, pick = places[0], itemgetter(-2, *places)
                continue
            if (
                separator == " " and cells[0] == "#" and not is_number("".join(cells[1:2]))
            ) or _is_comment(padded, line, at_x):
                continue
            is_title = (_is_title(cells) and not names.one_column) or [
                cell.strip() for cell in cells
            ] in titles
            has_x = has_x or not (names.first_is_number or is_title)
            if not has_x and is_title:
                stray = stray or (line, cells)
                continue
            if stray or (not has_x and len(cells) == 1):
                stray = stray or (line, cells)
                break
            _refuse_surplus(cells, line, columns, separator)
            if not has_x:
                raise csv_numbers.not_a_number(padded[at_x], line, names.required[0])
            if separator == " " and len(cells) < len(columns) - 1:
                raise TableError(
                    f"line {line}: cells are missing, and spaces do not show which. "
                    "Write nan in each."
                )
            known_xs.add(padded[at_x])
            cells = padded
        if stray:
            break
        cells += line, ""  # type: ignore[arg-type]  # the places -2 and -1
        yield pick(cells)
    if stray:
        raise TableError(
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
            raise TableError(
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
        raise TableError(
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
        raise TableError(
            f"line {line}: {shown(row)} has {len(cells)} cells but the header names {width}. "
            f"Name every column, and quote cells that contain {separator!r}; with decimal commas, "
            "quote the numbers or separate the cells with semicolons."
        )
