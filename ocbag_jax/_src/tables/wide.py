"""Read a table that has a column for each design."""

from collections.abc import Sequence
from itertools import islice, zip_longest

import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.designs.listing import Designs, are_names
from ocbag_jax._src.tables import totals, words
from ocbag_jax._src.tables.cells import TableError, is_number, listed, shown
from ocbag_jax._src.tables.columns import Column, Table
from ocbag_jax._src.tables.csv_text import NO_SEPARATOR, Header
from ocbag_jax._src.tables.designs import Matching, locate
from ocbag_jax._src.tables.found import Reading, Runs, failure_note, repeat_note
from ocbag_jax._src.tables.layouts import WideHeader
from ocbag_jax._src.tables.rows import Source, Wanted, read_table

_ROWS_TRIED = 5
_OTHER_SCALE = 30  # times the size of another column's values


def read_wide(source: Source, wide: WideHeader, matching: Matching, paired: bool) -> Runs:
    """The runs under each design. With `paired`, those in one row share their random numbers."""
    header = wide.header
    names = [name.strip() for name in wide.designs]
    # The unnamed column of row labels may say that a row is a total.
    others = [header.cells[0]] * (not header.cells[0].strip()) + wide.others
    alike = len(set(map(words.column_key, names))) < len(names)
    wanted = Wanted((), names, others=others, key=str.strip if alike else words.column_key)
    table, notes = read_table(source, header, wanted, None)
    if not len(table.lines):
        if wide.known_by == "numbers" and len(names) < 4:
            raise _may_be_data(header)
        return Runs.none(matching.designs, notes)
    _refuse_totals([*table.others, table.numbers[0]])

    heading = _heading(wide, matching.designs)
    is_numeric = heading.name == "x"
    mark = table.decimal_mark([heading] * is_numeric + table.numbers, matching.decimal)
    designs, places, design_notes = locate([heading], mark, matching)
    values = np.stack([column.numbers(mark, "value") for column in table.numbers], axis=1)
    if wide.known_by == "guess":
        _refuse_unless_alike(header, names, values)
    is_in_doubt = wide.known_by == "numbers" and not wide.labels_its_rows
    if is_in_doubt and not _are_designs(designs, places, values, matching.designs):
        raise _may_be_data(header)
    _refuse_steps(table, wide)

    lines = np.repeat(table.lines, len(names))
    index = np.tile(places, len(values))
    given = ~np.isnan(values)
    is_total, doubts = totals.unlabelled(index, values.ravel(), lines)
    made = given & ~is_total.reshape(values.shape)
    # A column that ends early has fewer runs. A gap within it is a run that failed.
    failed = (~given & (np.cumsum(made[::-1], axis=0)[::-1] > 0)).ravel()
    runs = made.ravel()
    notes += [*design_notes, *totals.left_out_note(lines[is_total]), *doubts]
    notes.append(f"Line {header.line} is read as the designs, with a column of values under each.")
    if unused := wide.others[wide.labels_its_rows and bool(header.cells[0].strip()) :]:
        notes.append(f"These columns are not in --designs, and are not read: {listed(unused)}.")
    notes += _unheaded_note(source, header)
    notes += failure_note(lines[failed]) + repeat_note(index[runs], values[made], lines[runs])
    columns = {"value": names} | ({"unused": wide.others} if wide.others else {})
    return Runs.of_values(designs, index[runs], values[made], notes)._replace(
        failed=index[failed],
        streams=list(map(str, lines[runs].tolist())) if paired else None,
        reading=Reading("wide", columns),
    )


def _heading(wide: WideHeader, asked: Designs | None) -> Column:
    """The header as a column of designs, whose name says whether they are numbers."""
    if asked is None:
        texts = [name.strip() for name in wide.designs]
        is_numeric = all(map(is_number, texts)) and not words.read_as_names(texts)
    else:
        is_numeric = not are_names(asked)
    lines = np.full(len(wide.designs), wide.header.line)
    in_sheet = wide.header.separator == NO_SEPARATOR
    cells = tuple(wide.designs) if in_sheet else "\0".join(wide.designs)
    return Column("x" if is_numeric else "design", [cells], lines)


