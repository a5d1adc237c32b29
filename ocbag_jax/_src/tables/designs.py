"""Designs from the cells of a table."""

import dataclasses
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from ocbag_jax._src.designs.labels import Labels
from ocbag_jax._src.designs.listing import (
    Designs,
    checked_designs,
    coordinates_of,
    label,
    variables_of,
)
from ocbag_jax._src.designs.table import DesignTable, Variable
from ocbag_jax._src.tables import csv_numbers, spellings
from ocbag_jax._src.tables.cells import NumberCell, UnsavedCell
from ocbag_jax._src.tables.columns import Levels
from ocbag_jax._src.tables.csv_numbers import DecimalMark
from ocbag_jax._src.tables.errors import TableError, counted, listed, placed, shown
from ocbag_jax._src.tables.spellings import BOOLEANS, groups_of, loose_key
from ocbag_jax._src.tables.words import column_key


class Located(NamedTuple):
    designs: Designs
    index: np.ndarray  # type: ignore[assignment]  # of each row
    notes: list[str]


def holds_numbers(levels: Levels) -> bool:
    return spellings.holds_numbers(levels.name, levels.cells)


def locate(
    columns: Sequence[Levels], designs: Designs | None, mark: DecimalMark, others_allowed: bool
) -> Located:
    """With no `designs` they are those of the rows. With `others_allowed` those are added."""
    if designs is None:
        own = [own_values(levels, mark) for levels in columns]
        rows = zip(*(values[c.which] for values, c in zip(own, columns, strict=True)), strict=True)
        distinct = np.array(list(dict.fromkeys(rows)), object)
        designs = as_designs({c.name: distinct[:, n] for n, c in enumerate(columns)}, sort=True)
        others_allowed = False

    known, variables, coordinates, notes = coordinates_of(designs), [], [], []
    for levels, variable, column in zip(columns, variables_of(designs), known.T, strict=True):
        if variable.kind == "category":
            variable, found = _codes(levels, variable, others_allowed)
            notes += _notes_on_names(levels, variable, found)
        else:
            found = _numbers(levels, np.unique(column) * 1.0, mark, others_allowed)
            notes += _notes_on_numbers(levels, mark)
            if variable.kind == "integer" and np.any(found % 1):
                variable = variable._replace(kind="real")
        variables.append(variable)
        coordinates.append(found[levels.which])
    index, added = _indices(known, np.stack(coordinates, axis=1))
    if not len(added):
        return Located(designs, index, notes)

    if isinstance(designs, DesignTable):
        every = np.vstack([known, added])
        wider: Designs = dataclasses.replace(designs, coordinates=every, variables=tuple(variables))
    else:
        wider = np.concatenate([designs, added.reshape(-1, *designs.shape[1:])])
    outside = index >= len(known)
    lowest, highest = np.min(coordinates, axis=1), np.max(coordinates, axis=1)
    overlap = np.all((lowest <= known.max(axis=0)) & (highest >= known.min(axis=0)))
    if not (others_allowed and overlap):
        row = int(np.argmax(outside))
        line = max(levels.lines[levels.which[row]] for levels in columns)
        raise TableError(
            f"line {line}: {label(wider, index[row])} is no design. Correct the row, or check "
            "--designs and --x-column."
        )
    others = listed((label(wider, n) for n in range(len(known), len(wider))), "; ")
    notes.append(
        f"--designs leaves out the designs of {counted(outside.sum(), 'row')} ({others}). They "
        "inform the fit, but are neither selected nor planned."
    )
    return Located(wider, index, notes)


