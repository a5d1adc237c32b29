"""Match the cells of a table to designs, or make designs of them."""

import dataclasses
import math
import re
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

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
    TableError,
    UnsavedCell,
    counted,
    is_number,
    is_spreadsheet_error,
    listed,
    not_a_number,
    placed,
    read_numbers,
    shown,
    spelling_of,
)
from ocbag_jax._src.tables.columns import Column
from ocbag_jax._src.tables.words import BOOLEANS, column_key, groups_of, holds_numbers, loose_key


class Matching(NamedTuple):
    """How the user asked for cells to be understood."""

    designs: Designs | None  # None for those that the rows show
    decimal: str | None
    others_allowed: bool  # whether a row may add a design to those


def locate(
    columns: Sequence[Column], mark: DecimalMark, matching: Matching
) -> tuple[Designs, np.ndarray, list[str]]:
    """The designs, each row's position among them, and notes."""
    designs = matching.designs
    others_allowed = matching.others_allowed and designs is not None
    if designs is None:
        rows = zip(*(own_values(column, mark) for column in columns), strict=True)
        distinct = np.array(list(dict.fromkeys(rows)), object)
        designs = as_designs({c.name: distinct[:, n] for n, c in enumerate(columns)}, sort=True)

    known = coordinates_of(designs)
    variables = []
    coordinates = []
    notes = []
    for column, variable, values in zip(columns, variables_of(designs), known.T, strict=True):
        if variable.kind == "category":
            variable, found = _match_names(column, variable, others_allowed)
            notes += _notes_on_names(column, variable, found)
        else:
            found = _match_numbers(column, np.unique(values) * 1.0, mark, others_allowed)
            notes += _notes_on_numbers(column, mark)
            if variable.kind == "integer" and np.any(found % 1):
                variable = variable._replace(kind="real")
        variables.append(variable)
        coordinates.append(found[column.codes])
    index, added = _indices(known, np.stack(coordinates, axis=1))
    if not len(added):
        return designs, index, notes

    if isinstance(designs, DesignTable):
        every = np.vstack([known, added])
        wider: Designs = dataclasses.replace(designs, coordinates=every, variables=tuple(variables))
    else:
        wider = np.concatenate([designs, added.reshape(-1, *designs.shape[1:])])
    outside = index >= len(known)
    are_above = np.min(coordinates, axis=1) > known.max(axis=0)
    are_below = np.max(coordinates, axis=1) < known.min(axis=0)
    if not others_allowed or np.any(are_above | are_below):
        row = int(np.argmax(outside))
        line = max(c.first_lines[c.levels[c.codes[row]]] for c in columns)
        raise TableError(
            f"line {line}: {label(wider, index[row])} is no design. Correct the row, or check "
            "--designs and --x-column."
        )
    others = listed((label(wider, n) for n in range(len(known), len(wider))), "; ")
    notes.append(
        f"--designs leaves out the designs of {counted(outside.sum(), 'row')} ({others}). They "
        "inform the fit, but are neither selected nor planned."
    )
    return wider, index, notes


