"""The refusal of a table, and the wording that refusals and notes share."""

import contextlib
from collections.abc import Iterable, Iterator
from itertools import islice

_MOST_LISTED = 10


class TableError(ValueError):
    """A file that cannot be read without guessing. The message gives the cause and the remedy."""


@contextlib.contextmanager
def table_errors(place: str) -> Iterator[None]:
    """Put the file's name before each refusal."""
    try:
        yield
    except TableError as error:
        joint = "," if str(error).startswith(("line ", "sheet ")) else ":"
        raise TableError(f"{place}{joint} {error}") from None


def shown(cell: str) -> str:
    """Quote a cell for a message."""
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")


def listed(items: Iterable[object], joint: str = ", ") -> str:
    """The first few."""
    first = list(map(str, islice(items, _MOST_LISTED + 1)))
    return joint.join(first[:_MOST_LISTED] + ["..."] * (len(first) > _MOST_LISTED))


def on_lines(lines: Iterable[int]) -> str:
    distinct = sorted(set(map(int, lines)))
    return f"line{'s' * (len(distinct) > 1)} {listed(distinct)}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
