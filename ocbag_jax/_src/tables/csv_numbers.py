"""What the printed numbers of a CSV file mean: their decimal mark, value and design."""

import math
import re
import unicodedata
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from ocbag_jax._src.tables.cells import NumberCell, TimeCell, UnsavedCell
from ocbag_jax._src.tables.errors import TableError, placed, shown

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


class DecimalMark(NamedTuple):
    mark: str
    source: str  # What settled it, for messages.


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


def not_a_number(
    cell: str, line: int, column: str, decimal: DecimalMark | None = None
) -> TableError:
    """The refusal of a cell that is no finite number with this decimal mark."""
    start = f"line {line}: the {column} cell {placed(cell)}"
    if isinstance(cell, UnsavedCell):
        return TableError(
            f"{start} is a formula with no saved result to trust. Open the workbook in a "
            "spreadsheet, recalculate it and save it."
        )
    if decimal and is_number(cell) and not _NUMBER[decimal.mark].fullmatch(cell.strip()):
        return TableError(
            f"{start} does not fit the decimal mark '{decimal.mark}' set by {decimal.source}. Use "
            "one mark throughout, and check --decimal if you give it."
        )
    for sign in cell:
        if (sign == "%" or unicodedata.category(sign) == "Sc") and is_number(
            cell.replace(sign, "")
        ):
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
    way_out = "leave it empty" if column.startswith("gradient") else "delete the row"
    return TableError(f"{start} {cause}. Correct the cell or {way_out}.")


def spelling_of(cell: str, decimal: DecimalMark) -> str | None:
    """As Python writes the cell's number; None if it holds no finite one."""
    if isinstance(cell, NumberCell):
        spelling = str(cell)
    elif _NUMBER[decimal.mark].fullmatch(cell.strip()):
        spelling = cell.strip().translate(_TO_PYTHON[decimal.mark])
    else:
        return None
    return spelling if math.isfinite(float(spelling)) else None


def python_spelling(cell: str, line: int, column: str, decimal: DecimalMark) -> str:
    spelling = spelling_of(cell, decimal)
    if spelling is None:
        raise not_a_number(cell, line, column, decimal)
    return spelling


def parse_numbers(cells: Sequence[str], decimal: DecimalMark) -> tuple[np.ndarray, np.ndarray]:
    """The cells as finite floats or NaN, and which are neither numbers nor marked as missing."""
    faulty = np.zeros(len(cells), bool)
    # On these characters float() accepts nothing that it should not, and it is much faster.
    if _PLAIN[decimal.mark].fullmatch("".join(cells)):
        with suppress(ValueError):
            numbers = np.array([float(c.replace(",", ".")) if c else math.nan for c in cells])
            if not np.isinf(numbers).any():
                return numbers, faulty
    numbers = np.full(len(cells), math.nan)
    for row, cell in enumerate(cells):
        if (spelling := spelling_of(cell, decimal)) is not None:
            numbers[row] = float(spelling)
        else:
            faulty[row] = not is_missing(cell)
    return numbers, faulty


class _PrintedX(NamedTuple):
    cell: str
    line: int
    number: float
    digits: int  # Significant digits shown.
    place: int  # The power of ten of the last of them.
    scientific: bool


def _printed_x(cell: str, line: int, decimal: DecimalMark, name: str) -> _PrintedX:
    spelling = python_spelling(cell, line, name, decimal).lower()
    _, digits, place = Decimal(spelling).as_tuple()
    return _PrintedX(cell, line, float(spelling), len(digits), int(place), "e" in spelling)


def match_designs(
    first_lines: dict[str, int],
    designs: np.ndarray,
    decimal: DecimalMark,
    name: str = "x",
    others_allowed: bool = False,
) -> np.ndarray:
    """The value in `designs` of each distinct x cell, given with the line it is first on.

    With `others_allowed`, a cell that is no design stands for its own number.
    """
    printed = [_printed_x(cell, line, decimal, name) for cell, line in first_lines.items()]
    ordered = np.sort(designs)
    numbers = np.array([x.number for x in printed])
    with np.errstate(over="ignore"):
        nearest = _nearest(ordered, numbers)
        exact = np.abs(numbers - ordered[nearest]) <= _float_tolerance(ordered)[nearest]
    if exact.all():
        return ordered[nearest]

    # The file is rounded, so even a cell that equals one design may stand for its neighbour.
    grid = ordered.tolist()
    finest_place = min(x.place for x in printed)
    most_digits = max(x.digits for x in printed)
    fits_of = []
    for x, is_exact, near in zip(printed, exact, nearest.tolist(), strict=True):
        # Trailing zeros get dropped: 0.7 next to 1.034 means 0.700. If the file may keep a number
        # of significant digits instead, larger numbers rightly show fewer decimals.
        place = finest_place
        if x.number and (most_digits >= 3 or x.scientific):
            place = max(place, x.place + x.digits - most_digits)
        fits = _rounding_to(x.number, place, grid)
        if not fits and is_exact:
            fits = range(near, near + 1)
        # Files rounded in different ways get concatenated, so trust a cell that is not short.
        if not fits and x.digits >= 2 and x.place <= -2:
            fits = _rounding_to(x.number, x.place, grid)
        if not fits and not others_allowed:
            raise TableError(
                f"line {x.line}: the {name} cell {shown(x.cell)} is no design, "
                "to the digits that the "
                f"file shows; the nearest is {grid[near]!r}. Correct the cell, or check --designs "
                "and --x-column."
            )
        fits_of.append(fits)
    for x, fits in zip(printed, fits_of, strict=True):
        if len(fits) > 1:
            raise TableError(
                f"line {x.line}: the {name} cell {shown(x.cell)} is ambiguous: the designs "
                f"{grid[fits[0]]!r} and {grid[fits[1]]!r} both round to it. "
                "Save x with more digits."
            )
    return np.array(
        [grid[fits[0]] if fits else x.number for x, fits in zip(printed, fits_of, strict=True)]
    )


def _nearest(ordered: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    above = np.searchsorted(ordered, numbers).clip(max=len(ordered) - 1)
    below = (above - 1).clip(min=0)
    return np.where(abs(numbers - ordered[below]) < abs(numbers - ordered[above]), below, above)


def _float_tolerance(ordered: np.ndarray) -> np.ndarray:
    """Allow for a simulator in single precision, and for a grid's zero computed as 1e-17."""
    noise = 2.0**-22 * np.abs(ordered) + 1e-15 * np.abs(ordered).max()
    gaps = np.diff(ordered, prepend=-np.inf, append=np.inf)
    return np.minimum(noise, 1e-3 * np.minimum(gaps[:-1], gaps[1:]))


def _rounding_to(number: float, place: int, grid: list[float]) -> range:
    """The designs that round to `number` at 10**place, with ties going either way."""
    reach = float(f"5e{place - 1}") + 2 * math.ulp(number)
    return range(bisect_left(grid, number - reach), bisect_right(grid, number + reach))
