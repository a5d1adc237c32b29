"""Rows that hold a total, a mean or the like, and are no runs."""

import math
from collections.abc import Collection, Iterator, Sequence
from decimal import Decimal
from itertools import takewhile

import numpy as np

from ocbag_jax._src.tables import words
from ocbag_jax._src.tables.cells import DecimalMark, TableError, is_number, listed, on_lines, shown
from ocbag_jax._src.tables.columns import Column, Table

# For each variable, the names that --designs lists; None where it lists numbers.
Labels = list[Collection[str] | None]
Found = tuple[np.ndarray, list[str]]  # for each row, whether it is no run; and notes
# Chances that runs would agree so well with a mean. A row that is marked too needs less proof.
_CERTAIN = 1e-4
_SUSPICIOUS = 1e-2
_LIKELY = 0.2
_DESIGNS_TRIED = 30
_PLACES_TRIED = 200
_LONGEST_FOOTER = 8


def among_designs(table: Table, labels: Labels, mark: DecimalMark) -> Found:
    """The rows that have a label such as `Total` in place of a design, and notes."""
    values = table.numbers[0].readable_numbers(mark)
    subjects = [column.name for column in table.numbers]
    found = np.zeros(len(values), bool)
    notes = []
    for column, names in zip(table.designs, labels, strict=True):
        rows, doubts = _labelled_as_designs(column, values, subjects, names or ())
        found |= rows
        notes += doubts
    no_design = ~np.any([column.is_filled for column in table.designs], axis=0)
    if no_design.any():
        for column in table.gradients + table.streams + table.others:
            found |= no_design & _labelled_beside(column)
    return found, notes


def among_runs(table: Table, index: np.ndarray, mark: DecimalMark) -> Found:
    """The rows that are statistics of their own design's runs, and notes."""
    values = table.numbers[0].readable_numbers(mark)
    run_numbers = table.run_numbers
    others = [c for c in table.others if c not in run_numbers and c.has_few_levels]
    found = np.zeros(len(values), bool)
    notes = []
    for column in run_numbers + others:
        rows, doubts = _marked_in(column, column in run_numbers, index, values)
        found |= rows
        notes += doubts
    rows, doubts = unlabelled(index, np.where(found, np.nan, values), table.lines)
    return found | rows, notes + doubts


def _labelled_as_designs(
    column: Column, values: np.ndarray, subjects: Sequence[str], labels: Collection[str]
) -> Found:
    """The rows whose design is a label such as `Total`, and notes on those that stay.

    A statistic may be said to be of a design, or of one of the `subjects`, such as the column of
    values. The `labels` that --designs lists are designs whatever they say.
    """
    free = {n: cell.strip() for n, cell in enumerate(column.levels) if not is_number(cell)}
    free = {level: name for level, name in free.items() if name not in labels}
    known = {*map(words.words, column.levels), *map(words.words, subjects)} if free else set()
    worded = {level for level, name in free.items() if words.is_statistic(name, known)}
    counts = np.bincount(column.codes)
    is_worded = np.isin(column.codes, list(worded))
    others_repeat = bool(np.any(np.delete(counts, list(worded)) > 1))
    dropped = set()
    last = int(column.codes[-1])
    is_lone_name = counts[last] == 1 and last in free and others_repeat
    # A last row that sums up the rest does so in any language.
    if is_lone_name and _chance(values[-1], values[:-1][~is_worded[:-1]]) < _SUSPICIOUS:
        dropped.add(last)
    unproven = _unproven_footers(column.codes, is_worded, values)
    fewest = min(np.delete(counts, list(worded)), default=0)
    for level in worded:
        is_rare = counts[level] == 1 and others_repeat
        if not words.could_name_a_scenario(free[level]):
            is_rare = counts[level] < max(fewest, 2)
        if level not in unproven or is_rare:
            dropped.add(level)
    lines = list(column.first_lines.values())
    notes = [
        f"{shown(free[level])} is read as a design ({on_lines([lines[level]])}). If its "
        "rows are statistics and not runs, delete them."
        for level in sorted(worded - dropped)[:3]
    ]
    return np.isin(column.codes, list(dropped)), notes


