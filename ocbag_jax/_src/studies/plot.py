"""The figure of a study."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ocbag_jax._src.display.figures import OptionalPath, literal, new_figure, saved
from ocbag_jax._src.studies.curves import Curve

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_curves(
    curves: Mapping[str, Curve],
    path: OptionalPath = None,
    *,
    styles: Mapping[str, Any] | None = None,
) -> "Figure":
    """PCS against budget, with 95% bands. `styles` gives keywords of `Axes.plot` by name."""
    figure = new_figure(path, (8, 4.5))
    axes, lines = figure.subplots(), []
    for name, curve in curves.items():
        order = np.argsort(curve.budgets)
        budgets, pcs, margin = curve.budgets[order], curve.pcs[order], 1.96 * curve.stderr[order]
        style: Any = {"marker": "o" if len(budgets) < 10 else ""} | dict(
            (styles or {}).get(name, {})
        )
        (line,) = axes.plot(budgets, pcs, **style)
        lines.append(line)
        band = np.maximum(pcs - margin, 0), np.minimum(pcs + margin, 1)
        axes.fill_between(budgets, *band, color=line.get_color(), alpha=0.2, linewidth=0)
    axes.set(xlabel="budget", ylabel="probability of correct selection")
    axes.grid(alpha=0.3)
    legend = axes.legend(
        lines, ["."] * len(lines), loc="center left", bbox_to_anchor=(1, 0.5), frameon=False
    )
    for text, name in zip(legend.get_texts(), curves, strict=True):
        text.set_text(literal(name))  # afterwards, since a label that starts with _ is dropped
    return saved(figure, path)
