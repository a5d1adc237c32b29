"""The sheets of an .xlsx workbook, as rows of typed cells. A row's number is its line."""

import contextlib
import datetime
import functools
import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any
from xml.etree import ElementTree

from ocbag_jax._src.tables import csv_text
from ocbag_jax._src.tables.cells import (
    NumberCell,
    TableError,
    TextCell,
    TimeCell,
    UnsavedCell,
    cell_at,
    listed,
    shown,
)
from ocbag_jax._src.tables.csv_text import Header
from ocbag_jax._src.tables.words import column_key

_LARGEST_UNPACKED = 2**31
_BYTES_OF_A_CELL = 8  # beside its text: an empty one costs time and memory too
_TIMES = (datetime.date, datetime.time, datetime.timedelta)


class _Workbook:
    def __init__(self, data: bytes) -> None:
        self._data = data
        with _reading():
            root = _main_part(data)
            self.wants_recalculating = _wants_recalculating(root)
            self.open_title = _open_title(root)
            self.sheets = [Sheet(self, sheet) for sheet in self._load(results=False).worksheets]

    @functools.cached_property
    def results(self) -> Any:
        """The book with saved results in place of formulas. openpyxl gives one or the other."""
        return self._load(results=True)

    def _load(self, results: bool) -> Any:
        from openpyxl.reader.excel import ExcelReader  # slow to import, and seldom needed

        reader = ExcelReader(io.BytesIO(self._data), read_only=True, data_only=results)
        reader.read_chartsheet = lambda *_: None  # it holds no cells, and may fail to load
        reader.read()
        return reader.wb


class Sheet:
    """A sheet, as a source of rows."""

    def __init__(self, book: _Workbook, sheet: Any) -> None:
        self.title: str = sheet.title
        self.is_hidden = sheet.sheet_state != "visible"
        self.maximized = False
        self.notes: list[str] = []  # complete once the rows have been read
        self._book = book
        self._sheet = sheet

    @property
    def is_blank(self) -> bool:
        return not any(self._top) and not any(cells for _, cells in self._rows())

    def candidates(self) -> Iterator[Header]:
        headers = [_as_header(line, cells) for line, cells in enumerate(self._top, 1) if cells]
        return iter(sorted(headers, key=lambda header: bool(header.mark)))

    def above(self, header: Header) -> list[list[str]]:
        return self._top[: header.line - 1]

    def below(self, header: Header) -> Iterator[tuple[int, list[str]]]:
        return islice(self._rows(), header.line, None)

    @functools.cached_property
    def _top(self) -> list[list[str]]:
        return [cells for _, cells in islice(self._rows(), csv_text.MAX_HEADER_LINE)]

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row with its line, and without the empty cells at its end."""
        size = 0
        results = None
        for line, row in enumerate(_rows_of(self._sheet), 1):
            filled = [cell for cell in row if cell.value is not None]
            if results is None and any(cell.data_type == "f" for cell in filled):
                with _reading():
                    results = islice(_rows_of(self._book.results[self.title]), line - 1, None)
            saved = next(results) if results else ()
            cells = [""] * (filled[-1].column if filled else 0)
            for cell in filled:
                place = cell.column - 1
                is_formula = cell.data_type == "f"
                cells[place] = self._result(cell, saved[place]) if is_formula else _typed(cell)
            # A small archive can hold a long text many times, or a cell far to the right.
            size += _BYTES_OF_A_CELL * (len(row) + 1) + sum(map(len, cells))
            if size > csv_text.MAX_BYTES:
                raise TableError(
                    f"line {line}: the cells are over the limit of {csv_text.MAX_BYTES:,} bytes. "
                    "Remove unused columns or rows."
                )
            yield line, cells

    def _result(self, formula: Any, saved: Any) -> str:
        if saved.value is None and saved.data_type == "str":
            return ""  # as =IF(A2="", "", ...) gives
        # A program that cannot calculate stores nothing, or 0 and a request to recalculate.
        if saved.value is None or (self._book.wants_recalculating and not saved.value):
            text = getattr(formula.value, "text", formula.value)
            return cell_at(formula.coordinate, str(text), UnsavedCell)
        if self._book.wants_recalculating and not self.notes:
            self.notes.append(
                "The workbook asks to be recalculated, so the saved results of the formulas on "
                f"{shown(self.title)} may be out of date. Recalculate it and save it."
            )
        return _typed(saved)


def _typed(cell: Any) -> str:
    value = cell.value
    if type(value) in (int, float):
        return NumberCell(repr(value))
    kind = TimeCell if isinstance(value, _TIMES) else TextCell
    return cell_at(cell.coordinate, " ".join(str(value).splitlines()), kind)


def _as_header(line: int, cells: list[str]) -> Header:
    mark = csv_text.comment_mark(cells[0])
    first = cells[0][len(mark) :] if mark else cells[0]
    return Header([first, *cells[1:]], line, csv_text.NO_SEPARATOR, mark)


def _rows_of(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs state them wrongly
    rows = sheet.iter_rows(min_row=1, min_col=1)
    while True:
        with _reading():
            some = list(islice(rows, 64))
        if not some:
            return
        yield from some


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no numbers
            yield
    except TableError:
        raise
    except Exception as error:  # openpyxl and its XML parsers have errors of many kinds
        raise TableError(
            "this is a workbook that is damaged or not .xlsx, or a zip archive "
            f"({type(error).__name__}: {shown(str(error))}). Save or extract the table as CSV."
        ) from None


def _main_part(data: bytes) -> ElementTree.Element:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _LARGEST_UNPACKED:
            raise TableError(
                f"the workbook unpacks to over {_LARGEST_UNPACKED:,} bytes, the limit."
            )
        links = ElementTree.fromstring(archive.read("_rels/.rels"))
        targets = {x.get("Type", "").rpartition("/")[2]: x.get("Target", "") for x in links}
        root = ElementTree.fromstring(archive.read(targets["officeDocument"].lstrip("/")))
    if root.tag.startswith("{http://purl.oclc.org/ooxml/"):
        raise TableError(
            "this workbook is saved as Strict Open XML, which is not read. Save it as an ordinary "
            "Excel Workbook (.xlsx), or as CSV."
        )
    return root


def _open_title(root: ElementTree.Element) -> str | None:
    """Of the sheet that was open when the workbook was saved."""
    view = root.find("{*}bookViews/{*}workbookView")
    titles = (sheet.get("name") for sheet in root.iterfind("{*}sheets/{*}sheet"))
    return next(islice(titles, 0 if view is None else int(view.get("activeTab", 0)), None), None)


def _wants_recalculating(root: ElementTree.Element) -> bool:
    """Whether the file asks to be recalculated. openpyxl says so whether or not it does."""
    settings = root.find("{*}calcPr")
    if settings is None:
        return False
    no = ("0", "false")
    unfinished = settings.get("calcCompleted") in no
    unsaved = settings.get("calcMode") == "manual" and settings.get("calcOnSave") in no
    return settings.get("fullCalcOnLoad", "0") not in no or unfinished or unsaved


def choose_sheet(
    data: bytes, title: str | None, fitness: Callable[[Sheet], int]
) -> tuple[Sheet, list[str]]:
    """The named sheet or the fittest, and notes. `fitness` refuses a sheet without the table."""
    book = _Workbook(data)
    if title is not None:
        return _named(book.sheets, title), []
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
    sheets: Sequence[Sheet], fitness: Callable[[Sheet], int], open_title: str | None
) -> tuple[Sheet, list[str]]:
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