def _unproven_footers(codes: np.ndarray, is_worded: np.ndarray, values: np.ndarray) -> set[int]:
    """The levels in each stretch of worded rows where none is a statistic of the runs above."""
    edges = np.flatnonzero(np.diff(is_worded, prepend=False, append=False)).reshape(-1, 2)
    unproven: set[int] = set()
    previous = 0
    for start, end in edges.tolist():
        footer = codes[start:end].tolist()
        if not unproven.issuperset(footer):
            runs = values[:start][~is_worded[:start]] if end == len(codes) else values[:0]
            blocks = values[previous:start], runs
            adds_up = len(set(footer)) == len(footer) and any(
                _is_statistic_of(value, block, extremes=False)
                for value in values[start:end]
                for block in blocks
            )
            unproven.update(() if adds_up else footer)
        previous = end
    return unproven


def _labelled_beside(column: Column) -> np.ndarray:
    """The rows that have a word such as `mean` in this column."""
    worded = [not cell.isdecimal() and words.is_statistic(cell) for cell in column.levels]
    return np.array(worded)[column.codes]


def _marked_in(column: Column, counts_runs: bool, index: np.ndarray, values: np.ndarray) -> Found:
    """The rows that another column marks: by a word, or by a gap among the runs' numbers."""
    worded = _labelled_beside(column)
    if worded.all():
        kinds = {words.words(cell): cell.strip() for cell in column.levels}
        if len(kinds) > 1 and not all(map(words.is_extreme, kinds)):
            raise TableError(
                f"the rows are statistics, and not runs: {shown(column.name)} holds "
                f"{listed(map(shown, kinds.values()))}. Give a row for each replication, or a row "
                "for each design with the columns mean, sd and n."
            )
        return ~worded, []
    blank = ~column.is_filled & counts_runs
    found = worded & counts_runs
    if (marked := worded | blank).all() or not marked.any():
        return found, []
    proven = np.zeros(len(index), bool)
    chance = 1.0
    for rows in _rows_of_each(index):
        runs = values[rows[~marked[rows]]]
        candidates = rows[marked[rows]]
        # The rest of a design's footer, such as a half width, need not be worked out.
        if 0 < len(candidates) <= _LONGEST_FOOTER:
            least = min(_chance(value, runs) for value in values[candidates])
            proven[candidates] = math.isfinite(least)
            chance *= min(least, 1)
    in_every_design = len(np.unique(index[proven])) == len(np.unique(index)) > 1
    found |= proven & (worded | in_every_design | (chance < _LIKELY))
    unnumbered = column.lines[blank & ~found]
    note = (
        f"Rows with nothing in {shown(column.name)} are counted as runs ({on_lines(unnumbered)}). "
        "If they are statistics, delete them."
    )
    return found, [note] * bool(len(unnumbered))


def unlabelled(index: np.ndarray, values: np.ndarray, lines: np.ndarray) -> Found:
    """The rows that, at the same place in every design, are the mean or the sum of its runs."""
    found = np.zeros(len(index), bool)
    notes: list[str] = []
    given = np.flatnonzero(~np.isnan(values))
    designs = [given[rows] for rows in _rows_of_each(index[given]) if len(rows) > 2]
    designs = [rows for rows in designs if np.ptp(values[rows]) > 0]
    for groups, place, tries in _places(designs):
        chance = 1.0
        for rows in groups[:_DESIGNS_TRIED]:
            chance *= _chance(values[rows[place]], values[_runs_before(rows, place)])
            if math.isinf(chance):
                break
        if chance * tries < _CERTAIN and len(groups) > 1:
            for rows in groups:
                found[_footer(rows, place, values)] = True
            return found, []
        if chance * tries < _SUSPICIOUS and not notes:
            suspects = on_lines(lines[rows[place]] for rows in groups)
            notes.append(
                f"A row of each design equals the mean or the sum of its others ({suspects}). They "
                "are counted as runs. If they are not, delete them."
            )
    return found, notes


