"""Figures and tables of text. Only this module loads matplotlib, and only when it is called."""

import html
import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

OptionalPath = str | os.PathLike[str] | None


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


def line_style(number: int, points: int) -> dict[str, Any]:
    """Ten colours, and then those again with other dashes and markers."""
    turn = number // 10
    marker = "os^Dv"[turn % 5] if points < 10 else ""
    dashes = ("-", "--", ":", "-.")[turn % 4]
    return {"color": f"C{number % 10}", "linestyle": dashes, "marker": marker}


def legend_beside(axes: "Axes", lines: Sequence[Any], names: Iterable[str]) -> None:
    place: Any = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
    legend = axes.legend(lines, ["."] * len(lines), ncols=1 + len(lines) // 19, **place)
    # The names are set afterwards, since a label that starts with _ is dropped.
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(literal(name))


def literal(text: object) -> str:
    """Text that matplotlib shows as it is, and does not read as mathematics."""
    return str(text).replace("$", r"\$")


def aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def html_table(rows: list[list[str]]) -> str:
    def line(row: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

    body = "".join(line(row, "td") for row in rows[1:])
    return f"<table>{line(rows[0], 'th')}{body}</table>"


def spreadsheet_safe(text: str) -> str:
    """With an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
