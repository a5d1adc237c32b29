"""Which line is a table's header, and what its columns mean."""

import difflib
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

from ocbag_jax._src.tables import csv_text
from ocbag_jax._src.tables.csv_numbers import is_number
from ocbag_jax._src.tables.csv_text import Header, column_key
from ocbag_jax._src.tables.errors import TableError

MEANS = ("mean", "average", "avg", "sample mean", "sample_mean")
SDS = ("sd", "std", "stdev", "stddev", "std dev", "std_dev", "standard deviation")
COUNTS = ("n", "count", "runs", "reps", "replications")
STREAMS = ("seed", "replication", "rep")
_ROW_LABELS = ("", "run", "index", "id", "i", "n", "unnamed: 0", *STREAMS)  # of a wide table
_DESIGN_COLUMNS = ("x", "design", "scenario", "name")
_LOOKS_LIKE_GRADIENT = re.compile(r"grad|deriv|slope|^d.*/ ?d|^d_?(y|f|value)(_?dx)?$")


class Columns(NamedTuple):
    """The names that the user gave, where they gave any."""

    x: str = "x"
    value: str = "value"
    gradient: str | None = None
    outputs: tuple[str, ...] = ()  # the constrained ones
    replication: str | None = None


class Layout(NamedTuple):
    """`runs` has a row a replication, `summary` a row a design, and `wide` a column a design."""

    kind: Literal["runs", "summary", "wide"]
    header: Header
    designs: tuple[str, ...]  # a column for each variable; or in a wide table, for each design
    numbers: tuple[str, ...] = ()  # the value and the outputs; or the mean, the sd and the count


def find_layout(
    text: str, variables: Sequence[str] | None, labels: Sequence[str], names: Columns
) -> Layout | None:
    """None if there are only blanks and comments.

    Args:
        text: The table.
        variables: Their names, or None for one variable in the column `names.x`.
        labels: The designs, if they are known to be names.
        names: The columns that the user named.
    """
    closest, closest_score, wide = None, (-1, False), None
    for header, is_comment in csv_text.header_candidates(text):
        keys = list(map(column_key, header.cells))
        designs = tuple(variables or _design_columns(keys, names))
        found = sum(column_key(name) in keys for name in designs)
        if found == len(designs) and (layout := _long_layout(header, designs, keys, names)):
            return layout
        score = (
            found + (column_key(names.value) in keys),
            len(keys) > 1 and header.separator != " ",
        )
        if score > closest_score and (score[0] or not is_comment):
            closest, closest_score = Layout("runs", header, designs), score
        # Only the first line that has several cells can head a wide table: the rest look alike.
        first = wide is None or (not wide.designs and wide.header.line == header.line)
        if first and not variables and len(keys) > 1:
            columns = _wide_columns(header, labels)
            if columns or not (is_comment or header.separator == " " or not all(keys[1:])):
                wide = Layout("wide", header, columns)
    if wide and wide.designs and not closest_score[0]:
        return wide
    if csv_text.is_blank(text):
        return None
    raise _no_header(closest, names)


def _design_columns(keys: list[str], names: Columns) -> list[str]:
    """With no variables given: the one column of designs, or an array's x0, x1 and so on."""
    if names.x != "x":
        return names.x.split(",") if column_key(names.x) not in keys else [names.x]
    numbered = [key for key in keys if re.fullmatch(r"x\d+", key)]
    return [name for name in _DESIGN_COLUMNS if name in keys][:1] or numbered or ["x"]


def _long_layout(
    header: Header, designs: tuple[str, ...], keys: list[str], names: Columns
) -> Layout | None:
    free, value = (
        [key for key in keys if key not in map(column_key, designs)],
        column_key(names.value),
    )
    mean, sd, count = (
        next((key for key in free if key in known), None) for known in (MEANS, SDS, COUNTS)
    )
    mean = value if value in keys else mean if value == "value" else None
    # With an sd and a count beside it, the column of values is a column of means.
    if mean and sd and count and len({mean, sd, count}) == 3:
        return Layout("summary", header, designs, (mean, sd, count))
    if value in keys:
        for name in names.outputs:
            if column_key(name) not in keys:
                cause = csv_text.no_such_column(repr(name), header.cells)
                raise TableError(f"line {header.line}: {cause} Correct --constraint.")
        return Layout("runs", header, designs, (names.value, *names.outputs))
    return None


