"""Which line is a table's header, and what its columns mean."""

import collections
import re
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from ocbag_jax._src.designs.listing import Designs, are_names, are_numbers, variables_of
from ocbag_jax._src.tables import words
from ocbag_jax._src.tables.cells import TableError, is_missing, is_number, shown
from ocbag_jax._src.tables.csv_text import MAX_HEADER_LINE, NO_SEPARATOR, Header
from ocbag_jax._src.tables.rows import Source, Wanted
from ocbag_jax._src.tables.words import column_key, loose_key

_GRADIENT_PREFIXES = ("gradient_", "gradient ", "grad_", "d_", "dvalue/d")
_START_OF_A_LOG = ["batch", "design", "replication"]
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
    designs: list[str]  # a column for each variable
    numbers: list[str]  # the value and the outputs; or the mean, the sd and the count


class WideHeader(NamedTuple):
    """The header of a table that has a column for each design."""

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
    source: Source, asked: Designs | None, names: Columns
) -> Layout | WideHeader | None:
    """The header and what its columns mean; None if there are only blanks and comments."""
    labels = []
    variables = []
    if asked is not None and are_names(asked):
        labels = list(map(str, asked))
    elif asked is not None and not are_numbers(asked):
        variables = [variable.name for variable in variables_of(asked)]
    lines = []
    closest = None
    most_found = 0
    for header in source.candidates():
        keys = header.keys
        designs = variables or _design_columns(keys, names)
        found = sum(column_key(name) in keys for name in designs)
        if found == len(designs) and (layout := _long_layout(header, designs, names)):
            return layout
        lines.append(header)
        found += column_key(names.value) in keys
        # A word of a title is no column.
        if found > most_found and (header.separator != " " or not closest):
            closest = header
            most_found = found
    if source.is_blank:
        return None
    has_columns = closest is not None and closest.separator != " "
    if not variables and (labels or not has_columns):
        may_guess = asked is None and names._replace(replication=None) == Columns()
        if wide := _wide_header(lines, labels, may_guess):
            return wide
    if not has_columns:
        closest = likeliest_header(lines) or closest
    if closest:
        raise _no_header(closest, variables or _design_columns(closest.keys, names), names)
    first = next((header for header in lines if header.filled), Header([], 1, ","))
    raise _no_header(first, variables or [names.x], names)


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
    return [name for name in words.DESIGN_COLUMNS if name in keys][:1] or numbered or ["x"]


def _long_layout(header: Header, designs: list[str], names: Columns) -> Layout | None:
    keys = header.keys
    free = [key for key in keys if key not in map(column_key, designs)]
    value = column_key(names.value)
    roles = words.MEANS, words.SDS, words.COUNTS
    mean, sd, count = (next((key for key in free if key in known), None) for known in roles)
    mean = value if value in keys else mean if value == "value" else None
    # With an sd and a count beside it, the column of values is a column of means.
    if mean and sd and count and len({mean, sd, count}) == 3:
        if names.outputs:
            raise TableError(
                f"line {header.line}: this is a table of means, and --constraint needs a row for "
                "each replication."
            )
        return Layout("summary", header, designs, [mean, sd, count])
    if value in keys:
        for name in names.outputs:
            _require_column(header, name, "Correct --constraint.")
        return Layout("runs", header, designs, [names.value, *names.outputs])
    return None


def _require_column(header: Header, name: str, mend: str) -> None:
    if column_key(name) not in header.keys:
        raise _no_such_column(header, [name], mend)


def _no_such_column(header: Header, names: Iterable[str], mend: str) -> TableError:
    wanted = " or ".join(map(repr, names))
    found = ", ".join(map(shown, header.cells[:20])) + (", ..." if len(header.cells) > 20 else "")
    hint = "" if (found + wanted).isascii() else " If the names look garbled, give --encoding."
    cause = f"no column is named {wanted} among {found or 'the cells'}"
    return TableError(f"line {header.line}: {cause}.{hint} {mend}")


