"""Read the results of an outside simulator from a table. docs/tables.md has the rules."""

import os
from pathlib import Path

from ocbag_jax._src.designs.listing import Designs, are_names, are_numbers, variables_of
from ocbag_jax._src.tables.errors import TableError, table_errors
from ocbag_jax._src.tables.found import Matching, Runs
from ocbag_jax._src.tables.layouts import Columns, Layout, find_layout
from ocbag_jax._src.tables.long import read_long
from ocbag_jax._src.tables.sources import Source, open_table, place_of
from ocbag_jax._src.tables.wide import read_wide
from ocbag_jax._src.tables.wide_headers import WideHeader
from ocbag_jax._src.tables.words import column_key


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
        """Named columns are surer than a line of numbers, or a guess."""
        layout = _layout(source, designs, names)
        if isinstance(layout, WideHeader) and layout.known_by != "labels":
            return 1
        return 0 if layout is None else 2

    with table_errors(os.fspath(path)):
        source, notes = open_table(Path(path), fitness, sheet, encoding, designs is not None)
    with table_errors(place_of(path, source)):
        layout = _layout(source, designs, names)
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


def _layout(source: Source, designs: Designs | None, names: Columns) -> Layout | WideHeader | None:
    if designs is None:
        return find_layout(source, None, None, names)
    if are_numbers(designs):
        return find_layout(source, None, (), names)
    if are_names(designs):
        return find_layout(source, None, list(map(str, designs)), names)
    return find_layout(source, [variable.name for variable in variables_of(designs)], (), names)
