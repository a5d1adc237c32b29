"""What a cell holds, and how a message quotes it. A number may have either decimal mark."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

_MOST_LISTED = 10
_SPACERS = " '\u2019\u00a0\u2009\u202f"
_MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "<na>", "none", "nat", "null", "missing"}
_OTHER_MARK = {".": ",", ",": "."}
# Narrower than float(), which also takes 1_000, nan and the digits of other scripts.
_NUMBER = {
    mark: re.compile(
        rf"[-+\u2212]?(?=[{mark}]?[0-9])"
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}([{other}{_SPACERS}])[0-9]{{3}}(?:\1[0-9]{{3}})*(?![eEdD]))"
        rf"(?:[{mark}][0-9]*)?(?:[eEdD][-+\u2212]?[0-9]{{1,4}})?"
    )
    for mark, other in _OTHER_MARK.items()
}
_TO_PYTHON = {
    mark: str.maketrans(f"{mark}\u2212dD", ".-ee", other + _SPACERS)
    for mark, other in _OTHER_MARK.items()
}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|#+|[A-Z/0_]+[!?]|GETTING_DATA)|Err:\d{3}")
_PLAIN = {mark: re.compile(f"[-+0-9eE {mark}]*") for mark in _OTHER_MARK}


class TableError(ValueError):
    """A file that cannot be read without guessing. The message gives the cause and the remedy."""


def shown(cell: str) -> str:
    """Quote a cell for a message."""
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")


def listed(items: Iterable[object], joint: str = ", ") -> str:
    """The first few items, joined."""
    first = list(map(str, islice(items, _MOST_LISTED + 1)))
    return joint.join(first[:_MOST_LISTED] + ["..."] * (len(first) > _MOST_LISTED))


def on_lines(lines: Iterable[int]) -> str:
    distinct = sorted(set(map(int, lines)))
    return f"line{'s' * (len(distinct) > 1)} {listed(distinct)}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


class NumberCell(str):
    """A workbook's cell that holds a number, as Python spells it whatever the decimal mark."""

    __slots__ = ()


class TextCell(str):
    """Any other cell of a workbook, with its address. A text file's cells are plain strings."""

    __slots__ = ("address",)
    address: str


class TimeCell(TextCell):
    """A date, a time of day or a duration. It may name a design, and is never a number."""

    __slots__ = ()


class UnsavedCell(TextCell):
    """A formula whose result the workbook does not hold."""

    __slots__ = ()


def cell_at(address: str, text: str, kind: type[TextCell] = TextCell) -> TextCell:
    cell = kind(text)
    cell.address = address
    return cell


class DecimalMark(NamedTuple):
    sign: str
    source: str  # what settled it, for messages


def placed(cell: str) -> str:
    """Quote a cell, with its address if it is a workbook's."""
    return shown(cell.strip()) + (f" ({cell.address})" if isinstance(cell, TextCell) else "")


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    cell = cell.strip()
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_spreadsheet_error(cell: str) -> bool:
    return _SPREADSHEET_ERROR.fullmatch(cell.strip()) is not None


def settle_decimal_mark(cells: Iterable[tuple[int, str]]) -> DecimalMark:
    """The mark of the first (line, cell) that has only one reading."""
    doubtful = None
    for line, cell in cells:
        if "." not in cell and "," not in cell:
            continue
        readings = [mark for mark in ".," if _NUMBER[mark].fullmatch(cell.strip())]
        # 1.234.567 settles nothing: it is also what a spreadsheet makes of a misread 1.234567.
        if len(readings) == 1 and readings[0] in cell:
            return DecimalMark(readings[0], f"{placed(cell)} on line {line}")
        if readings and doubtful is None:
            doubtful = f"line {line}: {placed(cell)}"
    if doubtful:
        raise TableError(
            f"{doubtful} is ambiguous: no number that is written as text shows whether its mark "
            "separates decimals or thousands. Give --decimal . or --decimal , to say which is "
            "decimal."
        )
    return DecimalMark(".", "default")


def not_a_number(cell: str, line: int, role: str, mark: DecimalMark | None = None) -> TableError:
    """The refusal of a cell that is no finite number with this decimal mark."""
    start = f"line {line}: the {role} cell {placed(cell)}"
    if isinstance(cell, UnsavedCell):
        return TableError(
            f"{start} is a formula with no saved result to trust. Open the workbook in a "
            "spreadsheet, recalculate it and save it."
        )
    if mark and is_number(cell) and not _NUMBER[mark.sign].fullmatch(cell.strip()):
        return TableError(
            f"{start} does not fit the decimal mark '{mark.sign}' set by {mark.source}. Use "
            "one mark throughout, and check --decimal if you give it."
        )
    for sign in cell:
        is_unit = sign == "%" or unicodedata.category(sign) == "Sc"
        if is_unit and is_number(cell.replace(sign, "")):
            kind = "percent" if sign == "%" else "currency"
            return TableError(
                f"{start} has the {kind} sign {sign!r}. Format the whole column as plain numbers, "
                "and save it again."
            )
    cause = "is not a plain finite number"
    if not cell.strip():
        cause = "is empty, as are all but the first of merged cells"
    elif cell.strip().startswith("#"):
        cause = "is a spreadsheet error, not a number"
    elif isinstance(cell, TimeCell):
        cause = "is formatted as a date or a time, not as a number"
    way_out = "leave it empty" if role.startswith("gradient") else "delete the row"
    return TableError(f"{start} {cause}. Correct the cell or {way_out}.")


def spelling_of(cell: str, mark: DecimalMark) -> str | None:
    """The cell's number as Python writes it; None if it holds no finite one."""
    if isinstance(cell, NumberCell):
        spelling = str(cell)
    elif _NUMBER[mark.sign].fullmatch(cell.strip()):
        spelling = cell.strip().translate(_TO_PYTHON[mark.sign])
    else:
        return None
    return spelling if math.isfinite(float(spelling)) else None


def read_numbers(cells: Sequence[str], mark: DecimalMark) -> tuple[np.ndarray, np.ndarray]:
    """The cells as finite floats or NaN, and which are neither numbers nor marked as missing."""
    faulty = np.zeros(len(cells), bool)
    # On these characters float() accepts nothing that it should not, and it is much faster.
    if _PLAIN[mark.sign].fullmatch("".join(cells)):
        with suppress(ValueError):
            numbers = np.array([float(c.replace(",", ".")) if c else math.nan for c in cells])
            if not np.isinf(numbers).any():
                return numbers, faulty
    numbers = np.full(len(cells), math.nan)
    for row, cell in enumerate(cells):
        if (spelling := spelling_of(cell, mark)) is not None:
            numbers[row] = float(spelling)
        else:
            faulty[row] = not is_missing(cell)
    return numbers, faulty
