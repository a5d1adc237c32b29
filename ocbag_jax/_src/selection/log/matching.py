"""Finding a log's designs in a longer list, both as JSON holds them."""

import math
from collections.abc import Hashable, Sequence


def places_in(listed: Sequence[object], logged: Sequence[object]) -> list[int] | None:
    """Where each logged design is in the list, or None if one is not there."""
    for digits in (17, 12):
        places = {_key(design, digits): place for place, design in enumerate(listed)}
        found = [places.get(_key(design, digits), -1) for design in logged]
        if -1 not in found and len(places) == len(listed) and len(set(found)) == len(found):
            return found
    return None


def is_near(logged: float, given: object) -> bool:
    """Whether they would be found as one. A finer grid holds a coarser one only within rounding."""
    return logged == given or _key(logged, 12) == _key(given, 12)


def _key(design: object, digits: int) -> Hashable:
    if isinstance(design, dict):
        return frozenset((name, _key(value, digits)) for name, value in design.items())
    if isinstance(design, list):
        return tuple(_key(value, digits) for value in design)
    if isinstance(design, bool):
        return "is", design
    if isinstance(design, float) and digits < 17 and math.isfinite(design):
        return round(float(f"{design:.{digits}g}"), digits + 2)
    return design  # type: ignore[return-value]