def _no_header(header: Header, designs: list[str], names: Columns) -> TableError:
    """The refusal of a table in no layout, told by the line that comes closest to a header."""
    keys = set(header.keys)
    if keys & set(words.MEANS) and keys >= set(map(column_key, designs)):
        return table_of_means(header, "If each row is a single replication, name its column value.")
    flag = "--x-column" if len(designs) == 1 or names.x != "x" else "--designs"
    wanted = [*((name, flag) for name in designs), (names.value, "--value-column")]
    missing = {name: flag for name, flag in wanted if column_key(name) not in keys}
    flags = " and ".join(dict.fromkeys(missing.values()))
    advice = f"Choose with {flags}, or put a header in the first {MAX_HEADER_LINE:,} lines"
    if header.separator != NO_SEPARATOR:
        advice += ", separated by commas, semicolons, tabs or spaces"
    return _no_such_column(header, missing, f"{advice}.{_hint(header, missing, names)}")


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
    for name in [name for name in spreads if column_key(name) not in words.SDS][:1]:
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


def wanted_columns(layout: Layout, names: Columns) -> Wanted:
    """The columns of a table of runs or of means, by their role."""
    header = layout.header
    gradients = _gradient_columns(layout, names) if layout.kind == "runs" else []
    used = set(map(column_key, layout.designs + layout.numbers))
    streams = [name for name in words.STREAMS if name in header.keys and name not in used][:1]
    if names.replication:
        _require_column(header, names.replication, "Correct --replication-column.")
        streams = [names.replication]
    used |= set(map(column_key, gradients + streams))
    spelled = {column_key(name): name for name in header.filled}
    if list(spelled)[:3] == _START_OF_A_LOG:  # its bookkeeping says nothing of the designs
        used |= {"batch", "gradient_paid", "failure"}
    others = [name for key, name in spelled.items() if key not in used]
    return Wanted(layout.designs, layout.numbers, gradients, streams, others)


def _gradient_columns(layout: Layout, names: Columns) -> list[str]:
    """The name of each variable's derivative, whether or not the header has such a column."""
    keys = layout.header.keys
    if names.gradient is not None:
        given = [names.gradient] if len(layout.designs) == 1 else names.gradient.split(",")
        if len(given) != len(layout.designs):
            raise TableError(
                f"--gradient-column must list a name, or nothing, "
                f"for each of {', '.join(layout.designs)}."
            )
        for name in filter(None, given):
            _require_column(layout.header, name, "Correct --gradient-column or leave it out.")
        return [name or _ABSENT for name in given]
    taken = set(map(column_key, layout.designs + layout.numbers))

    def of(variable: str) -> str:
        forms = ["gradient"] if len(layout.designs) == 1 else []
        forms += [prefix + variable for prefix in _GRADIENT_PREFIXES]
        free = [form for form in forms if column_key(form) not in taken]
        return next((form for form in free if column_key(form) in keys), free[0])

    return [of(variable) for variable in layout.designs]


def _wide_header(lines: list[Header], labels: list[str], may_guess: bool) -> WideHeader | None:
    """The header of a wide table. `labels` are the designs, if they are known to be names."""
    in_order = sorted((line for line in lines if len(line.filled) > 1), key=lambda line: line.line)
    if labels:
        return _headed_by_labels(in_order, labels)
    guess = _headed_by_names(in_order) if may_guess else None
    return guess or _headed_by_numbers(in_order)


def _headed_by_labels(lines: Sequence[Header], labels: Sequence[str]) -> WideHeader | None:
    known = set(map(loose_key, labels))
    best = None
    most = 1
    for line in lines:
        for header in (line.as_typed(), line):
            count = len(known.intersection(map(loose_key, header.filled)))
            if count > most and not (best and best.line != header.line and header.mark):
                best = header
                most = count
    if best is None:
        return None
    return WideHeader(best, [cell for cell in best.cells if loose_key(cell) in known], "labels")


def _headed_by_numbers(lines: Sequence[Header]) -> WideHeader | None:
    """The first line that has several cells, if they are numbers. The rest look alike."""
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
    is_label = column_key(cells[0]) in _ROW_LABELS or words.numbers_runs(cells[0])
    return cells[is_label:]
