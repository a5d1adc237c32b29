"""Where a table's rows come from: a text file, or the right sheet of a workbook."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from ocbag_jax._src.tables import csv_text
from ocbag_jax._src.tables.csv_text import Text
from ocbag_jax._src.tables.errors import TableError, listed, shown
from ocbag_jax._src.tables.words import column_key
from ocbag_jax._src.tables.workbook import Sheet, Workbook

Source = Text | Sheet  # each offers `candidates` for a header, and the rows `above` and `below` it


def open_table(
    path: Path,
    fitness: Callable[[Source], int],
    sheet: str | None = None,
    encoding: str | None = None,
    designs_given: bool = False,
) -> tuple[Source, list[str]]:
    """The text or the fittest sheet, and notes. `fitness` refuses a sheet without the table."""
    data = csv_text.read_bytes(path)
    if not data.startswith(b"PK\x03\x04"):
        if sheet is not None:
            raise TableError("this is a text file, which has no sheets. Leave out --sheet.")
        return Text(*csv_text.text_of(path, data, encoding, designs_given)), []
    book = Workbook(bytes(data))
    if sheet is not None:
        return _named(book.sheets, sheet), []
    filled = [sheet for sheet in book.sheets if not sheet.is_hidden and not sheet.is_blank]
    if len(filled) > 1:
        return _fittest(filled, fitness, book.open_title)
    if filled:
        return filled[0], []
    if hidden := [sheet for sheet in book.sheets if sheet.is_hidden and not sheet.is_blank]:
        raise TableError(f"only hidden sheets hold anything: {_titles(hidden)}. Give --sheet.")
    if not book.sheets:
        raise TableError("this workbook has no sheet of cells. Save the table as CSV.")
    return book.sheets[0], []


def _named(sheets: Sequence[Sheet], title: str) -> Sheet:
    for key in (str, column_key):
        for sheet in sheets:
            if key(sheet.title) == key(title):
                return sheet
    raise TableError(f"no sheet is named {shown(title)} among {_titles(sheets)}. Correct --sheet.")


def _fittest(
    sheets: Sequence[Sheet], fitness: Callable[[Source], int], open_title: str | None
) -> tuple[Source, list[str]]:
    scores = {}
    causes = []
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
    return chosen[0], [note] * bool(others)


def _titles(sheets: Iterable[Sheet]) -> str:
    return listed(shown(sheet.title) for sheet in sheets)


def place_of(path: object, source: Source) -> str:
    """How a message names the table."""
    return f"{path}" if source.title is None else f"{path}, sheet {shown(source.title)}"
