"""An .xlsx workbook as CSV text, so that one reader serves both. A row keeps its number."""

import csv
import io
import warnings
import zipfile
from xml.etree.ElementTree import ParseError

from ocbag_jax._src.tables.errors import TableError

_LARGEST_UNPACKED = 2**31


def workbook_text(data: bytes | bytearray) -> str:
    """The only sheet with anything on it, or else the one that was open when it was saved."""
    import openpyxl  # slow to import, and most runs never need it

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _LARGEST_UNPACKED:
                raise TableError(
                    f"the workbook unpacks to over {_LARGEST_UNPACKED:,} bytes, the limit."
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no numbers
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {sheet.title: _sheet_text(sheet) for sheet in book.worksheets}
    except (KeyError, OSError, ParseError, zipfile.BadZipFile):
        raise TableError(
            "this is a workbook that is damaged or not .xlsx, or a zip archive. Save or extract "
            "the table as CSV."
        ) from None
    filled = {title: text for title, text in sheets.items() if text.strip(',"\n')}
    if len(filled) > 1:
        title = book.active.title if book.active.title in filled else next(iter(filled))
        warnings.warn(
            f"The workbook has {len(filled)} sheets with data. Only {title!r}, the one that was "
            "open when it was saved, is read.",
            stacklevel=2,
        )
        return filled[title]
    return next(iter(filled.values()), "")


def _sheet_text(sheet: object) -> str:
    text = io.StringIO()
    sheet.reset_dimensions()  # type: ignore[attr-defined]  # some programs state them wrongly
    for row in sheet.iter_rows(min_row=1, min_col=1, values_only=True):  # type: ignore[attr-defined]
        cells = ("" if cell is None else " ".join(str(cell).splitlines()) for cell in row)
        csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue()
