"""Read the results of an outside simulator from a table. docs/tables.md has the rules."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ocbag_jax._src.designs.listing import Designs, are_names, variables_of
from ocbag_jax._src.tables import csv_numbers, csv_text
from ocbag_jax._src.tables.csv_numbers import DecimalMark
from ocbag_jax._src.tables.csv_text import Header, column_key
from ocbag_jax._src.tables.designs import DesignCells, Located, holds_numbers, locate, table_errors
from ocbag_jax._src.tables.errors import TableError
from ocbag_jax._src.tables.layouts import (
    STREAMS,
    Columns,
    Layout,
    find_layout,
    gradient_columns,
    unused_lookalikes,
)
from ocbag_jax._src.tables.rows import Block, Wanted, decimal_mark, read_blocks

_SHOWN_LINES = 10
_STATISTIC = re.compile(
    r'^[ "]*((?:grand |sub)?total|sum|mean|average|avg|median|sd|std|stdev|min|max|count)\b',
    re.IGNORECASE | re.MULTILINE,
)


class Runs(NamedTuple):
    """One entry a replication, or a row of a summary table, in the order of the file."""

    designs: Designs | None  # those asked for, and then any others that the rows show
    index: np.ndarray  # type: ignore[assignment]  # int64 position in `designs`
    value: np.ndarray  # float64; in a summary table, the mean
    gradient: np.ndarray  # a column for each variable, NaN where the file gives none
    outputs: dict[str, np.ndarray]
    failed: np.ndarray  # the position in `designs` of each run that failed
    notes: list[str]  # what the user should know of how the file was read
    streams: list[str] | None = None  # each run's seed or replication, if the file has them
    summary: tuple[np.ndarray, np.ndarray] | None = None  # each row's sd and count
    maximized: bool = False  # the file is a run log, and says so


def read_runs(
    path: str | os.PathLike[str],
    designs: Designs | None,
    names: Columns = Columns(),  # noqa: B008
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    others_allowed: bool = False,
) -> Runs:
    """Read the replications in `path`, and match each to one of the `designs`.

    With no `designs` they are those that the rows show, and with `others_allowed` those are added.
    `encoding` and `decimal` ("." or ",") are detected unless given. Whatever could be misread
    raises `TableError`.
    """
    if decimal not in (None, ".", ","):
        raise TableError(f"--decimal must be . or , and not {decimal!r}.")
    keys = [column_key(name) for name in names[:3] if isinstance(name, str)]
    if len(set(keys)) < len(keys):
        raise TableError("--x-column, --value-column and --gradient-column must all differ.")
    with table_errors(path):
        text, maximized = csv_text.read_text(Path(path), encoding, designs is not None)
        plain = designs is None or are_names(designs) or getattr(designs, "ndim", 0) == 1
        variables = None if plain else [variable.name for variable in variables_of(designs)]  # type: ignore[arg-type]
        labels = list(map(str, designs)) if designs is not None and are_names(designs) else []
        layout = find_layout(text, variables, labels, names)
        runs = None
        if layout is not None:
            read = _read_wide if layout.kind == "wide" else _read_long
            runs = read(text, layout, names, _Matching(designs, decimal, others_allowed))
        none = np.empty(0, np.int64)
        runs = runs or Runs(designs, none, np.empty(0), np.empty((0, 1)), {}, none, [])
        return runs._replace(maximized=maximized)


class _Matching(NamedTuple):
    designs: Designs | None
    decimal: str | None
    others_allowed: bool


def _read_long(text: str, layout: Layout, names: Columns, matching: _Matching) -> Runs | None:
    width, keys = len(layout.designs), set(map(column_key, layout.header.cells))
    slopes = gradient_columns(layout, names) if layout.kind == "runs" else []
    taken = set(map(column_key, [*layout.designs, *layout.numbers]))
    stream = names.replication or next((name for name in STREAMS if name in keys - taken), None)
    if names.replication and column_key(names.replication) not in keys:
        cause = csv_text.no_such_column(repr(names.replication), layout.header.cells)
        raise TableError(f"line {layout.header.line}: {cause} Correct --replication-column.")
    known = None if matching.designs is None else variables_of(matching.designs)
    numeric_first = known[0].kind != "category" if known else layout.designs[0] == "x"
    wanted = Wanted(
        [*layout.designs, *layout.numbers], [*slopes, *filter(None, [stream])], numeric_first
    )
    blocks = read_blocks(text, layout.header, wanted)
    if not blocks:
        return None

    cells = [DesignCells.of(name, blocks, place) for place, name in enumerate(layout.designs)]
    numeric = [
        known[n].kind != "category" if known else holds_numbers(cells[n]) for n in range(width)
    ]
    measures = range(width, width + len(layout.numbers) + len(slopes))
    mark = decimal_mark(
        blocks, layout.header, [*np.flatnonzero(numeric), *measures], matching.decimal
    )
    roles = ["value", *layout.numbers[1:], *["gradient"] * len(slopes)]
    columns = np.stack(
        [_numbers(blocks, n, role, mark) for n, role in zip(measures, roles, strict=True)], 1
    )
    located = locate(cells, matching.designs, mark, matching.others_allowed)
    lines, count = np.concatenate([block.lines for block in blocks]), len(layout.numbers)
    if layout.kind == "summary":
        return _summaries(located, columns, lines)

    made = ~np.isnan(columns[:, :count]).any(axis=1)
    notes = [
        *located.notes,
        *_failure_note(lines[~made]),
        *_repeat_note(located.index[made], columns[made, 0], lines[made]),
    ]
    for name in unused_lookalikes(layout, [*wanted.required, *wanted.optional]):
        notes.append(
            f"The column {name!r} is not used. If it is a gradient, name it with --gradient-column."
        )
    outputs = {name: columns[made, 1 + n] for n, name in enumerate(layout.numbers[1:])}
    streams = None
    if stream:
        labels = (cell.strip() for block in blocks for cell in block.cells(-1))
        streams = [label for label, kept in zip(labels, made.tolist(), strict=True) if kept]
    found = located.index[made], columns[made, 0], columns[made, count:], outputs
    return Runs(located.designs, *found, located.index[~made], notes, streams)


def _summaries(located: Located, columns: np.ndarray, lines: np.ndarray) -> Runs:
    mean, sd, count = columns.T
    sd, some = np.where(count == 1, 0, sd), count != 0
    sound = ~np.isnan(mean) & (sd >= 0) & (count > 0) & (count % 1 == 0)
    for row in np.flatnonzero(some & ~sound)[:1]:
        raise TableError(
            f"line {lines[row]}: a row of a summary needs a mean, an sd of 0 or more, and a whole "
            f"number of runs, but has {mean[row]:g}, {columns[row, 1]:g} and {count[row]:g}."
        )
    notes = [*located.notes, "Each row is read as the mean, sd and number of a design's runs."]
    none = np.full((some.sum(), 1), np.nan)
    summary = sd[some], count[some]
    return Runs(
        located.designs,
        located.index[some],
        mean[some],
        none,
        {},
        np.empty(0, np.int64),
        notes,
        None,
        summary,
    )


def _read_wide(text: str, layout: Layout, names: Columns, matching: _Matching) -> Runs | None:
    header = layout.header
    blocks = read_blocks(text, header, Wanted(layout.designs, first_is_number=False))
    for found in _STATISTIC.finditer(text):
        if (line := text.count("\n", 0, found.start()) + 1) > header.line:
            raise TableError(f"line {line}: the row {found[1]!r} is not a run. Delete it.")
    if not blocks and len(layout.designs) < 4 and all(map(csv_numbers.is_number, layout.designs)):
        raise _may_be_data(header)
    if not blocks:
        return None
    places, named = (
        range(len(layout.designs)),
        matching.designs is not None and are_names(matching.designs),
    )
    heading = Block(
        np.full(len(places), header.line).tolist(), ("\0".join(layout.designs),) * len(places)
    )
    mark = decimal_mark(blocks if named else [heading, *blocks], header, places, matching.decimal)
    located = locate(
        [DesignCells.of("x", [heading], 0)], matching.designs, mark, matching.others_allowed
    )
    values = np.stack([_numbers(blocks, place, "value", mark) for place in places], axis=1)
    if not named and not _heads_a_wide_table(layout, located, values, matching.designs):
        raise _may_be_data(header)
    lines = np.broadcast_to(
        np.concatenate([block.lines for block in blocks])[:, None], values.shape
    )
    index, made = np.broadcast_to(located.index, values.shape), ~np.isnan(values)
    # A column that ends early has fewer runs. A gap within it is a run that failed.
    failed = ~made & (np.cumsum(made[::-1], axis=0)[::-1] > 0)
    notes = [
        *located.notes,
        f"Line {header.line} is read as the designs, with a column of values under each.",
    ]
    notes += [*_failure_note(lines[failed]), *_repeat_note(index[made], values[made], lines[made])]
    streams = list(map(str, lines[made].tolist())) if names.replication else None
    none = np.full((made.sum(), 1), np.nan)
    return Runs(located.designs, index[made], values[made], none, {}, index[failed], notes, streams)


def _heads_a_wide_table(
    layout: Layout, located: Located, values: np.ndarray, asked: Designs | None
) -> bool:
    """Whether a line of numbers is the designs, and not the first row of a table with no header."""
    heading = np.asarray(located.designs)[located.index]
    if column_key(layout.header.cells[0]) != column_key(layout.designs[0]):  # a label for the rows
        return True
    if asked is not None and np.all(located.index < len(asked)):
        return len(heading) > 3 or not np.isin(values[:, 0], np.asarray(asked)).all()
    return len(heading) > 3 and bool(np.all(np.diff(heading) > 0) or np.all(np.diff(heading) < 0))


def _may_be_data(header: Header) -> TableError:
    return TableError(
        f"line {header.line}: these numbers may be designs or data. If each heads a column of its "
        "values, give them as --designs. Else add a header, and choose its columns with "
        "--x-column and --value-column."
    )


def _numbers(blocks: Sequence[Block], place: int, role: str, mark: DecimalMark) -> np.ndarray:
    return np.concatenate(
        [csv_numbers.parse_numbers(b.cells(place), b.lines, role, mark) for b in blocks]
    )


def _failure_note(lines: np.ndarray) -> list[str]:
    if not len(lines):
        return []
    listed = ", ".join(map(str, np.unique(lines)[:_SHOWN_LINES])) + ", ..." * (
        len(lines) > _SHOWN_LINES
    )
    runs = "1 failed run is" if len(lines) == 1 else f"{len(lines):,} failed runs are"
    return [
        f"{runs} left out, for want of a value (line{'s' * (len(lines) > 1)} {listed}). Failures "
        "that depend on the outcome bias the mean of the others."
    ]


def _repeat_note(index: np.ndarray, values: np.ndarray, lines: np.ndarray) -> list[str]:
    """Rows that repeat an earlier block in order, for longer than chance would have them do."""
    _, first, kind = np.unique(index + 1j * values, return_index=True, return_inverse=True)
    lags = np.arange(len(kind)) - first[kind]
    if not lags.any():
        return []
    # How often two runs at one design agree by chance, as counts and 0/1 outcomes do.
    sizes, repeats = np.bincount(index), np.bincount(kind)
    chance = np.sum(repeats * (repeats - 1.0)) / np.sum(sizes * (sizes - 1.0))
    lag = int(np.argmax(np.bincount(lags[lags > 0])))
    edges = np.flatnonzero(np.diff(np.r_[False, kind[lag:] == kind[:-lag], False]))
    start, end = edges.reshape(-1, 2)[np.argmax(np.diff(edges)[::2])]
    by_chance = chance < 1 and chance ** (end - start) * len(kind) > 0.05
    if min(end - start, lag) < 3 or by_chance:
        return []
    return [
        f"Lines {lines[start + lag]} to {lines[end + lag - 1]} repeat the rows from line "
        f"{lines[start]} on. They are counted again, which overstates the PCS if they were pasted "
        "twice or made with the same seeds. If so, delete them."
    ]
