"""Numbers, designs and constraints, as they are typed on a command line."""

import contextlib
import csv
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.designs import listing
from ocbag_jax._src.designs.listing import Designs, Locator
from ocbag_jax._src.designs.table import DesignTable, Variable, grid
from ocbag_jax._src.tables.runs import read_designs
from ocbag_jax._src.tables.words import BOOLEANS, groups_of

_TABLES = (".csv", ".tsv", ".txt", ".xlsx")
# A name has no comma, closes its brackets, and is not the start of a comparison such as a<=1.
_VARIABLE = re.compile(r"\s*((?:[^=,()\[\]\"]|\([^=()]*\)|\[[^=\[\]]*\])+?)(?<![<>!\s])\s*=([^=]*)")
_TIME_OF_DAY = re.compile(r"\d?\d:\d\d(:\d\d)?")


def parse_numbers(flag: str, text: str) -> np.ndarray:
    """`from:to:count`, or a list separated by commas or spaces."""
    try:
        if ":" not in text:
            return np.array([float(item) for item in re.split(r"[,\s]+", text.strip("[], "))])
        start, stop, count = map(float, text.split(":"))
    except ValueError:
        raise ValueError(
            f"{flag} must be from:to:count, as in 0.5:2.5:60, or a list, as in 1,2,5; got {text!r}"
        ) from None
    size = checks.whole_number(f"the count in {flag}", count, 1, checks.MAX_DESIGNS)
    checks.finite(flag, [start, stop])
    # Rounded, so that 0:1:11 holds 0.3 and not 0.30000000000000004.
    return np.array([float(f"{x:.15g}") for x in np.linspace(start, stop, size)])


def parse_designs(texts: Sequence[str], x_column: str = "x") -> Designs:
    """Numbers, names, a table's path, or one `name=values` for each variable."""
    if len(texts) == 1 and texts[0].lower().endswith(_TABLES):
        if not Path(texts[0]).exists():
            raise ValueError(f"--designs: there is no file {texts[0]}")
        return read_designs(texts[0], x_column)
    variables = [_VARIABLE.fullmatch(text) for text in texts]
    if not all(variables):
        if len(texts) > 1:
            raise ValueError(
                "with several --designs, each names a variable, as in reorder=10:55:10"
            )
        return listing.checked_designs(_values("--designs", texts[0]))
    named = {found[1]: _values(f"--designs {found[1]}", found[2]) for found in variables if found}
    if len(named) < len(texts) or "where" in named:
        raise ValueError("each --designs must name another variable, and none may be called where")
    return listing.checked_designs(grid(**named))  # type: ignore[arg-type]


def _values(flag: str, text: str) -> Sequence[object]:
    """Labels, or numbers. Those are integers if all are whole and none is typed with a point."""
    items = [item.strip() for item in text.split(",")]
    if any(item.startswith('"') for item in items):  # in quotes, anything is a name
        return _names(flag, _quoted_items(text))
    is_numeric = re.fullmatch(r"(?i)([-+\d.:\s,\[\]]|(?<=[\d.])e|nan|inf)*", text)
    are_times = len(items) > 1 and all(map(_TIME_OF_DAY.fullmatch, items))
    if are_times or (not is_numeric and any(re.match(r"[^\d\s.+-]|.*[^\W\de]", i) for i in items)):
        return [BOOLEANS.get(name.lower(), name) for name in _names(flag, items)]
    numbers = parse_numbers(flag, text)
    is_a_list = len(items) == len(numbers)
    if is_a_list and (same := groups_of(zip(numbers.tolist(), items, strict=True))):
        raise ValueError(
            f"{flag} holds a duplicate: {same} are the same number. If they are names, put each "
            'in double quotes, as in \'"1.1","1.10"\''
        )
    whole = not re.search(r"[.eE]", text) and np.isfinite(numbers).all() and not np.any(numbers % 1)
    return numbers.astype(int).tolist() if whole else numbers.tolist()


def _quoted_items(text: str) -> list[str]:
    return [item.strip() for item in next(csv.reader([text], skipinitialspace=True), [])]


def _names(flag: str, items: list[str]) -> list[str]:
    if not all(items):
        raise ValueError(f"{flag} has an empty name in {','.join(items)!r}")
    return items


