"""Numbers, designs and constraints, as they are typed on a command line."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.designs.listing import Designs, checked_designs
from ocbag_jax._src.designs.table import grid
from ocbag_jax._src.tables.designs import read_designs

_TABLES = (".csv", ".tsv", ".txt", ".xlsx")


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
    # Rounded, so that 0:1:11 holds 0.3 and not 0.30000000000000004.
    checks.finite(flag, [start, stop])
    points = np.linspace(start, stop, size)
    return np.array([float(f"{x:.15g}") for x in points])


def parse_designs(texts: Sequence[str]) -> Designs:
    """Numbers, names, a table's path, or one `name=values` for each variable."""
    if len(texts) == 1 and texts[0].lower().endswith(_TABLES):
        if not Path(texts[0]).exists():
            raise ValueError(f"--designs: there is no file {texts[0]}")
        return read_designs(texts[0])
    variables = [re.fullmatch(r"\s*([^\W\d][\w .-]*?)\s*=([^=]*)", text) for text in texts]
    if not all(variables):
        if len(texts) > 1:
            raise ValueError(
                "with several --designs, each names a variable, as in reorder=10:55:10"
            )
        return checked_designs(_values("--designs", texts[0]))
    named = {found[1]: _values(f"--designs {found[1]}", found[2]) for found in variables if found}
    if len(named) < len(texts) or "where" in named:
        raise ValueError("each --designs must name another variable, and none may be called where")
    return checked_designs(grid(**named))  # type: ignore[arg-type]


def _values(flag: str, text: str) -> list[float] | list[int] | list[str]:
    """Labels, or numbers. Those are integers if all are whole and none is typed with a point."""
    items = [item.strip() for item in text.split(",")]
    is_numeric = re.fullmatch(r"(?i)([-+\d.:\s,\[\]]|(?<=[\d.])e|nan|inf)*", text)
    if not is_numeric and any(re.match(r"[^\d\s.+-]|.*[^\W\de]", item) for item in items):
        if not all(items):
            raise ValueError(f"{flag} has an empty name in {text!r}")
        return items
    numbers = parse_numbers(flag, text)
    whole = not re.search(r"[.eE]", text) and np.isfinite(numbers).all() and not np.any(numbers % 1)
    return numbers.astype(int).tolist() if whole else numbers.tolist()


def parse_constraints(texts: Sequence[str] | None) -> dict[str, tuple[float | None, float | None]]:
    """Each is `wait<=5`, `served>=0.9` or `0.2<=load<=0.8`."""
    constraints: dict[str, tuple[float | None, float | None]] = {}
    for text in texts or ():
        parts = [part.strip() for part in re.split("<=?|>=?", text)]
        parts = parts[::-1] if ">" in text else parts
        names = [n for n, part in enumerate(parts) if not _is_float(part)]
        if (
            len(names) != 1
            or not 0 < max(names[0], len(parts) - 1 - names[0]) < 2
            or ("<" in text and ">" in text)
            or not all(parts)
        ):
            raise ValueError(
                f"--constraint must be like 'wait<=5' or '0.2<=load<=0.8', in quotes; got {text!r}"
            )
        at = names[0]
        lower, upper = constraints.get(parts[at], (None, None))
        constraints[parts[at]] = (
            float(parts[0]) if at else lower,
            float(parts[-1]) if at < len(parts) - 1 else upper,
        )
    return constraints


def _is_float(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
