"""Which line is a table's header, and what its columns mean."""

import collections
import difflib
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

from ocbag_jax._src.tables import csv_text, words
from ocbag_jax._src.tables.csv_numbers import is_number
from ocbag_jax._src.tables.csv_text import Header
from ocbag_jax._src.tables.errors import TableError, shown
from ocbag_jax._src.tables.sources import Source
from ocbag_jax._src.tables.wide_headers import WideHeader, find_wide_header
from ocbag_jax._src.tables.words import COUNTS, DESIGN_COLUMNS, MEANS, SDS, column_key

_LOOKS_LIKE_GRADIENT = re.compile(r"grad|deriv|slope|^d.*/ ?d|^d_?(y|f|value)(_?dx)?$")
_ABSENT = "\0"  # the name of no column


class Columns(NamedTuple):
    """The names that the user gave, where they gave any."""

    x: str = "x"
    value: str = "value"
    gradient: str | None = None
    outputs: tuple[str, ...] = ()  # the constrained ones
    replication: str | None = None


class Layout(NamedTuple):
    """`runs` has a row for each replication, and `summary` a row for each design."""

    kind: Literal["runs", "summary"]
    header: Header
    designs: tuple[str, ...]  # a column for each variable
    numbers: tuple[str, ...] = ()  # the value and the outputs; or the mean, the sd and the count


def find_layout(
    source: Source, variables: Sequence[str] | None, labels: Sequence[str] | None, names: Columns
) -> Layout | WideHeader | None:
    """None if there are only blanks and comments.

    Args:
        source: The table.
        variables: Their names, or None for one variable in the column `names.x`.
        labels: The designs if they are names, none if they are numbers, and None if unknown.
        names: The columns that the user named.
    """
    lines, closest, most_found = [], None, 0
    for header in source.candidates():
        keys = list(map(column_key, header.cells))
        designs = tuple(variables or _design_columns(keys, names))
        found = sum(column_key(name) in keys for name in designs)
        if found == len(designs) and (layout := _long_layout(header, designs, keys, names)):
            return layout
        lines.append(header)
        found += column_key(names.value) in keys
        # A word of a title is no column.
        if found > most_found and (header.separator != " " or not closest):
            closest, most_found = Layout("runs", header, designs), found
    if source.is_blank:
        return None
    has_columns = closest is not None and closest.header.separator != " "
    may_guess = labels is None and names._replace(replication=None) == Columns()
    if not variables and (labels or not has_columns):
        wide = find_wide_header(lines, labels or (), may_guess)
        if wide is not None:
            return wide
    if not has_columns and (likely := likeliest_header(lines)):
        keys = list(map(column_key, likely.cells))
        closest = Layout("runs", likely, tuple(variables or _design_columns(keys, names)))
    first = next((header for header in lines if header.filled), Header([], 1, ","))
    raise no_header(closest or Layout("runs", first, tuple(variables or [names.x])), names)


def likeliest_header(lines: Sequence[Header]) -> Header | None:
    """The first line of several names that is as wide as most lines. A title seldom is."""
    plain = [line for line in lines if not line.mark and line.filled and line.separator != " "]
    shapes = collections.Counter((line.separator, line.width) for line in plain if line.width > 1)
    if not shapes:
        return None
    (separator, width), count = shapes.most_common(1)[0]
    alike = [line for line in plain if line.separator == separator]
    if 2 * count < len(alike) and count < 2:
        return None
    for line in alike:
        if line.width >= width and len(line.filled) > 1:
            return None if any(map(is_number, line.cells)) else line
    return None


def _design_columns(keys: list[str], names: Columns) -> list[str]:
    """With no variables given: the one column of designs, or an array's x0, x1 and so on."""
    if names.x != "x":
        several = [name.strip() for name in names.x.split(",")]
        return [names.x] if column_key(names.x) in keys else several
    numbered = [key for key in keys if re.fullmatch(r"x\d+", key)]
    return [name for name in DESIGN_COLUMNS if name in keys][:1] or numbered or ["x"]


