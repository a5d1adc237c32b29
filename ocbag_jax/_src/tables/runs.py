"""Read a table of runs, or a list of designs. docs/tables.md has the rules."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator
from itertools import zip_longest
from pathlib import Path

from ocbag_jax._src.designs.listing import Designs
from ocbag_jax._src.tables import csv_text
from ocbag_jax._src.tables.cells import TableError, is_number, shown
from ocbag_jax._src.tables.csv_text import Header
from ocbag_jax._src.tables.designs import Matching, as_designs, own_values
from ocbag_jax._src.tables.found import Runs
from ocbag_jax._src.tables.layouts import Columns, WideHeader, find_layout, likeliest_header
from ocbag_jax._src.tables.long import read_long
from ocbag_jax._src.tables.rows import Source, Wanted, read_table
from ocbag_jax._src.tables.wide import read_wide
from ocbag_jax._src.tables.words import column_key, holds_names, holds_numbers
from ocbag_jax._src.tables.workbook import choose_sheet

_NEEDS_A_HEADER = "the first line must be a header that names the variables, with designs below."


def read_runs(
    path: str | os.PathLike[str],
    designs: Designs | None,
    names: Columns = Columns(),  # noqa: B008
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    others_allowed: bool = False,
    paired: bool = False,
) -> Runs:
    """Read the replications in `path`, and match each to one of the `designs`.

    With no `designs` they are those that the rows show, and with `others_allowed` those are added.
    `encoding`, `decimal` ("." or ",") and `sheet` are detected unless given. With `paired`, each
    row of a wide table is one stream. Whatever could be misread raises `TableError`.
    """
    if decimal not in (None, ".", ","):
        raise TableError(f"--decimal must be . or , and not {decimal!r}.")
    keys = [column_key(name) for name in names[:3] if isinstance(name, str)]
    if len(set(keys)) < len(keys):
        raise TableError("--x-column, --value-column and --gradient-column must all differ.")

    def fitness(source: Source) -> int:
        """How surely a sheet holds the runs. Named columns are surer than numbers or a guess."""
        layout = find_layout(source, designs, names)
        if isinstance(layout, WideHeader) and layout.known_by != "labels":
            return 1
        return 0 if layout is None else 2

    with _opened(path, fitness, sheet, encoding, designs is not None) as (source, notes):
        layout = find_layout(source, designs, names)
        matching = Matching(designs, decimal, others_allowed)
        if layout is None:
            runs = Runs.none(designs, [])
        elif isinstance(layout, WideHeader):
            runs = read_wide(source, layout, matching, paired or names.replication is not None)
        else:
            runs = read_long(source, layout, names, matching)
    return runs._replace(
        notes=[*notes, *source.notes, *runs.notes],
        maximized=source.maximized,
        reading=runs.reading and runs.reading._replace(sheet=source.title),
    )


def read_designs(path: str | os.PathLike[str], x_column: str = "x") -> Designs:
    """The designs of `--designs FILE`: a header that names the variables, and a row for each."""
    with _opened(path, lambda sheet: bool(_designs_header(sheet, x_column))) as (source, notes):
        header = _designs_header(source, x_column)
        table, remarks = read_table(source, header, Wanted(header.filled, ()), ())
        if not len(table.lines):
            raise TableError("there are no designs below the header.")
        for column in table.designs:
            if column.name in map(str.strip, column.levels):
                raise TableError(f"{shown(column.name)} is also a value, so {_NEEDS_A_HEADER}")
        numeric = [c for c in table.designs if holds_numbers(c.name, c.levels)]
        mark = table.decimal_mark(numeric, None)
        designs = as_designs({c.name: own_values(c, mark) for c in table.designs})
    for note in (*notes, *remarks, *source.notes):
        warnings.warn(f"{os.fspath(path)}: {note}", stacklevel=2)
    return designs


@contextlib.contextmanager
def _opened(
    path: str | os.PathLike[str],
    fitness: Callable[[Source], int],
    sheet: str | None = None,
    encoding: str | None = None,
    designs_given: bool = False,
) -> Iterator[tuple[Source, list[str]]]:
    """The text or the fittest sheet, and notes. Each refusal gets the table's name before it."""
    place = os.fspath(path)
    source: Source
    notes: list[str] = []
    try:
        data = csv_text.read_bytes(Path(path))
        if data.startswith(b"PK\x03\x04"):
            source, notes = choose_sheet(bytes(data), sheet, fitness)
            place = f"{path}, sheet {shown(source.title)}"
        elif sheet is not None:
            raise TableError("this is a text file, which has no sheets. Leave out --sheet.")
        else:
            source = csv_text.text_of(Path(path), data, encoding, designs_given)
        del data  # it may be a gigabyte
        yield source, notes
    except TableError as error:
        joint = "," if str(error).startswith(("line ", "sheet ")) else ":"
        raise TableError(f"{place}{joint} {error}") from None


def _designs_header(source: Source, x_column: str) -> Header:
    lines = [header for header in source.candidates() if header.separator != " "]
    if header := likeliest_header(lines):
        return header
    # One column, then. Nothing but its wording tells a heading from a first name.
    singles = (line for line in reversed(lines) if not line.mark and len(line.filled) == 1)
    cells = sorted({line.line: line for line in singles}.values(), key=lambda line: line.line)
    if not cells or is_number(cells[0].filled[0]):
        raise TableError(_NEEDS_A_HEADER)
    first = cells[0]
    for header, below in zip_longest(cells, cells[1:]):
        (heading,) = header.filled
        if holds_names(heading) or column_key(heading) == column_key(x_column):
            return header
        if below is not None and is_number(below.filled[0]):
            return header
        if below is None or below.line == header.line + 1:  # a title has a blank line below it
            break
    raise TableError(
        f"line {first.line}: {shown(first.filled[0])} may be a header or the first design. Put a "
        "header above the names, and call it scenario, design or name."
    )