def _indices(known: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place among the known designs and then the new ones, and those new ones."""
    every = np.vstack([known, rows])
    axis = 0 if every.shape[1] > 1 else None  # numbers sort much faster than rows
    _, first, kind = np.unique(every, return_index=True, return_inverse=True, axis=axis)
    in_order_of_rows = np.argsort(np.argsort(first))
    return in_order_of_rows[kind.ravel()[len(known) :]], every[np.sort(first)[len(known) :]]


def _match_names(
    column: Column, variable: Variable, others_allowed: bool
) -> tuple[Variable, np.ndarray]:
    """The variable with any new labels, and the code of each level."""
    labels = list(variable.labels)
    exact = {str(name): code for code, name in enumerate(labels)}
    loose: dict[str, int | None] = {}
    for name, code in exact.items():
        loose[loose_key(name)] = None if loose_key(name) in loose else code
    codes = []
    for cell, line in column.first_lines.items():
        text = _name(cell, line, column.name)
        found = exact.get(text, exact.get(text.removeprefix("'"), loose.get(loose_key(text))))
        if found is None and not others_allowed:
            raise TableError(
                f"line {line}: the {column.name} cell {placed(cell)} is none of {listed(exact)}. "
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
    return text


def _notes_on_names(column: Column, variable: Variable, codes: np.ndarray) -> list[str]:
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
    pairs = zip(codes.astype(int).tolist(), column.levels, strict=True)
    if merged := groups_of(pair for pair in pairs if isinstance(variable.labels[pair[0]], str)):
        notes.append(f"These differ only in case or spacing, and are read as one design: {merged}.")
    if hashed := [name for name in names if name.startswith("#")]:
        notes.append(
            f"Names that start with # are read as designs, not comments: {listed(hashed)}."
        )
    return notes


def _notes_on_numbers(column: Column, mark: DecimalMark) -> list[str]:
    numbers, _ = read_numbers(column.levels, mark)
    texts = (cell.strip() for cell in column.levels)
    fractions = (pair for pair in zip(numbers.tolist(), texts, strict=True) if pair[0] % 1)
    if not (merged := groups_of(fractions)):
        return []
    if not holds_numbers(column.name, column.levels):
        raise TableError(
            f"{merged} in {column.name!r} are the same number, and may be different names. Spell "
            "them alike, or leave out --designs, or put each name there in double quotes."
        )
    return [
        f"In {column.name!r}, these are the same number, and so one design: {merged}. If they are "
        "different names, head their column scenario."
    ]


def own_values(column: Column, mark: DecimalMark) -> np.ndarray:
    """Each row's cell as a number, a boolean or a name. Numbers with no mark are integers."""
    values: list[Any]
    if holds_numbers(column.name, column.levels):
        # A spreadsheet shows 15 digits, and 0.1 + 0.2 there is the design 0.3.
        values = [
            float(f"{float(spelling):.15g}" if isinstance(cell, NumberCell) else spelling)
            for cell, spelling in zip(column.levels, _spellings(column, mark), strict=True)
        ]
        if all(cell.strip().lstrip("+-").isdigit() for cell in column.levels):
            values = list(map(int, values))
    else:
        values = [_name(cell, line, column.name) for cell, line in column.first_lines.items()]
        if all(name.lower() in BOOLEANS for name in values):
            values = [BOOLEANS[name.lower()] for name in values]
    return np.array(values, object)[column.codes]


def as_designs(columns: dict[str, np.ndarray], sort: bool = False) -> Designs:
    """The designs: a plain list for one column of names or called x, and else dictionaries."""
    (name, first), *others = columns.items()
    if not others and isinstance(first[0], str):
        return checked_designs(list(first))
    if not others and (sort or column_key(name) == "x"):
        return checked_designs(sorted(first) if sort else list(first))
    return checked_designs(DesignTable.of_columns({name: list(c) for name, c in columns.items()}))


def _spellings(column: Column, mark: DecimalMark) -> Iterator[str]:
    """Each level's number as Python writes it. A level that is no number is refused."""
    for cell, line in column.first_lines.items():
        if (spelling := spelling_of(cell, mark)) is None:
            raise not_a_number(cell, line, column.name, mark)
        yield spelling


def _match_numbers(
    column: Column, ordered: np.ndarray, mark: DecimalMark, others_allowed: bool
) -> np.ndarray:
    """Each level's value among the `ordered` ones; with `others_allowed`, or else its own."""
    spellings = list(_spellings(column, mark))
    numbers = np.array(list(map(float, spellings)))
    with np.errstate(over="ignore"):
        nearest = _nearest(ordered, numbers)
        exact = np.abs(numbers - ordered[nearest]) <= _float_tolerance(ordered)[nearest]
    if exact.all():
        return ordered[nearest]

    # The file is rounded, so even a cell that equals one design may stand for its neighbour.
    grid = ordered.tolist()
    printed = [Decimal(spelling).as_tuple() for spelling in spellings]
    digits = [len(x.digits) for x in printed]  # the significant ones
    places = [int(x.exponent) for x in printed]  # the power of ten of the last of them
    finest_place = min(places)
    most_digits = max(digits)
    ambiguity = None
    for n, (cell, line) in enumerate(column.first_lines.items()):
        number = float(numbers[n])
        # Trailing zeros get dropped: 0.7 next to 1.034 means 0.700. If the file may keep a number
        # of significant digits instead, larger numbers rightly show fewer decimals.
        place = finest_place
        if number and (most_digits >= 3 or "e" in spellings[n].lower()):
            place = max(place, places[n] + digits[n] - most_digits)
        fits = _rounding_to(number, place, grid)
        if not fits and exact[n]:
            fits = [grid[nearest[n]]]
        # Files rounded in different ways get concatenated, so trust a cell that is not short.
        if not fits and digits[n] >= 2 and places[n] <= -2:
            fits = _rounding_to(number, places[n], grid)
        start = f"line {line}: the {column.name} cell {shown(cell)}"
        if not fits and not others_allowed:
            raise TableError(
                f"{start} is no design, to the digits that the file shows; the nearest is "
                f"{grid[nearest[n]]!r}. Correct the cell, or check --designs and --x-column."
            )
        if len(fits) > 1 and not ambiguity:
            ambiguity = f"{start} is ambiguous: the designs {fits[0]!r} and {fits[1]!r} both round"
        numbers[n] = fits[0] if fits else number
    if ambiguity:
        raise TableError(f"{ambiguity} to it. Save x with more digits.")
    return numbers


def _nearest(ordered: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    above = np.searchsorted(ordered, numbers).clip(max=len(ordered) - 1)
    below = (above - 1).clip(min=0)
    return np.where(abs(numbers - ordered[below]) < abs(numbers - ordered[above]), below, above)


def _float_tolerance(ordered: np.ndarray) -> np.ndarray:
    """Room for a simulator in single precision, and for a grid's zero computed as 1e-17."""
    noise = 2.0**-22 * np.abs(ordered) + 1e-15 * np.abs(ordered).max()
    gaps = np.diff(ordered, prepend=-np.inf, append=np.inf)
    return np.minimum(noise, 1e-3 * np.minimum(gaps[:-1], gaps[1:]))


def _rounding_to(number: float, place: int, grid: list[float]) -> list[float]:
    """The first two designs that round to `number` at 10**place, with ties going either way."""
    reach = float(f"5e{place - 1}") + 2 * math.ulp(number)
    first = bisect_left(grid, number - reach)
    return [design for design in grid[first : first + 2] if design <= number + reach]
