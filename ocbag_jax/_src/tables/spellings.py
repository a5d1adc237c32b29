"""Whether a column's cells are names or numbers, and which of them are spelled nearly alike."""

import collections
import re
from collections.abc import Collection, Iterable

from ocbag_jax._src.tables.csv_numbers import is_number
from ocbag_jax._src.tables.errors import listed, shown
from ocbag_jax._src.tables.words import column_key, holds_names

BOOLEANS = {"true": True, "false": False}
# As programs print numbers: with no leading zero, and with a sign in any exponent.
_PRINTED = re.compile(r"[-+\u2212]?(?:0|[1-9][0-9]*)?(?:[.,]([0-9]*))?([eE][-+][0-9]+)?")
_CLOCK = re.compile(r"0?(\d+:\d\d)(:00)?|(\d{4}-\d\d-\d\d)( 00:00:00)?")
_INVISIBLE = re.compile("[ \u00ad\u200b-\u200f\u2060]")
_DIGITS_OF_A_FLOAT = 15


def _labels_designs(column: str) -> bool:
    return column_key(column) != "x" and holds_names(column)


def may_hold_names(column: str, cells: Collection[str]) -> bool:
    """Under a heading such as `x`, one mistyped number does not turn the others into names."""
    return _labels_designs(column) or 2 * sum(map(is_number, cells)) <= len(cells)


def holds_numbers(column: str, cells: Collection[str]) -> bool:
    """Under a heading such as `scenario`, only if reading them as numbers loses nothing typed."""
    if not _labels_designs(column):
        return not may_hold_names(column, cells)
    texts = [cell.strip() for cell in cells if cell.strip()]
    if not texts or not all(map(is_number, texts)):
        return False
    return not read_as_names(texts)


def read_as_names(numbers: Collection[str]) -> bool:
    """Whether they are spelled as only labels are: `007`, `2E5`, or `1.10` beside `1.1`."""
    printed = [_PRINTED.fullmatch(text.strip()) for text in numbers]
    if any(re.match(r"0\d|\d+[dDeE]\d+$", text.strip()) for text in numbers):
        return True
    if any(text.isdecimal() and len(text) > _DIGITS_OF_A_FLOAT for text in numbers):
        return True
    decimals = [found[1] or "" for found in printed if found and not found[2]]
    keeps_a_zero = any(digits.endswith("0") and digits.strip("0") for digits in decimals)
    return keeps_a_zero and len({len(digits) for digits in decimals if digits}) > 1


def loose_key(name: str) -> str:
    """Without the differences of case and spacing, nor those between 9:00 and 09:00:00."""
    key = column_key(name)
    clock = _CLOCK.fullmatch(key)
    return clock[1] or clock[3] if clock else _INVISIBLE.sub("", key)


def groups_of(pairs: Iterable[tuple[object, str]]) -> str:
    """The spellings that share a key with another, in words; empty if there are none."""
    groups: dict[object, dict[str, None]] = collections.defaultdict(dict)
    for key, spelling in pairs:
        groups[key][spelling] = None
    shared = (group for group in groups.values() if len(group) > 1)
    return listed((listed(map(shown, group), " and ") for group in shared), "; ")
