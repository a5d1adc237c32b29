"""The cells of a table's rows of data, past its titles, comments and repeated headers."""

import collections
import enum
import re
from array import array
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import islice
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ocbag_jax._src.tables.cells import TableError, is_number, is_spreadsheet_error, on_lines, shown
from ocbag_jax._src.tables.columns import Chunk, Column, Table
from ocbag_jax._src.tables.csv_text import NO_SEPARATOR, Header, Text
from ocbag_jax._src.tables.words import column_key, may_hold_names
from ocbag_jax._src.tables.workbook import Sheet

Source = Text | Sheet  # each offers `candidates` for a header, and the rows `above` and `below` it
MAX_ROWS = 10_000_000
_BLOCK_ROWS = 512  # Small enough to stay in cache and to give the garbage collector little to do.
_SPLIT_NUMBER = re.compile(r"(^|,)[-+]?[0-9]+,[0-9]+([eE][-+]?[0-9]+)?(,|$)")
_SENTENCE = re.compile(r".*: .*|(\S+ +){4}.*")


class Doubt(enum.Enum):
    """Why a row may be no data. Only the other rows can tell."""

    COMMENT = enum.auto()  # it starts with #, and has no value
    HASHED = enum.auto()  # it starts with #, and has a value
    TITLE = enum.auto()  # text alone, before a repeated header
    FOOTNOTE = enum.auto()  # text alone, after a blank row or as a sentence
    STRAY = enum.auto()  # text with no separator
    BARE = enum.auto()  # text, and then empty cells


class Wanted(NamedTuple):
    """The columns to read, as in a `Table`."""

    designs: Sequence[str]
    numbers: Sequence[str]
    gradients: Sequence[str] = ()
    streams: Sequence[str] = ()
    others: Sequence[str] = ()
    key: Callable[[str], str] = column_key  # two names with the same key are one name

    def places(self, cells: list[str], line: int) -> list[int]:
        """Where a header has each column; -1 for one that it lacks."""
        keys = list(map(self.key, cells))
        counts = collections.Counter(keys)
        used = list(map(self.key, [*self.designs, *self.numbers, *self.gradients, *self.streams]))
        for name in used:
            if counts[name] > 1:
                raise TableError(
                    f"line {line}: more than one column is named {name!r}. Rename one."
                )
        first = {key: place for place, key in reversed(list(enumerate(keys)))}
        return [first.get(name, -1) for name in [*used, *map(self.key, self.others)]]


def read_table(
    source: Source, header: Header, wanted: Wanted, labels: Collection[str] | None
) -> tuple[Table, list[str]]:
    """The rows of data, and notes on the others.

    `labels` are the values of the first variable, as far as --designs lists them. None if it is
    known to be a number, or the table has no column of designs.
    """
    reader = _Reader(source, header, wanted)
    groups = wanted.designs, wanted.numbers, wanted.gradients, wanted.streams, wanted.others
    chunks: list[list[Chunk]] = [[] for group in groups for _ in group]
    rows = reader.rows(source.below(header))
    found = array("i")
    while block := list(islice(rows, _BLOCK_ROWS)):
        if len(found) + len(block) > MAX_ROWS:
            raise TableError(
                f"line {block[MAX_ROWS - len(found)][0]}: the file is over the limit of "
                f"{MAX_ROWS:,} rows. Use fewer replications."
            )
        block_lines, *columns = zip(*block, strict=True)
        found.extend(block_lines)
        for column, cells in zip(chunks, columns, strict=True):
            column.append(cells if header.separator == NO_SEPARATOR else "\0".join(cells))
    lines = np.array(found)
    unnamed = iter(chunks)
    named = ([Column(name, next(unnamed), lines) for name in group] for group in groups)
    return _without_remarks(Table(lines, header.separator, *named), reader, labels)


def _not_a_row(line: int, text: str, separator: str) -> TableError:
    between = f" with {separator!r} between the cells" if separator else ""
    return TableError(
        f"line {line}: {shown(text)} is not a row of data{between}. Correct the line or delete it."
    )


