"""Read a table that has a row for each run, or a row for each design."""

from collections.abc import Collection
from decimal import Decimal

import numpy as np

from ocbag_jax._src.designs.listing import Designs, variables_of
from ocbag_jax._src.tables import layouts, totals, words
from ocbag_jax._src.tables.cells import DecimalMark, UnsavedCell, not_a_number, spelling_of
from ocbag_jax._src.tables.columns import Column, Table
from ocbag_jax._src.tables.designs import Located, locate
from ocbag_jax._src.tables.errors import TableError
from ocbag_jax._src.tables.found import Matching, Reading, Runs, failure_note, repeat_note
from ocbag_jax._src.tables.layouts import Columns, Layout
from ocbag_jax._src.tables.pooling import check_pooling
from ocbag_jax._src.tables.rows import Wanted, read_table, without_remarks
from ocbag_jax._src.tables.sources import Source
from ocbag_jax._src.tables.words import COUNTS, MEANS, STREAMS, column_key, holds_numbers

_START_OF_A_LOG = ["batch", "design", "replication"]


def read_long(source: Source, layout: Layout, names: Columns, matching: Matching) -> Runs:
    slopes = layouts.gradient_columns(layout, names) if layout.kind == "runs" else []
    stream = _stream_column(layout, names)
    wanted = _wanted(layout, [*slopes, *stream])
    labels = _labels(matching.designs, len(layout.designs))
    table, notes = without_remarks(read_table(source, layout.header, wanted), labels[0])
    if not len(table.lines):
        return Runs.none(matching.designs, notes)

    # A label such as Total must go before it can tell whether the designs are numbers.
    mark = _decimal_mark(table, len(slopes), labels, matching.decimal)
    is_total, doubts = _totals_among_designs(table, labels, mark)
    left_out, table = table.lines[is_total], table.keeping(~is_total)
    if not len(table.lines):
        return Runs.none(matching.designs, totals.left_out_note(left_out))
    mark = _decimal_mark(table, len(slopes), labels, matching.decimal)
    columns = [column.levels for column in table.designs]
    located = locate(columns, matching.designs, mark, matching.others_allowed)
    is_total, more_doubts = _totals_among_runs(table, len(slopes), located.index, mark)
    left_out, table = np.append(left_out, table.lines[is_total]), table.keeping(~is_total)
    notes += [*totals.left_out_note(left_out), *doubts, *more_doubts, *located.notes]
    located = Located(located.designs, located.index[~is_total], notes)

    read = _summaries if layout.kind == "summary" else _single_runs
    runs = read(table, layout, len(slopes), located, mark)
    roles = {"design": layout.designs, "gradient": slopes, "replication": stream}
    return runs._replace(reading=_reading(layout, roles, wanted.others))


def _stream_column(layout: Layout, names: Columns) -> list[str]:
    if names.replication:
        layouts.require_column(layout.header, names.replication, "Correct --replication-column.")
        return [names.replication]
    taken = set(map(column_key, [*layout.designs, *layout.numbers]))
    free = set(map(column_key, layout.header.cells)) - taken
    return [name for name in STREAMS if name in free][:1]


def _wanted(layout: Layout, optional: list[str]) -> Wanted:
    used = set(map(column_key, [*layout.designs, *layout.numbers, *optional]))
    others = {column_key(name): name for name in layout.header.filled}
    if list(others)[:3] == _START_OF_A_LOG:  # its bookkeeping says nothing of the designs
        used |= {"batch", "gradient_paid", "failure"}
    unused = [name for key, name in others.items() if key not in used]
    return Wanted(layout.designs, layout.numbers, optional, unused)


def _labels(designs: Designs | None, width: int) -> list[Collection[str] | None]:
    """For each variable, the names that --designs lists; None where it lists numbers."""
    if designs is None:
        return [()] * width
    return [
        set(map(str, variable.labels)) if variable.kind == "category" else None
        for variable in variables_of(designs)
    ]


def _decimal_mark(
    table: Table, slopes: int, labels: list[Collection[str] | None], given: str | None
) -> DecimalMark:
    numeric = [
        column
        for column, names in zip(table.designs, labels, strict=True)
        if names is None or (not names and holds_numbers(column.name, column.levels.cells))
    ]
    measures = [*table.numbers, *table.optional[:slopes]]
    try:
        return table.decimal_mark([*numeric, *measures], given)
    except TableError:
        # A design such as 0,5 shows the mark, though a label such as Total makes it look a name.
        worded = [c for c in table.designs if any(map(words.is_statistic, c.levels.cells))]
        return table.decimal_mark([*numeric, *worded, *measures], given)


def _totals_among_designs(
    table: Table, labels: list[Collection[str] | None], mark: DecimalMark
) -> tuple[np.ndarray, list[str]]:
    values = table.numbers[0].readable_numbers(mark)
    subjects = [column.name for column in table.numbers]
    found, notes = np.zeros(len(values), bool), []
    no_design = np.ones(len(values), bool)
    for column, names in zip(table.designs, labels, strict=True):
        rows, doubts = totals.labelled_as_designs(column.levels, values, subjects, names or ())
        found |= rows
        notes += doubts
        no_design &= column.levels.where(not cell.strip() for cell in column.levels.cells)
    if no_design.any():
        for column in [*table.optional, *table.others]:
            found |= no_design & totals.labelled_beside(column)
    return found, notes


