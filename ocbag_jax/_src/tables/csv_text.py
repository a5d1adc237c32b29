"""Turn a CSV file, however it was saved, into text, records and a header."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ocbag_jax._src.storage.files import LOG_MARK, LOG_VERSION, refuse_if_newer
from ocbag_jax._src.tables.cells import TableError
from ocbag_jax._src.tables.words import column_key

MAX_BYTES = 2**30
MAX_HEADER_LINE = 1000
NO_SEPARATOR = ""  # as between the cells of a sheet
_CHUNK = 2**20
_SEPARATORS = ",;\t| "
# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_UNICODE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls), or one with a password",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF-": "a PDF document",
}
# Colour codes (escape) and page breaks do occur in a simulator's text output.
_BINARY_CHARACTER = re.compile("[\x00-\x08\x0e-\x19]")
_COLOUR_CODE = re.compile(r"\x1b(\[[0-9;:?]*[A-Za-z]|\(B)")


class Header(NamedTuple):
    cells: list[str]
    line: int
    separator: str
    mark: str = ""  # what was taken from the start of a line that may be a comment, such as "# "

    @property
    def keys(self) -> list[str]:
        return list(map(column_key, self.cells))

    @property
    def filled(self) -> list[str]:
        return [cell.strip() for cell in self.cells if cell.strip()]

    @property
    def width(self) -> int:
        """The number of cells, up to the last that holds anything."""
        return max((n for n, cell in enumerate(self.cells, 1) if cell.strip()), default=0)

    def as_typed(self) -> "Header":
        """The header with the # of a first name such as `#1 plan`."""
        if not self.mark or self.mark.endswith(" "):
            return self
        return self._replace(cells=[self.mark.strip() + self.cells[0], *self.cells[1:]])


def comment_mark(line: str) -> str:
    found = re.match(" *#[ #]*", line)
    return found[0] if found else ""


class Text:
    """A text file, as a source of rows."""

    title = None  # only a sheet has one
    notes = ()

    def __init__(self, text: str, maximized: bool) -> None:
        self._text = text
        self.maximized = maximized  # it is a run log, and says so

    @property
    def is_blank(self) -> bool:
        """Whether there are only blanks, separators and comments."""
        return not re.sub(r'(?im)^ *#.*|\A"?sep=.', "", self._text).strip(_SEPARATORS + '\n"')

    def candidates(self) -> Iterator[Header]:
        """Each of the first lines as a header, under each separator. Comments come last."""
        top = list(islice(_lines_of(self._text), MAX_HEADER_LINE))
        declared = re.match(r'"?sep=([^\w\n"])', self._text, re.IGNORECASE)
        separators = _SEPARATORS
        if declared and declared[1] != " ":
            separators = declared[1] + _SEPARATORS.replace(declared[1], "")
        plain = [i for i, line in enumerate(top) if not line.lstrip().startswith("#")]
        # A comment may list the columns too, so it is the header (as NumPy writes it) only if no
        # other line is, and the one just above the data goes first.
        filled = {i for i in plain if top[i].strip()}
        comments = sorted(set(range(len(top))) - set(plain), key=lambda i: (i + 1 not in filled, i))
        for i in plain[bool(declared) :] + comments:
            # A space separates only where nothing else could.
            spaced = not any(separator in top[i] for separator in separators.replace("\t", "")[:-1])
            lines = [top[i].lstrip(" #"), *top[i + 1 :]]
            for separator in separators if spaced else separators[:-1]:
                try:
                    _, cells = next(_records(lines, separator, i + 1))
                except (TableError, StopIteration):
                    continue
                yield Header(cells, i + 1, separator, comment_mark(top[i]))

    def above(self, header: Header) -> Iterator[list[str]]:
        """The lines above the header, split simply, since a title need not be valid CSV."""
        for line in islice(_lines_of(self._text), header.line - 1):
            cells = line.split() if header.separator == " " else line.split(header.separator)
            yield [cell.strip('" \n') for cell in cells]

    def below(self, header: Header) -> Iterator[tuple[int, list[str]]]:
        """Each row below the header, with its line."""
        lines = islice(_lines_of(self._text), header.line - 1, None)
        return islice(_records(lines, header.separator, header.line), 1, None)