def _unheaded_note(source: Source, header: Header) -> list[str]:
    """A note on numbers with no heading. Those left of the designs only label the rows."""
    start = next(place for place, cell in enumerate(header.cells) if cell.strip())
    for line, cells in islice(source.below(header), _ROWS_TRIED):
        for place, (name, cell) in enumerate(zip_longest(header.cells, cells, fillvalue="")):
            if place > start and not name.strip() and is_number(cell):
                return [f"Column {place + 1} has no heading, and is not read (line {line})."]
    return []


def _refuse_totals(columns: Sequence[Column]) -> None:
    for column in columns:
        for cell, line in column.first_lines.items():
            if not is_number(cell) and words.is_statistic(cell):
                raise TableError(
                    f"line {line}: the row {shown(cell.strip())} is not a run. Delete it."
                )


def _refuse_steps(table: Table, wide: WideHeader) -> None:
    for column in table.others:
        if words.counts_time(column.name) and len(column.levels) > 1:
            raise TableError(
                f"line {wide.header.line}: the rows are steps in time, and not runs, by the column "
                f"{shown(column.name)}. Keep one row for each run, or rename the column."
            )


def _are_designs(
    designs: Designs, places: np.ndarray, values: np.ndarray, asked: Designs | None
) -> bool:
    """Whether a line of numbers is the designs, and not the first row of a table with no header."""
    if are_names(designs):  # such as 1.1 and 1.10, or a row of data that ends in a zero
        return False
    heading = np.asarray(designs)[places]
    if asked is not None and np.all(places < len(asked)):
        return len(heading) > 3 or not np.isin(values[:, 0], np.asarray(asked)).all()
    return len(heading) > 3 and bool(np.all(np.diff(heading) > 0) or np.all(np.diff(heading) < 0))


def _may_be_data(header: Header) -> TableError:
    return TableError(
        f"line {header.line}: these numbers may be designs or data. If each heads a column of its "
        "values, give them as --designs. Else add a header, and choose its columns with "
        "--x-column and --value-column."
    )


def _refuse_unless_alike(header: Header, names: Sequence[str], values: np.ndarray) -> None:
    """Columns of one output look alike. A setting, a counter or another output stands out."""
    # Among very many columns one would stand out by chance, and they cannot all be variables.
    tried = len(names) if len(names) <= checks.MAX_VARIABLES else 1
    columns = [column[~np.isnan(column)] for column in values.T]
    sizes = [float(np.abs(column).max()) for column in columns if len(column)]
    has_fractions = bool(np.any(values[~np.isnan(values)] % 1))
    most_levels = max(len(np.unique(column)) for column in columns)
    for name, column in zip(names[:tried], columns, strict=False):
        cause = _unlike_an_output(column, has_fractions, most_levels)
        if not cause and len(column) and 0 < _OTHER_SCALE * np.abs(column).max() < max(sizes):
            cause = "is on another scale than the rest"
        if cause:
            raise TableError(
                f"line {header.line}: no column is named 'x' or 'value', and {shown(name)} "
                f"{cause}, so it may not be a design's values. If each column is, list their names "
                "in --designs. Else choose with --x-column, which takes a list, and --value-column."
            )


def _unlike_an_output(column: np.ndarray, beside_fractions: bool, most_levels: int) -> str:
    if beside_fractions and len(column) and not np.any(column % 1):
        return "holds only whole numbers"
    if len(column) < 3:
        return ""
    steps = np.diff(column)
    counts = np.unique(column, return_counts=True)[1]
    if steps[0] and np.allclose(steps, steps[0], rtol=1e-9, atol=0):
        return "goes in equal steps"
    if len(column) >= 8 and (np.all(steps >= 0) or np.all(steps <= 0)) and steps.any():
        return "is sorted"
    is_balanced = len(counts) > 1 and counts.min() == counts.max() > 1
    if is_balanced or 2 * len(counts) <= min(len(column), most_levels):
        return "takes the same few values again and again"
    return ""