def _wide_columns(header: Header, labels: Sequence[str]) -> tuple[str, ...]:
    """The cells that are designs, if all are but perhaps a first that labels the rows."""
    cells = [
        cell for cell in header.cells[column_key(header.cells[0]) in _ROW_LABELS :] if cell.strip()
    ]
    known = set(map(column_key, labels))
    are_designs = all(column_key(cell) in known if labels else is_number(cell) for cell in cells)
    return tuple(cells) if are_designs and len(cells) > 1 else ()


def _no_header(closest: Layout | None, names: Columns) -> TableError:
    cells, line = (closest.header.cells, closest.header.line) if closest else ([], 1)
    keys = set(map(column_key, cells))
    if keys & set(MEANS) and closest and keys >= set(map(column_key, closest.designs)):
        return TableError(
            f"line {line}: this looks like a table of means. Such a table needs the columns mean, "
            "sd and n, so that the noise is known. If each row is a single replication, name its "
            "column value."
        )
    flag = "--x-column" if not closest or len(closest.designs) == 1 else "--designs"
    wanted = [
        *((name, flag) for name in (closest.designs if closest else [names.x])),
        (names.value, "--value-column"),
    ]
    missing = [(name, flag) for name, flag in wanted if column_key(name) not in keys]
    return TableError(
        f"line {line}: "
        + csv_text.no_such_column(" or ".join(repr(name) for name, _ in missing), cells)
        + f" Choose with {' and '.join(dict.fromkeys(flag for _, flag in missing))}, "
        "or put a header "
        f"in the first {csv_text.MAX_HEADER_LINE:,} lines, separated by commas, semicolons, tabs "
        "or spaces."
    )


def gradient_columns(layout: Layout, names: Columns) -> list[str]:
    """The name of each variable's derivative, whether or not the header has such a column."""
    keys = list(map(column_key, layout.header.cells))
    if names.gradient is not None:
        given = [names.gradient] if len(layout.designs) == 1 else names.gradient.split(",")
        if len(given) != len(layout.designs):
            raise TableError(
                f"--gradient-column must list a name, or nothing, "
                f"for each of {', '.join(layout.designs)}."
            )
        for name in filter(None, given):
            if column_key(name) not in keys:
                cause = csv_text.no_such_column(repr(name), layout.header.cells)
                raise TableError(
                    f"line {layout.header.line}: {cause} Correct --gradient-column or leave it out."
                )
        return [name or _ABSENT for name in given]
    taken = set(map(column_key, layout.designs + layout.numbers))

    def of(variable: str) -> str:
        forms = [
            f"{prefix}{variable}"
            for prefix in ("gradient_", "gradient ", "grad_", "d_", "dvalue/d")
        ]
        forms = ["gradient"] * (len(layout.designs) == 1) + forms
        free = [form for form in forms if column_key(form) not in taken]
        return next((form for form in free if column_key(form) in keys), free[0])

    return [of(variable) for variable in layout.designs]


_ABSENT = "\0"  # the name of no column


def unused_lookalikes(layout: Layout, used: Sequence[str]) -> list[str]:
    """Columns that look meant for us, and are not read."""
    keys = set(map(column_key, used))
    return [
        cell.strip()
        for cell in layout.header.cells
        if (key := column_key(cell)) not in keys
        and key != "gradient_paid"
        and (
            _LOOKS_LIKE_GRADIENT.search(key)
            or difflib.get_close_matches(key, ["gradient"], cutoff=0.75)
        )
    ]