def _run_numbers(table: Table, slopes: int) -> list[Column]:
    return [*table.optional[slopes:], *(c for c in table.others if words.numbers_runs(c.name))]


def _totals_among_runs(
    table: Table, slopes: int, index: np.ndarray, mark: DecimalMark
) -> tuple[np.ndarray, list[str]]:
    values, run_numbers = table.numbers[0].readable_numbers(mark), _run_numbers(table, slopes)
    others = [c for c in table.others if c not in run_numbers and c.has_few_levels]
    found, notes = np.zeros(len(values), bool), []
    for column in [*run_numbers, *others]:
        rows, doubts = totals.marked_in(column, column in run_numbers, index, values)
        found |= rows
        notes += doubts
    rows, doubts = totals.unlabelled(index, np.where(found, np.nan, values), table.lines)
    return found | rows, notes + doubts


def _single_runs(
    table: Table, layout: Layout, slopes: int, located: Located, mark: DecimalMark
) -> Runs:
    value, *others = table.numbers
    values = value.numbers(mark, "value")
    outputs = {column.name: column.numbers(mark, column.name) for column in others}
    gradients = np.stack([c.numbers(mark, "gradient") for c in table.optional[:slopes]], axis=1)
    made = ~np.logical_or.reduce(np.isnan([values, *outputs.values()]))
    notes = [*located.notes, *failure_note(table.lines[~made])]
    index, streams = located.index[made], None
    if made.any():
        table = table.keeping(made)
        _refuse_means(layout, table, index)
        run_numbers = _run_numbers(table, slopes)
        unused = [column for column in table.others if column not in run_numbers]
        notes += check_pooling(index, run_numbers, unused, mark)
        notes += repeat_note(index, values[made], table.lines)
    for column in table.optional[slopes:]:
        streams = _stream_labels(column, mark) if made.any() else []
    notes += [
        f"The column {column.name!r} is not used. If it is a gradient, name it with "
        "--gradient-column."
        for column in table.others
        if layouts.looks_like_gradient(column.name)
    ]
    outputs = {name: column[made] for name, column in outputs.items()}
    found = index, values[made], gradients[made], outputs, located.index[~made]
    return Runs(located.designs, *found, notes, streams)


def _refuse_means(layout: Layout, table: Table, index: np.ndarray) -> None:
    """One row for each design, beside a spread or a count of runs, is a mean and no single run."""
    names = [column.name for column in table.others]
    is_mean = bool(set(words.words(table.numbers[0].name).split()) & set(MEANS))
    counts = [name for name in names if column_key(name) in COUNTS[2:]]
    counts += [name for name in names if column_key(name) in COUNTS[:2] and is_mean]
    signs = [name for name in names if words.is_spread(name)] + counts
    if signs and np.bincount(index).max() == 1:
        otherwise = f"If each row is a single replication, rename {signs[0]!r}."
        raise layouts.table_of_means(layout.header, otherwise)


def _stream_labels(column: Column, mark: DecimalMark) -> list[str]:
    """A whole number is the same label however it is printed: 101, 101.0 or 1.01e2."""

    def label(cell: str, line: int) -> str:
        if isinstance(cell, UnsavedCell):
            raise not_a_number(cell, line, column.name)
        spelling = None if cell.isdecimal() else spelling_of(cell, mark)
        number = Decimal(spelling) if spelling else None
        return str(int(number)) if number is not None and number == int(number) else cell.strip()

    levels = column.levels
    labels = list(map(label, levels.cells, levels.lines))
    return [labels[level] for level in levels.which.tolist()]


def _summaries(
    table: Table, layout: Layout, slopes: int, located: Located, mark: DecimalMark
) -> Runs:
    roles = zip(table.numbers, ["value", *layout.numbers[1:]], strict=True)
    mean, typed_sd, count = (column.numbers(mark, role) for column, role in roles)
    sd, some = np.where(count == 1, 0, typed_sd), count != 0
    sound = ~np.isnan(mean) & (sd >= 0) & (count > 0) & (count % 1 == 0)
    for row in np.flatnonzero(some & ~sound)[:1]:
        raise TableError(
            f"line {table.lines[row]}: a row of a summary needs a mean, an sd of 0 or more, and a "
            f"whole number of runs, but has {mean[row]:g}, {typed_sd[row]:g} and {count[row]:g}."
        )
    notes = [*located.notes, *check_pooling(located.index, [], table.others, mark)]
    notes.append("Each row is read as the mean, sd and number of a design's runs.")
    return Runs.none(located.designs, notes)._replace(
        index=located.index[some],
        value=mean[some],
        gradient=np.full((some.sum(), 1), np.nan),
        summary=(sd[some], count[some]),
    )


def _reading(layout: Layout, roles: dict, unused: Collection[str]) -> Reading:
    spelled = {column_key(name): name for name in layout.header.filled}
    value, *others = layout.numbers
    measures = {"value": [value], "output": others}
    if layout.kind == "summary":
        measures = {"mean": [value], "sd": others[:1], "count": others[1:]}
    every = {"design": roles["design"]} | measures | roles | {"unused": unused}
    columns = {
        role: [spelled[column_key(name)] for name in names if column_key(name) in spelled]
        for role, names in every.items()
    }
    return Reading(layout.kind, {role: names for role, names in columns.items() if names})
