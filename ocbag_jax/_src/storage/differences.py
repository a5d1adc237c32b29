"""Words for how a stored setting differs from the present one."""

from typing import Any


def contrast(stored: Any, present: Any) -> str:
    """The two, narrowed to the first place where they differ, so that none is too long to read."""
    if isinstance(stored, dict) and isinstance(present, dict):
        for key in present:
            if stored.get(key) != present[key]:
                return f"with {key} {contrast(stored.get(key), present[key])}"
    if isinstance(stored, list) and isinstance(present, list):
        if len(stored) != len(present):
            return f"of length {len(stored)}, not {len(present)}"
        for index, pair in enumerate(zip(stored, present, strict=True)):
            if pair[0] != pair[1]:
                return f"{contrast(*pair)} (at index {index})"
    return f"{stored!r:.300}, not {present!r:.300}"
