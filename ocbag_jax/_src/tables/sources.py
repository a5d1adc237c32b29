"""Where a table's rows come from: a text file, or the right sheet of a workbook."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

from ocbag_jax._src.tables import csv_text
from ocbag_jax._src.tables.csv_text import Header
from ocbag_jax._src.tables.errors import TableError, listed, shown
from ocbag_jax._src.tables.words import column_key
from ocbag_jax._src.tables.workbook import Sheet, Workbook


class Source(Protocol):
    title: str | None  # of a sheet
    maximized: bool  # it is a run log, and says so

    @property
    def notes(self) -> list[str]: ...

    @property
    def is_blank(self) -> bool: ...

    def candidates(self) -> Iterator[Header]:
        """Each of the first lines as a header, under each separator. Comments come last."""

    def above(self, header: Header) -> Iterable[list[str]]: ...

    def below(self, header: Header) -> Iterator[tuple[int, list[str]]]:
        """Each row, with its line."""


class Chosen(NamedTuple):
    source: Source
    notes: list[str]


def open_table(
    path: Path,
    fitness: Callable[[Source], int],
    sheet: str | None = None,
    encoding: str | None = None,
    designs_given: bool = False,
) -> Chosen:
    """Of several sheets, the fittest. `fitness` refuses one that does not hold the table."""
    data = csv_text.read_bytes(path)
    if not data.startswith(b"PK\x03\x04"):
        if sheet is not None:
            raise TableError("this is a text file, which has no sheets. Leave out --sheet.")
        return Chosen(csv_text.Text(*csv_text.text_of(path, data, encoding, designs_given)), [])
    book = Workbook(bytes(data))
    if sheet is not None:
        return Chosen(_named(book.sheets, sheet), [])
    filled = [sheet for sheet in book.sheets if not sheet.is_hidden and not sheet.is_blank]
    if len(filled) > 1:
        return _fittest(filled, fitness, book.open_title)
    if filled:
        return Chosen(filled[0], [])
    if hidden := [sheet for sheet in book.sheets if sheet.is_hidden and not sheet.is_blank]:
        raise TableError(f"only hidden sheets hold anything: {_titles(hidden)}. Give --sheet.")
    if not book.sheets:
        raise TableError("this workbook has no sheet of cells. Save the table as CSV.")
    return Chosen(book.sheets[0], [])


def _named(sheets: Sequence[Sheet], title: str) -> Sheet:
    for key in (str, column_key):
        for sheet in sheets:
            if key(sheet.title or "") == key(title):
                return sheet
    raise TableError(f"no sheet is named {shown(title)} among {_titles(sheets)}. Correct --sheet.")


def _fittest(
    sheets: Sequence[Sheet], fitness: Callable[[Source], int], open_title: str | None
) -> Chosen:
    scores, causes = {}, []
    for sheet in sheets:
        try:
            scores[sheet] = fitness(sheet)
        except TableError as error:
            causes.append(f"Sheet {_titles([sheet])}, {error}")
    if not scores:
        raise TableError("no sheet has the columns.\n" + listed(causes, "\n"))
    best = [sheet for sheet, score in scores.items() if score == max(scores.values())]
    chosen = best if len(best) == 1 else [sheet for sheet in best if sheet.title == open_title]
    if not chosen:
        raise TableError(f"the sheets {_titles(best)} each hold a table. Choose with --sheet.")
    others = [sheet for sheet in scores if sheet is not chosen[0]]
    why = ", which was open when the workbook was saved," * (len(best) > 1)
    note = f"Only the sheet {_titles(chosen)}{why} is read. For {_titles(others)}, give --sheet."
    return Chosen(chosen[0], [note] * bool(others))


def _titles(sheets: Iterable[Sheet]) -> str:
    return listed(shown(sheet.title or "") for sheet in sheets)


def place_of(path: object, source: Source) -> str:
    """How a message names the table."""
    return f"{path}" if source.title is None else f"{path}, sheet {shown(source.title)}"
