"""The version number of a stored file."""

from typing import Any


def refuse_if_newer(path: Any, stored: Any, newest: int) -> None:
    """Anything but a higher whole number is left to the reader, since no upgrade would mend it."""
    if isinstance(stored, int) and stored > newest:
        raise ValueError(
            f"{path} has format version {stored}, and this release reads version {newest}: "
            "upgrade ocbag_jax"
        )
