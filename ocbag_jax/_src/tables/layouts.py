"""Which line is a table's header, and what its columns mean."""

import collections
import difflib
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

from ocbag_jax._src.tables import csv_text, words
from ocbag_jax._src.tables.cells import is_missing, is_number
from ocbag_jax._src.tables.csv_text import Header
from ocbag_jax._src.tables.errors import TableError, shown
from ocbag_jax._src.tables.sources import Source
from ocbag_jax._src.tables.words import COUNTS, DESIGN_COLUMNS, MEANS, SDS, column_key, loose_key

_LOOKS_LIKE_GRADIENT = re.compile(r"grad|deriv|slope|^d.*/ ?d|^d_?(y|f|value)(_?dx)?$")
_ABSENT = "\0"  # the name of no column
_ROW_LABELS = ("", "#", "index", "id", "i", "n", "no", "no.", "nr", "unnamed: 0")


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


class WideHeader(NamedTuple):
    header: Header
    designs: list[str]  # the cells that head a design's values
    known_by: Literal["labels", "numbers", "guess"]

    @property
    def others(self) -> list[str]:
        designs = set(map(str.strip, self.designs))
        return [name for name in self.header.filled if name not in designs]

    @property
    def labels_its_rows(self) -> bool:
        return self.header.cells[0] != self.designs[0]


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
        cause = no_such_column(repr(name), header.cells)
        raise TableError(f"line {header.line}: {cause} {mend}")


def no_header(closest: Layout, names: Columns) -> TableError:
    header = closest.header
    keys = set(map(column_key, header.cells))
    if keys & set(MEANS) and keys >= set(map(column_key, closest.designs)):
        return table_of_means(header, "If each row is a single replication, name its column value.")
    flag = "--x-column" if len(closest.designs) == 1 or names.x != "x" else "--designs"
    wanted = [*((name, flag) for name in closest.designs), (names.value, "--value-column")]
    missing = {name: flag for name, flag in wanted if column_key(name) not in keys}
    cause = no_such_column(" or ".join(map(repr, missing)), header.cells)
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


def no_such_column(names: str, cells: list[str]) -> str:
    """The cause of a refusal for a missing column, listing those that there are."""
    listed = ", ".join(map(shown, cells[:20])) + (", ..." if len(cells) > 20 else "")
    hint = "" if (listed + names).isascii() else " If the names look garbled, give --encoding."
    return f"no column is named {names} among {listed or 'the cells'}.{hint}"


def find_wide_header(
    lines: Sequence[Header], labels: Sequence[str], may_guess: bool
) -> WideHeader | None:
    """`labels` are the designs, if they are known to be names. Only a guess needs no flag."""
    in_order = sorted((line for line in lines if len(line.filled) > 1), key=lambda line: line.line)
    if labels:
        return _headed_by_labels(in_order, labels)
    guess = _headed_by_names(in_order) if may_guess else None
    return guess or _headed_by_numbers(in_order)


def _headed_by_labels(lines: Sequence[Header], labels: Sequence[str]) -> WideHeader | None:
    known = set(map(loose_key, labels))
    best, most = None, 1
    for line in lines:
        for header in (line.as_typed(), line):
            count = len(known.intersection(map(loose_key, header.filled)))
            if count > most and not (best and best.line != header.line and header.mark):
                best, most = header, count
    if best is None:
        return None
    return WideHeader(best, [cell for cell in best.cells if loose_key(cell) in known], "labels")


def _headed_by_numbers(lines: Sequence[Header]) -> WideHeader | None:
    """Only the first line that has several cells can be the header: the rest look alike."""
    first = None
    for line in lines:
        if first is not None and line.line > first:
            break
        designs = _past_the_row_labels(line)
        if len(designs) > 1 and all(map(is_number, designs)):
            return WideHeader(line, designs, "numbers")
        if not line.mark and line.separator != " " and all(map(str.strip, line.cells[1:])):
            first = line.line
    return None


def _headed_by_names(lines: Sequence[Header]) -> WideHeader | None:
    """The line of names just above the first row of numbers."""
    first = next((line for line in lines if not line.mark and _holds_values(line)), None)
    if first is None:
        return None
    above = [line for line in lines if line.separator == first.separator and line.line < first.line]
    above = [line for line in above if line.width >= first.width]
    # A comment is the header, as NumPy writes it, only if no other line is.
    plain = [line for line in above if not line.mark.endswith(" ")] or above[-1:]
    if len(plain) != 1:  # with a second row of names, such as units, either could be the designs
        return None
    header = plain[0].as_typed()
    designs = _past_the_row_labels(header)
    if len(designs) < 2 or all(map(is_number, _past_the_row_labels(plain[0]))):
        return None
    odd = [name for name in designs if not is_number(name)]
    if 2 * len(odd) < len(designs) and any(map(_is_a_spoilt_number, odd)):
        return None
    is_cut_at_spaces = first.separator == " " and header.width != first.width
    if is_cut_at_spaces or _name_variables_or_outputs(designs):
        return None
    below = [line for line in lines if line.separator == first.separator and line.line > first.line]
    if 2 * sum(not line.mark and not _holds_values(line) for line in below) > len(below) + 1:
        return None
    return WideHeader(header, designs, "guess")


def _name_variables_or_outputs(names: Sequence[str]) -> bool:
    """As `cost` does, or `mean wait` beside `queue length`, but not `cost A` beside `cost B`."""
    outputs = set(map(words.outputs_in, names)) - {frozenset()}
    return len(outputs) > 1 or any(map(words.has_a_role, names))


def _is_a_spoilt_number(cell: str) -> bool:
    return is_missing(cell) or cell.strip().lower() == "inf" or any(map(str.isdigit, cell))


def _holds_values(line: Header) -> bool:
    first, *rest = line.cells
    if not (is_number(first) or is_missing(first) or words.is_run_label(first)):
        return False
    return any(map(is_number, rest)) and all(is_number(cell) or is_missing(cell) for cell in rest)


def _past_the_row_labels(header: Header) -> list[str]:
    cells = [cell for cell in header.cells if cell.strip()]
    is_label = words.column_key(cells[0]) in _ROW_LABELS or words.numbers_runs(cells[0])
    return cells[is_label:]
