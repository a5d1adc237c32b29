"""Read a table that has a row for each run, or a row for each design."""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from ocbag_jax._src.designs.listing import Designs, variables_of
from ocbag_jax._src.tables import cells, totals, words
from ocbag_jax._src.tables.cells import DecimalMark, TableError, UnsavedCell
from ocbag_jax._src.tables.columns import Column, Table
from ocbag_jax._src.tables.csv_text import Header
from ocbag_jax._src.tables.designs import Matching, locate
from ocbag_jax._src.tables.found import Reading, Runs, failure_note, repeat_note
from ocbag_jax._src.tables.layouts import Columns, Layout, table_of_means, wanted_columns
from ocbag_jax._src.tables.pooling import check_pooling
from ocbag_jax._src.tables.rows import Source, Wanted, read_table
from ocbag_jax._src.tables.words import COUNTS, MEANS, column_key, holds_numbers


def read_long(source: Source, layout: Layout, names: Columns, matching: Matching) -> Runs:
    wanted = wanted_columns(layout, names)
    labels = _labels(matching.designs, len(layout.designs))
    table, notes = read_table(source, layout.header, wanted, labels[0])
    if not len(table.lines):
        return Runs.none(matching.designs, notes)
    lines = table.lines

    # A label such as Total must go before it can tell whether the designs are numbers.
    mark = _decimal_mark(table, labels, matching.decimal)
    is_total, doubts = totals.among_designs(table, labels, mark)
    if is_total.all():
        return Runs.none(matching.designs, notes + totals.left_out_note(lines))
    table = table.keeping(~is_total)
    mark = _decimal_mark(table, labels, matching.decimal)
    designs, index, design_notes = locate(table.designs, mark, matching)
    is_total, more_doubts = totals.among_runs(table, index, mark)
    table = table.keeping(~is_total)
    notes += totals.left_out_note(lines[~np.isin(lines, table.lines)])
    notes += doubts + more_doubts + design_notes

    if layout.kind == "summary":
        runs = _summaries(table, index[~is_total], mark)
    else:
        runs = _single_runs(table, layout.header, index[~is_total], mark)
    reading = _reading(layout, wanted)
    return runs._replace(designs=designs, notes=notes + runs.notes, reading=reading)


def _labels(designs: Designs | None, width: int) -> totals.Labels:
    if designs is None:
        return [()] * width
    return [
        set(map(str, variable.labels)) if variable.kind == "category" else None
        for variable in variables_of(designs)
    ]


def _decimal_mark(table: Table, labels: totals.Labels, given: str | None) -> DecimalMark:
    numeric = [
        column
        for column, names in zip(table.designs, labels, strict=True)
        if names is None or (not names and holds_numbers(column.name, column.levels))
    ]
    measures = table.numbers + table.gradients
    try:
        return table.decimal_mark([*numeric, *measures], given)
    except TableError:
        # A design such as 0,5 shows the mark, though a label such as Total makes it look a name.
        worded = [c for c in table.designs if any(map(words.is_statistic, c.levels))]
        return table.decimal_mark([*numeric, *worded, *measures], given)


def _single_runs(table: Table, header: Header, index: np.ndarray, mark: DecimalMark) -> Runs:
    value, *others = table.numbers
    values = value.numbers(mark, "value")
    outputs = {column.name: column.numbers(mark, column.name) for column in others}
    gradients = np.stack([c.numbers(mark, "gradient") for c in table.gradients], axis=1)
    made = ~np.logical_or.reduce(np.isnan([values, *outputs.values()]))
    notes = failure_note(table.lines[~made])
    failed = index[~made]
    index = index[made]
    if made.any():
        table = table.keeping(made)
        _refuse_means(header, table, index)
        unused = [column for column in table.others if not words.numbers_runs(column.name)]
        notes += check_pooling(index, table.run_numbers, unused, mark, may_pair=not table.streams)
        notes += repeat_note(index, values[made], table.lines)
    streams = None
    for column in table.streams:
        streams = _stream_labels(column, mark) if made.any() else []
    notes += [
        f"The column {column.name!r} is not used. If it is a gradient, name it with "
        "--gradient-column."
        for column in table.others
        if words.looks_like_gradient(column.name)
    ]
    outputs = {name: column[made] for name, column in outputs.items()}
    return Runs(None, index, values[made], gradients[made], outputs, failed, notes, streams)


def _refuse_means(header: Header, table: Table, index: np.ndarray) -> None:
    """Refuse one row for each design beside a spread or a count of runs, since it is a mean."""
    names = [column.name for column in table.others]
    is_mean = bool(set(words.words(table.numbers[0].name).split()) & set(MEANS))
    counts = [name for name in names if column_key(name) in COUNTS[2:]]
    counts += [name for name in names if column_key(name) in COUNTS[:2] and is_mean]
    signs = [name for name in names if words.is_spread(name)] + counts
    if signs and np.bincount(index).max() == 1:
        otherwise = f"If each row is a single replication, rename {signs[0]!r}."
        raise table_of_means(header, otherwise)


def _stream_labels(column: Column, mark: DecimalMark) -> list[str]:
    """Each run's label. A whole number is the same however it is printed: 101, 101.0 or 1.01e2."""

    def label(cell: str, line: int) -> str:
        if isinstance(cell, UnsavedCell):
            raise cells.not_a_number(cell, line, column.name)
        spelling = None if cell.isdecimal() else cells.spelling_of(cell, mark)
        number = Decimal(spelling) if spelling else None
        return str(int(number)) if number is not None and number == int(number) else cell.strip()

    labels = [label(cell, line) for cell, line in column.first_lines.items()]
    return [labels[code] for code in column.codes.tolist()]


def _summaries(table: Table, index: np.ndarray, mark: DecimalMark) -> Runs:
    mean = table.numbers[0].numbers(mark, "value")
    typed_sd, count = (column.numbers(mark, column.name) for column in table.numbers[1:])
    sd = np.where(count == 1, 0, typed_sd)
    some = count != 0
    sound = ~np.isnan(mean) & (sd >= 0) & (count > 0) & (count % 1 == 0)
    for row in np.flatnonzero(some & ~sound)[:1]:
        raise TableError(
            f"line {table.lines[row]}: a row of a summary needs a mean, an sd of 0 or more, and a "
            f"whole number of runs, but has {mean[row]:g}, {typed_sd[row]:g} and {count[row]:g}."
        )
    notes = check_pooling(index, [], table.others, mark)
    notes.append("Each row is read as the mean, sd and number of a design's runs.")
    runs = Runs.of_values(None, index[some], mean[some], notes)
    return runs._replace(summary=(sd[some], count[some]))


def _reading(layout: Layout, wanted: Wanted) -> Reading:
    value, *others = layout.numbers
    roles: dict[str, Sequence[str]] = {"design": layout.designs}
    if layout.kind == "summary":
        roles |= {"mean": [value], "sd": others[:1], "count": others[1:]}
    else:
        roles |= {"value": [value], "output": others, "gradient": wanted.gradients}
    roles |= {"replication": wanted.streams, "unused": wanted.others}
    spelled = {column_key(name): name for name in layout.header.filled}
    columns = {
        role: [spelled[key] for key in map(column_key, names) if key in spelled]
        for role, names in roles.items()
    }
    return Reading(layout.kind, {role: names for role, names in columns.items() if names})