def _indices(known: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place among the known designs and then the new ones, and those new ones."""
    every = np.vstack([known, rows])
    if every.shape[1] == 1:
        _, first, kind = np.unique(every[:, 0], return_index=True, return_inverse=True)
    else:
        _, first, kind = np.unique(every, return_index=True, return_inverse=True, axis=0)
    in_order_of_rows = np.argsort(np.argsort(first))
    return in_order_of_rows[kind.ravel()[len(known) :]], every[np.sort(first)[len(known) :]]


def _numbers(
    levels: Levels, known: np.ndarray, mark: DecimalMark, others_allowed: bool
) -> np.ndarray:
    first_lines = dict(zip(levels.cells, levels.lines, strict=True))
    return csv_numbers.match_designs(first_lines, known, mark, levels.name, others_allowed)


def _codes(levels: Levels, variable: Variable, others_allowed: bool) -> tuple[Variable, np.ndarray]:
    """The variable with any new labels, and the code of each distinct cell."""
    labels = list(variable.labels)
    exact = {str(name): code for code, name in enumerate(labels)}
    loose: dict[str, int | None] = {}
    for name, code in exact.items():
        loose[loose_key(name)] = None if loose_key(name) in loose else code
    codes = []
    for cell, line in zip(levels.cells, levels.lines, strict=True):
        text = _name(cell, line, levels.name)
        found = exact.get(text, exact.get(text.removeprefix("'"), loose.get(loose_key(text))))
        if found is None and not others_allowed:
            raise TableError(
                f"line {line}: the {levels.name} cell {placed(cell)} is none of {listed(exact)}. "
                "Correct the cell, or add it to --designs."
            )
        if found is None:
            found = exact[text] = len(labels)
            labels.append(text)
        codes.append(found)
    if len(labels) > len(variable.labels):
        variable = variable._replace(labels=Labels(labels))
    return variable, np.array(codes, np.float64)


def _name(cell: str, line: int, column: str) -> str:
    text = cell.strip()
    if not text or isinstance(cell, UnsavedCell) or csv_numbers.is_spreadsheet_error(text):
        raise csv_numbers.not_a_number(cell, line, column)
    return str(text)


def _notes_on_names(levels: Levels, variable: Variable, codes: np.ndarray) -> list[str]:
    names = [name for name in variable.labels if isinstance(name, str)]
    notes = []
    if alike := groups_of((loose_key(name), name) for name in names):
        notes.append(
            f"These names differ only in case or spacing, and are read as different designs: "
            f"{alike}. If they are one design, spell them alike."
        )
    numbers = (name for name in names if re.fullmatch(r"\d*\.?\d+", name))
    if equal := groups_of((Decimal(name), name) for name in numbers):
        notes.append(
            f"These are the same number, and are read as the names of different designs: {equal}. "
            "If they are one design, spell them alike."
        )
    texts = [name for name in names if not csv_numbers.is_number(name)]
    if 0 < 2 * len(texts) < len(names):
        notes.append(
            f"The designs are read as names, in no order, since {listed(map(shown, texts))} among "
            "them is no number."
        )
    pairs = zip(codes.astype(int).tolist(), levels.cells, strict=True)
    if merged := groups_of(pair for pair in pairs if isinstance(variable.labels[pair[0]], str)):
        notes.append(f"These differ only in case or spacing, and are read as one design: {merged}.")
    if hashed := [name for name in names if name.startswith("#")]:
        notes.append(
            f"Names that start with # are read as designs, not comments: {listed(hashed)}."
        )
    return notes


def _notes_on_numbers(levels: Levels, mark: DecimalMark) -> list[str]:
    numbers, _ = csv_numbers.parse_numbers(levels.cells, mark)
    texts = (cell.strip() for cell in levels.cells)
    fractions = (pair for pair in zip(numbers.tolist(), texts, strict=True) if pair[0] % 1)
    if not (merged := groups_of(fractions)):
        return []
    if not holds_numbers(levels):
        raise TableError(
            f"{merged} in {levels.name!r} are the same number, and may be different names. Spell "
            "them alike, or leave out --designs, or put each name there in double quotes."
        )
    return [
        f"In {levels.name!r}, these are the same number, and so one design: {merged}. If they are "
        "different names, head their column scenario."
    ]


def own_values(levels: Levels, mark: DecimalMark) -> np.ndarray:
    """Each distinct cell as a number, a boolean or a name. Numbers with no mark are integers."""
    pairs = list(zip(levels.cells, levels.lines, strict=True))
    if not holds_numbers(levels):
        names = [_name(cell, line, levels.name) for cell, line in pairs]
        if all(name.lower() in BOOLEANS for name in names):
            return np.array([BOOLEANS[name.lower()] for name in names], object)
        return np.array(names, object)
    numbers = []
    for cell, line in pairs:
        number = float(csv_numbers.python_spelling(cell, line, levels.name, mark))
        # A spreadsheet shows 15 digits, and 0.1 + 0.2 there is the design 0.3.
        numbers.append(float(f"{number:.15g}") if isinstance(cell, NumberCell) else number)
    are_whole = all(cell.strip().lstrip("+-").isdigit() for cell in levels.cells)
    return np.array(list(map(int, numbers)) if are_whole else numbers, object)


def as_designs(columns: dict[str, np.ndarray], sort: bool = False) -> Designs:
    """One column called x, or of names, is a plain list. Otherwise a design is a dictionary."""
    (name, first), *others = columns.items()
    if not others and isinstance(first[0], str):
        return checked_designs(list(first))
    if not others and (sort or column_key(name) == "x"):
        return checked_designs(sorted(first) if sort else list(first))
    return checked_designs(DesignTable.of_columns({name: list(c) for name, c in columns.items()}))
