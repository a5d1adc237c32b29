"""The cells that were read from a table, column by column."""

import dataclasses
import enum
import functools
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, compress, islice
from typing import NamedTuple

import numpy as np

from ocbag_jax._src.tables.cells import (
    DecimalMark,
    NumberCell,
    TimeCell,
    not_a_number,
    read_numbers,
    settle_decimal_mark,
)
from ocbag_jax._src.tables.csv_text import NO_SEPARATOR

# A text file's cells are joined by NUL to save memory. A workbook's keep their types.
Chunk = str | tuple[str, ...]
_MOST_LEVELS = 10_000


class Levels(NamedTuple):
    """The distinct cells of a column."""

    name: str
    cells: list[str]
    lines: list[int]  # where each is first
    which: np.ndarray  # each row's place among them

    def where(self, chosen: Iterable[object]) -> np.ndarray:
        """For each row, whether its cell is chosen."""
        return np.fromiter(map(bool, chosen), bool, len(self.cells))[self.which]


class Column:
    def __init__(self, name: str, chunks: Sequence[Chunk], lines: np.ndarray) -> None:
        self.name, self.chunks, self.lines = name, chunks, lines
        self._parsed: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(map(_cells_of, self.chunks))

    @functools.cached_property
    def levels(self) -> Levels:
        places: dict[str, int] = {}
        which = np.fromiter((places.setdefault(cell, len(places)) for cell in self), np.int64)
        first_rows = np.flatnonzero(np.diff(np.maximum.accumulate(which), prepend=-1))
        return Levels(self.name, list(places), self.lines[first_rows].tolist(), which)

    @functools.cached_property
    def has_few_levels(self) -> bool:
        """False for a long column of measurements, whose levels are not worth listing."""
        return len(set(islice(self, 2 * _MOST_LEVELS))) <= _MOST_LEVELS

    def readable_numbers(self, mark: DecimalMark) -> np.ndarray:
        """With NaN for every cell that is no number."""
        return self._parse(mark)[0]

    def numbers(self, mark: DecimalMark, role: str) -> np.ndarray:
        """With NaN for a missing one. Any other cell that is no number is refused."""
        numbers, faulty = self._parse(mark)
        for row in np.flatnonzero(faulty)[:1]:
            cell = next(islice(self, row, None))
            raise not_a_number(cell, int(self.lines[row]), role, mark)
        return numbers

    def keeping(self, rows: np.ndarray) -> "Column":
        flags, chunks = iter(rows.tolist()), list[Chunk]()
        for chunk in self.chunks:
            if kept := tuple(compress(_cells_of(chunk), flags)):
                chunks.append("\0".join(kept) if isinstance(chunk, str) else kept)
        return Column(self.name, chunks, self.lines[rows])

    def _parse(self, mark: DecimalMark) -> tuple[np.ndarray, np.ndarray]:
        if mark.mark not in self._parsed:
            parts = [read_numbers(_cells_of(chunk), mark) for chunk in self.chunks]
            numbers, faulty = map(np.concatenate, zip(*parts, strict=True))
            self._parsed[mark.mark] = numbers, faulty
        return self._parsed[mark.mark]


def _cells_of(chunk: Chunk) -> Sequence[str]:
    return chunk.split("\0") if isinstance(chunk, str) else chunk


class Doubt(enum.Enum):
    """Why a row may be no data. Only the other rows can tell."""

    COMMENT = enum.auto()  # it starts with #, and has no value
    HASHED = enum.auto()  # it starts with #, and has a value
    TITLE = enum.auto()  # text alone, before a repeated header
    FOOTNOTE = enum.auto()  # text alone, after a blank row or as a sentence
    STRAY = enum.auto()  # text with no separator
    BARE = enum.auto()  # text, and then empty cells


@dataclasses.dataclass(frozen=True)
class Table:
    designs: list[Column]
    numbers: list[Column]
    optional: list[Column]
    others: list[Column]  # never used, but they may show that the rows are not runs
    lines: np.ndarray
    separator: str
    doubts: dict[int, tuple[Doubt, str]]  # by line, with the row's text
    above: dict[str, int]  # the line of each name that has a value above the header

    def keeping(self, rows: np.ndarray) -> "Table":
        if rows.all():
            return self
        groups = self.designs, self.numbers, self.optional, self.others
        designs, numbers, optional, others = ([c.keeping(rows) for c in group] for group in groups)
        rest = self.lines[rows], self.separator, self.doubts, self.above
        return Table(designs, numbers, optional, others, *rest)

    def decimal_mark(self, numeric: Sequence[Column], given: str | None) -> DecimalMark:
        """The mark that was given, or else the one that the `numeric` columns' text shows."""
        if given:
            return DecimalMark(given, "--decimal")
        if self.separator in (",", " "):
            # Between commas or spaces, 1.234 has a decimal point unless some number has a comma.
            chunks = (chunk for column in numeric for chunk in column.chunks)
            if not any("," in chunk for chunk in chunks):
                return DecimalMark(".", "the separator between cells")
        cells: Iterable[tuple[int, str]] = chain.from_iterable(
            zip(map(int, column.lines), column, strict=True) for column in numeric
        )
        if self.separator == NO_SEPARATOR:
            cells = (pair for pair in cells if not isinstance(pair[1], NumberCell | TimeCell))
        return settle_decimal_mark(cells)
