"""The figure of one selection."""

from typing import TYPE_CHECKING

import numpy as np

from ocbag_jax._src.display.figures import BLUE, GREY, ORANGE, OptionalPath, new_figure, saved
from ocbag_jax._src.selection.findings import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_result(result: Findings, path: OptionalPath = None) -> "Figure":
    """The fit with its band, the sample means, the selection, and where the budget went."""
    figure = new_figure(path, (7.5, 5.5))
    fit, budget = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    order = np.argsort(result.designs)
    x, best = result.designs[order], result.best_index
    band = result.lower[order], result.upper[order]
    fit.fill_between(x, *band, color=BLUE, alpha=0.2, linewidth=0, label="95% interval")
    fit.plot(x, result.means[order], color=BLUE, label="estimated mean")
    sizes = 8 + 60 * np.sqrt(result.counts / result.counts.max())
    fit.scatter(result.designs, result.sample_means, sizes, GREY, alpha=0.6, label="sample mean")
    fit.plot(
        result.best_design, result.means[best], "*", color=ORANGE, markersize=15, label="selected"
    )
    doubt = " (in doubt: see the warnings)" if result.warnings else ""
    fit.set(
        ylabel="value",
        title=f"Best design {result.best_design:.6g}, PCS {min(result.pcs, 0.999):.3f}{doubt}",
    )
    fit.legend()

    colours = np.where(np.arange(len(x)) == best, ORANGE, GREY)
    used = result.counts > 0
    width = float(np.clip(300 / len(x), 1.5, 12))
    budget.vlines(
        result.designs[used], 0, result.counts[used], colours[used].tolist(), linewidth=width
    )
    budget.set(xlabel="design", ylabel="replications", ylim=(0, None))
    return saved(figure, path)