def _places(designs: list[np.ndarray]) -> Iterator[tuple[list[np.ndarray], int, int]]:
    """Groups of rows, a place in each where a statistic may stand, and how many are like it."""
    stretches = [
        part
        for rows in designs
        if len(gaps := np.flatnonzero(np.diff(rows) > 1)) < len(rows) / 3
        for part in np.split(rows, gaps + 1)
    ]
    if not designs:
        return
    shortest = min(map(len, designs))
    if len(stretches) > len(designs) and min(map(len, stretches)) > 2:
        yield stretches, -1, 1
    for place in range(-min(shortest - 2, _LONGEST_FOOTER), -1):
        yield designs, place, _LONGEST_FOOTER
    yield designs, -1, 1
    yield designs, 0, 1
    for place in range(2, min(shortest, _PLACES_TRIED)):  # runs may have been added below it
        yield designs, place, min(shortest, _PLACES_TRIED) * _LONGEST_FOOTER


def _runs_before(rows: np.ndarray, place: int) -> np.ndarray:
    """The rows that the one at `place` would sum up: those before it, or after a first row."""
    return rows[:place] if place else rows[1:]


def _footer(rows: np.ndarray, place: int, values: np.ndarray) -> list[int]:
    """The row at `place`, and those right after it, as long as they are statistics."""
    runs = values[_runs_before(rows, place)]
    candidates = rows[place:][:_LONGEST_FOOTER] if place else rows[:1]
    return list(takewhile(lambda row: _is_statistic_of(values[row], runs), candidates))


def _rows_of_each(index: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(index, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(index[order])) + 1)


def _last_place(value: float) -> float:
    """One unit of the last digit that is printed."""
    exponent = int(Decimal(repr(float(value))).normalize().as_tuple().exponent)
    return max(10.0 ** min(exponent, 0), 1e-12 * abs(value))


def _chance(value: float, runs: np.ndarray) -> float:
    """The chance of a run as near their mean or sum as `value`; infinite if that is not near."""
    runs = runs[~np.isnan(runs)]
    if len(runs) < 2 or math.isnan(value):
        return math.inf
    unit = _last_place(value)
    with np.errstate(over="ignore", invalid="ignore"):
        spread = 2.5 * float(runs.std())  # 1 / a normal's peak density
        total = float(runs.sum())
    if abs(value - total / len(runs)) <= unit:
        # Outcomes such as counts often hit their own mean, and two runs may lie close by chance.
        return min(1.0, 2 * unit / spread) if spread and value not in runs else 1.0
    if abs(value - total) <= unit:
        is_far = abs(value) > 1.5 * np.abs(runs).max() and np.all(runs > 0)
        return min(1.0, 2 * unit / (abs(total) if is_far else spread or unit))
    return math.inf


def _is_statistic_of(value: float, runs: np.ndarray, extremes: bool = True) -> bool:
    """Whether it is their mean or sum, or with `extremes` any statistic, which a run may equal."""
    runs = runs[~np.isnan(runs)]
    if len(runs) < 2 or math.isnan(value):
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        statistics = [runs.mean(), runs.sum()]
        if extremes:
            spreads = [runs.std(), runs.std(ddof=1), runs.var(ddof=1)]
            error = runs.std(ddof=1) / math.sqrt(len(runs))
            statistics += [runs.min(), runs.max(), np.median(runs), len(runs), error, *spreads]
    # The runs' digits count too, since a mean of 11.0 may be printed as 11.
    unit = _last_place(value)
    finest = min(map(_last_place, runs[:20].tolist()))
    slack = unit if unit <= finest else max(unit / 2 * (unit < 1), finest)
    return bool(np.any(np.abs(np.subtract(statistics, value)) <= slack))


def left_out_note(lines: np.ndarray) -> list[str]:
    note = (
        f"Rows that hold a total, a mean or the like are no runs, and are left out "
        f"({on_lines(lines)}). If one is a design's, list that design in --designs."
    )
    return [note] * bool(len(lines))