def text_of(path: Path, data: bytearray, encoding: str | None, designs_given: bool) -> Text:
    """The file's text, with LF line ends, and every line at its own line number."""
    text = _decode(data, encoding)
    # Concatenated files carry byte-order marks in the middle; DOS tools end with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    text = _COLOUR_CODE.sub("", text)
    maximized = _check_log_header(path, text, designs_given)
    if text.startswith(LOG_MARK):
        # Only the whole lines after the first: a last line with no newline is a torn write.
        text = text[text.find("\n") : text.rfind("\n") + 1]
    if found := _BINARY_CHARACTER.search(text, 0, len(text) if "\0" in text else _CHUNK):
        line = text.count("\n", 0, found.start()) + 1
        raise TableError(
            f"line {line}: this is binary data (a NUL or control character), not CSV text. "
            "Save the table as CSV, remove the character, or name the encoding with --encoding."
        )
    return Text(re.sub(f"\n{LOG_MARK}.*", "\n", text), maximized)


def _check_log_header(path: Path, text: str, designs_given: bool) -> bool:
    """Whether the text is a log that maximised. Refuses a log whose rows alone would mislead.

    A spreadsheet may have put a `sep=` line above the header, and quotes around its parts.
    """
    found = re.match(f'(?:"?sep=.*\n)?"?{LOG_MARK}(.*)', text, re.IGNORECASE)
    if not found:
        return False
    header = re.sub('"+', '"', found[1])
    version = re.search(r'"version": (\d+)', header)
    refuse_if_newer(path, int(version[1]) if version else None, LOG_VERSION)
    for key, what in ("constraints", "constraints"), ("further_objectives", "several objectives"):
        if f'"{key}": {{"' in header:
            raise TableError(
                f"this run log has {what}, which its rows alone do not show. Give the log as it "
                "was written, in UTF-8, and only --designs of its own kind."
            )
    if not designs_given and re.search(r'"designs": \[["{\[]', header):
        raise TableError("this run log has been saved again in another form, so give --designs.")
    return '"maximize": true' in header


def read_bytes(path: Path) -> bytearray:
    if path.is_dir():
        raise TableError("this is a directory. Give the CSV file itself.")
    data = bytearray()
    with path.open("rb") as file:
        size = path.stat().st_size
        # A pipe has no size, so count while reading too.
        while size <= MAX_BYTES and (chunk := file.read(_CHUNK)):
            data += chunk
            size = len(data)
    if size > MAX_BYTES:
        raise TableError(
            f"the file is over the limit of {MAX_BYTES:,} bytes. Remove unused columns or rows."
        )
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise TableError(f"this is {kind}, not CSV text. Save or extract the table as CSV.")
    return data


def _decode(data: bytearray, encoding: str | None) -> str:
    # A replaced byte cannot pass for a digit or a separator, so replacing misreads no number.
    for marked in _UNICODE_ENCODINGS:
        if data.startswith(codecs.encode("\ufeff", marked)):
            return data.decode(marked, "replace")
    if encoding is not None:
        try:
            return data.decode(encoding)
        except UnicodeError as error:
            raise TableError(
                f"this is not {encoding} text ({error}). Correct --encoding."
            ) from None
        except (LookupError, ValueError):
            raise TableError(
                f"--encoding {encoding!r} is not a text encoding. Try utf-8, utf-16 or cp1252."
            ) from None
    # In UTF-16 with no mark, every digit and separator has a zero byte on the same side.
    even = data[0:4096:2]
    odd = data[1:4096:2]
    for unmarked, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 4 + low.count(0):
            return data.decode(unmarked, "replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def _lines_of(text: str) -> Iterator[str]:
    """The lines, without holding them all or splitting at form feeds as `splitlines` does."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end


def _records(lines: Iterable[str], separator: str, first: int) -> Iterator[tuple[int, list[str]]]:
    """Each record with the line it starts on, where `lines` starts at line `first`."""
    space_after_quote = re.compile(f'" +(?={re.escape(separator)}|$)')
    latest = ""

    def tidied() -> Iterator[str]:
        nonlocal latest
        for latest in lines:
            if separator == " ":  # columns that are lined up with spaces or tabs
                latest = latest.replace("\t", " ").strip(" \n") + "\n"
                yield latest
            else:
                yield space_after_quote.sub('"', latest) if '" ' in latest else latest

    # Without `strict`, a quote left open silently swallows the rows after it.
    reader = csv.reader(tidied(), delimiter=separator, skipinitialspace=True, strict=True)
    line = first
    while True:
        try:
            for cells in reader:
                yield line, cells
                line = first + reader.line_num
            return
        except csv.Error as error:
            if not (latest.startswith("# ") and first + reader.line_num == line + 1):
                raise TableError(
                    f"line {line}: a quote is not closed at the end of its cell, or a cell is too "
                    f'long ({error}). Close the quote, and write a quote inside a cell as "".'
                ) from None
            line += 1  # A comment need not be valid CSV.
