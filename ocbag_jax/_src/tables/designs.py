"""Designs from the cells of a table."""

import dataclasses
import math
import re
from bisect import bisect_left, bisect_right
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
from ocbag_jax._src.tables.cells import (
    DecimalMark,
    NumberCell,
    UnsavedCell,
    is_number,
    is_spreadsheet_error,
    not_a_number,
    placed,
    python_spelling,
    read_numbers,
)
from ocbag_jax._src.tables.columns import Levels
from ocbag_jax._src.tables.errors import TableError, counted, listed, shown
from ocbag_jax._src.tables.words import BOOLEANS, column_key, groups_of, holds_numbers, loose_key


class Located(NamedTuple):
    designs: Designs
    index: np.ndarray  # type: ignore[assignment]  # of each row
    notes: list[str]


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
    return match_designs(first_lines, known, mark, levels.name, others_allowed)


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
    if not text or isinstance(cell, UnsavedCell) or is_spreadsheet_error(text):
        raise not_a_number(cell, line, column)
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
    texts = [name for name in names if not is_number(name)]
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
    numbers, _ = read_numbers(levels.cells, mark)
    texts = (cell.strip() for cell in levels.cells)
    fractions = (pair for pair in zip(numbers.tolist(), texts, strict=True) if pair[0] % 1)
    if not (merged := groups_of(fractions)):
        return []
    if not holds_numbers(levels.name, levels.cells):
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
    if not holds_numbers(levels.name, levels.cells):
        names = [_name(cell, line, levels.name) for cell, line in pairs]
        if all(name.lower() in BOOLEANS for name in names):
            return np.array([BOOLEANS[name.lower()] for name in names], object)
        return np.array(names, object)
    numbers = []
    for cell, line in pairs:
        number = float(python_spelling(cell, line, levels.name, mark))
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


class _PrintedX(NamedTuple):
    cell: str
    line: int
    number: float
    digits: int  # Significant digits shown.
    place: int  # The power of ten of the last of them.
    scientific: bool


def _printed_x(cell: str, line: int, decimal: DecimalMark, name: str) -> _PrintedX:
    spelling = python_spelling(cell, line, name, decimal).lower()
    _, digits, place = Decimal(spelling).as_tuple()
    return _PrintedX(cell, line, float(spelling), len(digits), int(place), "e" in spelling)


def match_designs(
    first_lines: dict[str, int],
    designs: np.ndarray,
    decimal: DecimalMark,
    name: str = "x",
    others_allowed: bool = False,
) -> np.ndarray:
    """The value in `designs` of each distinct x cell, given with the line it is first on.

    With `others_allowed`, a cell that is no design stands for its own number.
    """
    printed = [_printed_x(cell, line, decimal, name) for cell, line in first_lines.items()]
    ordered = np.sort(designs)
    numbers = np.array([x.number for x in printed])
    with np.errstate(over="ignore"):
        nearest = _nearest(ordered, numbers)
        exact = np.abs(numbers - ordered[nearest]) <= _float_tolerance(ordered)[nearest]
    if exact.all():
        return ordered[nearest]

    # The file is rounded, so even a cell that equals one design may stand for its neighbour.
    grid = ordered.tolist()
    finest_place = min(x.place for x in printed)
    most_digits = max(x.digits for x in printed)
    fits_of = []
    for x, is_exact, near in zip(printed, exact, nearest.tolist(), strict=True):
        # Trailing zeros get dropped: 0.7 next to 1.034 means 0.700. If the file may keep a number
        # of significant digits instead, larger numbers rightly show fewer decimals.
        place = finest_place
        if x.number and (most_digits >= 3 or x.scientific):
            place = max(place, x.place + x.digits - most_digits)
        fits = _rounding_to(x.number, place, grid)
        if not fits and is_exact:
            fits = range(near, near + 1)
        # Files rounded in different ways get concatenated, so trust a cell that is not short.
        if not fits and x.digits >= 2 and x.place <= -2:
            fits = _rounding_to(x.number, x.place, grid)
        if not fits and not others_allowed:
            raise TableError(
                f"line {x.line}: the {name} cell {shown(x.cell)} is no design, "
                "to the digits that the "
                f"file shows; the nearest is {grid[near]!r}. Correct the cell, or check --designs "
                "and --x-column."
            )
        fits_of.append(fits)
    for x, fits in zip(printed, fits_of, strict=True):
        if len(fits) > 1:
            raise TableError(
                f"line {x.line}: the {name} cell {shown(x.cell)} is ambiguous: the designs "
                f"{grid[fits[0]]!r} and {grid[fits[1]]!r} both round to it. "
                "Save x with more digits."
            )
    return np.array(
        [grid[fits[0]] if fits else x.number for x, fits in zip(printed, fits_of, strict=True)]
    )


def _nearest(ordered: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    above = np.searchsorted(ordered, numbers).clip(max=len(ordered) - 1)
    below = (above - 1).clip(min=0)
    return np.where(abs(numbers - ordered[below]) < abs(numbers - ordered[above]), below, above)


def _float_tolerance(ordered: np.ndarray) -> np.ndarray:
    """Allow for a simulator in single precision, and for a grid's zero computed as 1e-17."""
    noise = 2.0**-22 * np.abs(ordered) + 1e-15 * np.abs(ordered).max()
    gaps = np.diff(ordered, prepend=-np.inf, append=np.inf)
    return np.minimum(noise, 1e-3 * np.minimum(gaps[:-1], gaps[1:]))


def _rounding_to(number: float, place: int, grid: list[float]) -> range:
    """The designs that round to `number` at 10**place, with ties going either way."""
    reach = float(f"5e{place - 1}") + 2 * math.ulp(number)
    return range(bisect_left(grid, number - reach), bisect_right(grid, number + reach))
