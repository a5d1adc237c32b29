"""Find the header of a wide table, which has a column for each design."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from ocbag_jax._src.tables import words
from ocbag_jax._src.tables.csv_numbers import is_missing, is_number
from ocbag_jax._src.tables.csv_text import Header
from ocbag_jax._src.tables.spellings import loose_key

_ROW_LABELS = ("", "#", "index", "id", "i", "n", "no", "no.", "nr", "unnamed: 0")


class WideHeader(NamedTuple):
    header: Header
    designs: list[str]  # the cells that head a design's values
    known_by: Literal["labels", "numbers", "guess"]

    @property
    def others(self) -> list[str]:
        designs = set(map(str.strip, self.designs))
        return [name for name in self.header.filled if name not in designs]

    @property
    def labels_its_rows(self) -> bool:
        return self.header.cells[0] != self.designs[0]


def find_wide_header(
    lines: Sequence[Header], labels: Sequence[str], may_guess: bool
) -> WideHeader | None:
    """`labels` are the designs, if they are known to be names. Only a guess needs no flag."""
    in_order = sorted((line for line in lines if len(line.filled) > 1), key=lambda line: line.line)
    if labels:
        return _headed_by_labels(in_order, labels)
    guess = _headed_by_names(in_order) if may_guess else None
    return guess or _headed_by_numbers(in_order)


def _headed_by_labels(lines: Sequence[Header], labels: Sequence[str]) -> WideHeader | None:
    known = set(map(loose_key, labels))
    best, most = None, 1
    for line in lines:
        for header in (line.as_typed(), line):
            count = len(known.intersection(map(loose_key, header.filled)))
            if count > most and not (best and best.line != header.line and header.mark):
                best, most = header, count
    if best is None:
        return None
    return WideHeader(best, [cell for cell in best.cells if loose_key(cell) in known], "labels")


def _headed_by_numbers(lines: Sequence[Header]) -> WideHeader | None:
    """Only the first line that has several cells can be the header: the rest look alike."""
    first = None
    for line in lines:
        if first is not None and line.line > first:
            break
        designs = _past_the_row_labels(line)
        if len(designs) > 1 and all(map(is_number, designs)):
            return WideHeader(line, designs, "numbers")
        if not line.mark and line.separator != " " and all(map(str.strip, line.cells[1:])):
            first = line.line
    return None


def _headed_by_names(lines: Sequence[Header]) -> WideHeader | None:
    """The line of names just above the first row of numbers."""
    first = next((line for line in lines if not line.mark and _holds_values(line)), None)
    if first is None:
        return None
    above = [line for line in lines if line.separator == first.separator and line.line < first.line]
    above = [line for line in above if line.width >= first.width]
    # A comment is the header, as NumPy writes it, only if no other line is.
    plain = [line for line in above if not line.mark.endswith(" ")] or above[-1:]
    if len(plain) != 1:  # with a second row of names, such as units, either could be the designs
        return None
    header = plain[0].as_typed()
    designs = _past_the_row_labels(header)
    if len(designs) < 2 or all(map(is_number, _past_the_row_labels(plain[0]))):
        return None
    odd = [name for name in designs if not is_number(name)]
    if 2 * len(odd) < len(designs) and any(map(_is_a_spoilt_number, odd)):
        return None
    is_cut_at_spaces = first.separator == " " and header.width != first.width
    if is_cut_at_spaces or _name_variables_or_outputs(designs):
        return None
    below = [line for line in lines if line.separator == first.separator and line.line > first.line]
    if 2 * sum(not line.mark and not _holds_values(line) for line in below) > len(below) + 1:
        return None
    return WideHeader(header, designs, "guess")


def _name_variables_or_outputs(names: Sequence[str]) -> bool:
    """As `cost` does, or `mean wait` beside `queue length`, but not `cost A` beside `cost B`."""
    outputs = set(map(words.outputs_in, names)) - {frozenset()}
    return len(outputs) > 1 or any(map(words.has_a_role, names))


def _is_a_spoilt_number(cell: str) -> bool:
    return is_missing(cell) or cell.strip().lower() == "inf" or any(map(str.isdigit, cell))


def _holds_values(line: Header) -> bool:
    first, *rest = line.cells
    if not (is_number(first) or is_missing(first) or words.is_run_label(first)):
        return False
    return any(map(is_number, rest)) and all(is_number(cell) or is_missing(cell) for cell in rest)


def _past_the_row_labels(header: Header) -> list[str]:
    cells = [cell for cell in header.cells if cell.strip()]
    is_label = words.column_key(cells[0]) in _ROW_LABELS or words.numbers_runs(cells[0])
    return cells[is_label:]