class _Reader:
    """One pass over the rows, which follows repeated headers and keeps its doubts for later."""

    def __init__(self, source: Source, header: Header, wanted: Wanted) -> None:
        self.doubts: dict[int, tuple[Doubt, str]] = {}  # by line, with the row's text
        self.above: dict[str, int] = {}  # the line of each name that has a value above the header
        self._wanted = wanted
        self._separator = header.separator
        self._joint = header.separator or " "
        self._required = self._keys([*wanted.designs, *wanted.numbers])
        self._known: set[str] = set()  # the first wanted cells of rows that were plainly data
        self._maybe_titles: list[int] = []  # the lines since the last such row
        self._after_blank = False
        self._take_header(header.cells, header.line)
        self._titles = self._read_titles(source, header)

    def rows(self, below: Iterable[tuple[int, list[str]]]) -> Iterator[tuple]:
        """The line and the wanted cells of each row that may be data."""
        in_sheet = self._separator == NO_SEPARATOR
        for line, cells in below:
            width = len(self._columns)
            if in_sheet and len(cells) != width:
                cells = self._fitted(cells)
            # Nearly every row is a full one at a design seen before, and needs no more checks.
            is_full = len(cells) == width and (self._columns[-1] or not cells[-1])
            if is_full and cells[self._places[0]] in self._known and "#" not in cells[0]:
                self._after_blank = False
                self._maybe_titles.clear()
            elif not self._may_be_data(line, cells):
                continue
            yield self._pick([*cells, *[""] * (width - len(cells)), line, ""])

    def _fitted(self, cells: list[str]) -> list[str]:
        """A sheet's row at the table's width. Its cells cannot slip, so any beside are notes."""
        width = len(self._columns)
        if len(cells) > width and self._required <= self._keys(cells):
            return cells  # a wider header
        return cells[:width] + [""] * (width - len(cells))

    def _take_header(self, cells: list[str], line: int) -> None:
        self._columns = cells
        self._places = self._wanted.places(cells, line)
        self._pick = itemgetter(-2, *self._places)
        for title in self._maybe_titles:
            self.doubts[title] = Doubt.TITLE, self.doubts[title][1]
        self._maybe_titles.clear()
        self._after_blank = False

    def _read_titles(self, source: Source, header: Header) -> set[tuple[str, ...]]:
        """The cells of the lines above the header, none of which may be data."""
        titles = set()
        required = self._places[: len(self._required)]
        for line, cells in enumerate(source.above(header), 1):
            titles.add(_stripped(cells))
            if len(cells) <= max(required) or cells[0].startswith("#"):
                continue
            if all(is_number(cells[place]) for place in required):
                raise TableError(
                    f"line {line}: {shown(self._joint.join(cells))} looks like data above the "
                    f"header. Move the header (line {header.line}) up, or start this line "
                    "with #."
                )
            if self._has_value(cells):
                self.above[cells[required[0]].strip()] = line
        return titles

    def _may_be_data(self, line: int, cells: list[str]) -> bool:
        if not any(map(str.strip, cells)):
            self._after_blank = True
            return False
        padded = cells + [""] * (len(self._columns) - len(cells))
        lead = padded[self._places[0]]
        first = cells[0].strip()
        is_usual = lead in self._known or is_number(lead)
        named = self._as_header(cells)
        is_repeated = named and self._keys(named) == self._keys(self._columns)
        if named and (is_repeated or not (is_usual or first.startswith("#"))):
            self._take_header(named, line)
            return False
        if named and not is_usual:  # a comment that merely lists columns must not move them
            return self._doubt(line, Doubt.STRAY, cells)
        if first.startswith("#") and not is_spreadsheet_error(first):
            return self._may_be_data_with_a_hash(line, cells, padded)
        is_name_in_a_list = len(self._required) == 1
        if not is_usual and not is_name_in_a_list:
            if _stripped(cells) in self._titles and len(_stripped(cells)) > 1:
                return self._doubt(line, Doubt.STRAY, cells)
            if not any(map(str.strip, cells[1:])) and not is_number(first):
                return self._doubt(line, self._kind_of_text(line, cells), cells)
        for listing in self._maybe_titles:
            if (text := self.doubts[listing][1]).startswith("#"):  # it lists other columns
                raise _not_a_row(listing, text, self._separator)
        self._check_width(line, cells)
        self._known.add(lead)
        self._maybe_titles.clear()
        self._after_blank = False
        return True

    def _as_header(self, cells: list[str]) -> list[str] | None:
        """The names, if the row has every required one, perhaps after a #."""
        skipped = self._separator == " " and cells[0] == "#"
        for named in (cells[skipped:], [cells[0].lstrip("#"), *cells[1:]]):
            if self._required <= self._keys(named):
                return named
        return None

    def _may_be_data_with_a_hash(self, line: int, cells: list[str], padded: list[str]) -> bool:
        first = cells[0].strip()
        if self._separator == " " and first == "#":
            is_doubtful = is_number("".join(cells[1:2]))
        elif self._wanted.designs and self._places[0] == 0:  # it may be a design's name
            is_prose = first.startswith("# ") and len(_stripped(cells)) > len(self._columns)
            is_full = len(cells) >= len(self._columns) and not first.startswith("# ")
            has_value = self._has_value(padded) if self._wanted.numbers else is_full
            if is_prose or not (has_value or is_number(first.lstrip("# "))):
                return self._doubt(line, Doubt.COMMENT, cells)
            self._check_width(line, cells)
            return self._doubt(line, Doubt.HASHED, cells)
        else:
            lead = padded[self._places[0]].lstrip("# ")
            is_doubtful = is_number(lead) or bool(lead and self._has_value(padded))
        if is_doubtful:
            raise _comment_or_row(line, first)
        return False

    def _has_value(self, cells: list[str]) -> bool:
        if not self._wanted.numbers:
            return False
        return is_number(cells[self._places[len(self._wanted.designs)]])

    def _kind_of_text(self, line: int, cells: list[str]) -> Doubt:
        """The doubt about text that is alone on its line."""
        if len(cells) == 1 and any(map(is_number, re.split("[,;\t|]", cells[0]))):
            raise _not_a_row(line, cells[0], self._separator)  # a row with another separator
        if self._after_blank:
            return Doubt.FOOTNOTE
        if len(cells) == 1:
            return Doubt.STRAY
        return Doubt.FOOTNOTE if _SENTENCE.fullmatch(cells[0].strip()) else Doubt.BARE

    def _doubt(self, line: int, kind: Doubt, cells: list[str]) -> bool:
        self.doubts[line] = kind, self._joint.join(_stripped(cells))
        if kind not in (Doubt.COMMENT, Doubt.HASHED):
            self._maybe_titles.append(line)
        return True

    def _check_width(self, line: int, cells: list[str]) -> None:
        width = len(self._columns)
        separator = self._separator
        if separator == " " and len(cells) < width - 1:
            raise TableError(
                f"line {line}: cells are missing, and spaces do not show which. Write nan in each."
            )
        # A trailing separator or an unnamed column is harmless, unless a decimal comma made it.
        row = separator.join(cells)
        may_be_split = separator == "," and bool(_SPLIT_NUMBER.search(row))
        is_unnamed = len(cells) == width and not self._columns[-1]
        if may_be_split and is_unnamed and cells[-1].strip().isdigit():
            width -= 1
        if len(cells) > width and (may_be_split or "".join(cells[width:]).strip()):
            raise TableError(
                f"line {line}: {shown(row)} has {len(cells)} cells but the header names {width}. "
                f"Name every column, and quote cells that contain {separator!r}; with decimal "
                "commas, quote the numbers or separate the cells with semicolons."
            )

    def _keys(self, cells: Sequence[str]) -> set[str]:
        return set(map(self._wanted.key, cells)) - {""}