def _long_layout(
    header: Header, designs: tuple[str, ...], keys: list[str], names: Columns
) -> Layout | None:
    free = [key for key in keys if key not in map(column_key, designs)]
    value = column_key(names.value)
    mean, sd, count = (
        next((key for key in free if key in known), None) for known in (MEANS, SDS, COUNTS)
    )
    mean = value if value in keys else mean if value == "value" else None
    # With an sd and a count beside it, the column of values is a column of means.
    if mean and sd and count and len({mean, sd, count}) == 3:
        if names.outputs:
            raise TableError(
                f"line {header.line}: this is a table of means, and --constraint needs a row for "
                "each replication."
            )
        return Layout("summary", header, designs, (mean, sd, count))
    if value in keys:
        for name in names.outputs:
            require_column(header, name, "Correct --constraint.")
        return Layout("runs", header, designs, (names.value, *names.outputs))
    return None


def require_column(header: Header, name: str, mend: str) -> None:
    if column_key(name) not in map(column_key, header.cells):
        cause = csv_text.no_such_column(repr(name), header.cells)
        raise TableError(f"line {header.line}: {cause} {mend}")


def no_header(closest: Layout, names: Columns) -> TableError:
    header = closest.header
    keys = set(map(column_key, header.cells))
    if keys & set(MEANS) and keys >= set(map(column_key, closest.designs)):
        return table_of_means(header, "If each row is a single replication, name its column value.")
    flag = "--x-column" if len(closest.designs) == 1 or names.x != "x" else "--designs"
    wanted = [*((name, flag) for name in closest.designs), (names.value, "--value-column")]
    missing = {name: flag for name, flag in wanted if column_key(name) not in keys}
    cause = csv_text.no_such_column(" or ".join(map(repr, missing)), header.cells)
    flags = " and ".join(dict.fromkeys(missing.values()))
    advice = f"Choose with {flags}, or put a header in the first {csv_text.MAX_HEADER_LINE:,} lines"
    if header.separator != csv_text.NO_SEPARATOR:
        advice += ", separated by commas, semicolons, tabs or spaces"
    return TableError(f"line {header.line}: {cause} {advice}.{_hint(header, missing, names)}")


def _hint(header: Header, missing: dict[str, str], names: Columns) -> str:
    """The flag for the other layouts that such a header may have."""
    is_text = len(header.filled) > 1 and not any(map(is_number, header.cells))
    if "--x-column" not in missing.values() or not is_text:
        return ""
    if names.value in missing:
        return (
            " --x-column takes a list, for several variables. If each column holds the values of "
            "one design, list their names in --designs."
        )
    used = set(map(column_key, [names.value, *names.outputs]))
    free = [name for name in header.filled if column_key(name) not in used]
    variables = ",".join(name for name in free if not words.numbers_runs(name))
    quoted = variables if re.fullmatch(r"[\w,.-]*", variables) else f'"{variables}"'
    return f" For several variables, list them, as in --x-column {quoted}." * ("," in variables)


def table_of_means(header: Header, otherwise: str) -> TableError:
    message = (
        f"line {header.line}: this looks like a table of means. Such a table needs the columns "
        "mean, sd and n, so that the noise is known."
    )
    spreads = [name for name in header.filled if words.is_spread(name)]
    for name in [name for name in spreads if column_key(name) not in SDS][:1]:
        message += f" {shown(name)} is not an sd: {_way_to_sd(words.words(name))}."
    return TableError(f"{message} {otherwise}")


def _way_to_sd(spread: str) -> str:
    if spread.startswith("var"):
        return "the sd is the square root of a variance"
    if re.match("se|st.* ?err", spread):
        return "the sd is a standard error times sqrt(n)"
    return (
        "the sd is a half width times sqrt(n), divided by the quantile of Student's t with n - 1 "
        "degrees of freedom that it was made with"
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
            require_column(layout.header, name, "Correct --gradient-column or leave it out.")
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


def looks_like_gradient(name: str) -> bool:
    key = column_key(name)
    is_close = difflib.get_close_matches(key, ["gradient"], cutoff=0.75)
    return key != "gradient_paid" and bool(_LOOKS_LIKE_GRADIENT.search(key) or is_close)