def parse_constraints(texts: Sequence[str] | None) -> dict[str, tuple[float | None, float | None]]:
    """Each is `wait<=5`, `served>=0.9` or `0.2<=load<=0.8`."""
    constraints: dict[str, tuple[float | None, float | None]] = {}
    for text in texts or ():
        parts = [part.strip() for part in re.split("<=?|>=?", text)]
        parts = parts[::-1] if ">" in text else parts
        names = [n for n, part in enumerate(parts) if not _is_float(part)]
        has_bounds = len(names) == 1 and max(names[0], len(parts) - 1 - names[0]) == 1
        if not (has_bounds and all(parts)) or ("<" in text and ">" in text):
            raise ValueError(
                f"--constraint must be like 'wait<=5' or '0.2<=load<=0.8', in quotes; got {text!r}"
            )
        at = names[0]
        lower, upper = constraints.get(parts[at], (None, None))
        lower = float(parts[0]) if at else lower
        upper = float(parts[-1]) if at < len(parts) - 1 else upper
        constraints[parts[at]] = lower, upper
    return constraints


def _is_float(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def parse_objectives(texts: Sequence[str]) -> dict[str, bool | None]:
    """Whether each is maximised, if it says so. Among several, one may end in :max or :min."""
    found: dict[str, bool | None] = {}
    for text in texts:
        says = text.endswith((":max", ":min")) and len(texts) > 1
        found[text.rpartition(":")[0] if says else text] = text.endswith(":max") if says else None
    return found


@contextlib.contextmanager
def explaining_a_lone_direction(objectives: Sequence[str] | None) -> Iterator[None]:
    """Add a hint to an error about a lone `wait:max`, which is taken for an output's name."""
    try:
        yield
    except ValueError as error:
        for text in objectives if objectives and len(objectives) == 1 else ():
            if text.endswith((":max", ":min")) and text in str(error):
                error.add_note("One objective takes no :max or :min. To maximise, add --maximize.")
        raise


def parse_tolerance(text: str) -> float | list[float]:
    try:
        sizes = [float(item) for item in text.split(",")]
    except ValueError:
        raise ValueError(
            f"--tolerance must be a number, or one for each objective: {text!r}"
        ) from None
    return sizes if len(sizes) > 1 else sizes[0]


def parse_versus(text: str | None, designs: Designs) -> list[object]:
    """The design of `--versus`, if there is one. A wrong one is refused before any run."""
    found = parse_pending([text] if text else [], designs, "--versus")
    try:
        if text and len(Locator(designs).indices(found)) != 1:
            raise ValueError("name one design")
    except ValueError as error:
        raise ValueError(f"--versus: {error}") from None
    return found


def parse_pending(texts: Sequence[str] | None, designs: Designs, flag: str = "--pending") -> list:
    """Each text lists designs of one variable, or is one design of several, as in a=1,b=2."""
    variables = listing.variables_of(designs)
    pending: list[object] = []

    def value_of(variable: Variable, text: str) -> object:
        if variable.kind == "category":
            return {listing.describe(label): label for label in variable.labels}.get(text, text)
        if not _is_float(text):
            raise ValueError(f"{flag}: {variable.name} must be a number, not {text!r}")
        return float(text)

    for text in texts or ():
        items = _quoted_items(text)
        if listing.are_numbers(designs) or listing.are_names(designs):
            pending += [value_of(variables[0], item) for item in items]
            continue
        if len(variables) == 1:
            only = variables[0]
            values = (value_of(only, item.removeprefix(f"{only.name}=")) for item in items)
            pending += [{only.name: v} if isinstance(designs, DesignTable) else [v] for v in values]
            continue
        pairs = (item.partition("=") for item in items)
        given = {name.strip(): value.strip() for name, _, value in pairs}
        if len(given) < len(items) or given.keys() != {variable.name for variable in variables}:
            example = ",".join(f"{variable.name}=..." for variable in variables)
            raise ValueError(f"each {flag} must be one design, as in {example}; got {text!r}")
        design = {v.name: value_of(v, given[v.name]) for v in variables}
        pending.append(design if isinstance(designs, DesignTable) else list(design.values()))
    return pending
