"""Tell comments, titles and footnotes from rows of data, once every row has been seen."""

import collections
from collections.abc import Collection

import numpy as np

from ocbag_jax._src.tables.columns import Doubt, Table
from ocbag_jax._src.tables.csv_numbers import is_number
from ocbag_jax._src.tables.errors import TableError, on_lines, shown
from ocbag_jax._src.tables.rows import comment_or_row, not_a_row
from ocbag_jax._src.tables.spellings import may_hold_names


def without_remarks(table: Table, labels: Collection[str] | None) -> tuple[Table, list[str]]:
    """The rows of data, and notes on the others.

    Args:
        table: As it was read.
        labels: The values of the first variable, as far as --designs lists them. None if it is
            known to be a number, or the table has no column of designs.
    """
    if not len(table.lines) or not (table.doubts or table.above):
        return table, []
    rows = np.searchsorted(table.lines, list(table.doubts))
    names, sure, are_names = [""] * len(rows), set[str](), False
    if table.designs and labels is not None:
        levels = table.designs[0].levels
        names = [levels.cells[level].strip() for level in levels.which[rows]]
        sure = {levels.cells[level].strip() for level in np.unique(np.delete(levels.which, rows))}
        sure = (sure | set(labels)) - {""}
        are_names = bool(labels) or may_hold_names(levels.name, sure)
    _refuse_data_above(table, sure)

    kinds = [kind for kind, _ in table.doubts.values()]
    hashed = collections.Counter(n for n, k in zip(names, kinds, strict=True) if k is Doubt.HASHED)
    kept, left_out = np.ones(len(table.lines), bool), []
    for row, name, (line, (kind, text)) in zip(rows, names, table.doubts.items(), strict=True):
        if name in sure or (kind is Doubt.COMMENT and name in hashed and are_names):
            continue
        if kind is Doubt.HASHED and are_names:
            # `#A` beside `A` may be a run that was struck out, and one `# seed,3` a comment.
            if name.lstrip("# ") in sure or (name.startswith("# ") and hashed[name] == 1):
                raise comment_or_row(line, name)
            continue
        if kind is Doubt.HASHED and is_number(text.split(table.separator or " ")[0].lstrip("# ")):
            raise comment_or_row(line, text)
        if kind is Doubt.BARE and are_names and name:
            continue  # the failed run of a design that has no other
        if kind in (Doubt.STRAY, Doubt.BARE):
            raise not_a_row(line, text, table.separator)
        kept[row] = False
        if kind in (Doubt.FOOTNOTE, Doubt.HASHED):
            left_out.append((line, text))
    return table.keeping(kept), _left_out_note(left_out)


def _refuse_data_above(table: Table, names: Collection[str]) -> None:
    for name, line in table.above.items():
        if name in names:
            raise TableError(
                f"line {line}: this row of {shown(name)} looks like data above the header. Move "
                "the header up, or delete the line."
            )


def _left_out_note(remarks: list[tuple[int, str]]) -> list[str]:
    if not remarks:
        return []
    lines = on_lines(line for line, _ in remarks)
    return [f"Text such as {shown(remarks[0][1])} is taken for a remark, and left out ({lines})."]
