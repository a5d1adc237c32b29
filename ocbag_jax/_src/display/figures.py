"""Making and saving figures. Only this module loads matplotlib, and only when it is called."""

import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OptionalPath = str | os.PathLike[str] | None
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#555555"


def new_figure(path: OptionalPath, size: tuple[float, float]) -> "Figure":
    """A figure that is only saved needs no window, so it stays out of `pyplot`."""
    if path is not None:
        from matplotlib.figure import Figure

        return Figure(size, layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def saved(figure: "Figure", path: OptionalPath) -> "Figure":
    if path is not None:
        figure.savefig(path, dpi=130)
    return figure


def literal(text: object) -> str:
    """Text that matplotlib shows as it is, and does not read as mathematics."""
    return str(text).replace("$", r"\$")