def _comment_or_row(line: int, cell: str) -> TableError:
    return TableError(
        f"line {line}: {shown(cell)} may start a comment or a row of data. Delete the line or its "
        "#. If that is a design's name, list it in --designs."
    )


def _stripped(cells: Sequence[str]) -> tuple[str, ...]:
    """The cells without the spaces around each, and the empty ones at the end."""
    texts = [cell.strip() for cell in cells]
    while texts and not texts[-1]:
        texts.pop()
    return tuple(texts)


def _without_remarks(
    table: Table, reader: _Reader, labels: Collection[str] | None
) -> tuple[Table, list[str]]:
    """The table less its comments, titles and footnotes, which only all its rows can tell."""
    if not len(table.lines) or not (reader.doubts or reader.above):
        return table, []
    rows = np.searchsorted(table.lines, list(reader.doubts))
    names = [""] * len(rows)
    sure: set[str] = set()
    are_names = False
    if table.designs and labels is not None:
        column = table.designs[0]
        names = [column.levels[code].strip() for code in column.codes[rows]]
        sure = {column.levels[code].strip() for code in np.unique(np.delete(column.codes, rows))}
        sure = (sure | set(labels)) - {""}
        are_names = bool(labels) or may_hold_names(column.name, sure)
    for name, line in reader.above.items():
        if name in sure:
            raise TableError(
                f"line {line}: this row of {shown(name)} looks like data above the header. Move "
                "the header up, or delete the line."
            )

    kinds = [kind for kind, _ in reader.doubts.values()]
    hashed = collections.Counter(n for n, k in zip(names, kinds, strict=True) if k is Doubt.HASHED)
    kept = np.ones(len(table.lines), bool)
    remarks = {}
    for row, name, (line, (kind, text)) in zip(rows, names, reader.doubts.items(), strict=True):
        if name in sure or (kind is Doubt.COMMENT and name in hashed and are_names):
            continue
        if kind is Doubt.HASHED and are_names:
            # `#A` beside `A` may be a run that was struck out, and one `# seed,3` a comment.
            if name.lstrip("# ") in sure or (name.startswith("# ") and hashed[name] == 1):
                raise _comment_or_row(line, name)
            continue
        if kind is Doubt.HASHED and is_number(text.split(table.separator or " ")[0].lstrip("# ")):
            raise _comment_or_row(line, text)
        if kind is Doubt.BARE and are_names and name:
            continue  # the failed run of a design that has no other
        if kind in (Doubt.STRAY, Doubt.BARE):
            raise _not_a_row(line, text, table.separator)
        kept[row] = False
        if kind in (Doubt.FOOTNOTE, Doubt.HASHED):
            remarks[line] = text
    notes = [
        f"Text such as {shown(text)} is taken for a remark, and left out ({on_lines(remarks)})."
        for text in islice(remarks.values(), 1)
    ]
    return table.keeping(kept), notes
