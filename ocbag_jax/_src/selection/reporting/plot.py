"""The figure of one selection."""

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ocbag_jax._src.base.arrays import take
from ocbag_jax._src.designs import listing
from ocbag_jax._src.designs.table import Variable
from ocbag_jax._src.display.presenting import OptionalPath, literal, new_figure, saved
from ocbag_jax._src.selection.reporting.findings import Findings, nearest, pcs_text, set_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

BLUE = "#0072B2"
ORANGE = "#D55E00"
GREY = "#555555"
_MOST_NAMES = 60  # shown, the closest to the selection first
_MOST_LABELS = 12  # on a front
# Hollow, so that the selected design's own sample mean shows through.
_STAR: dict[str, Any] = {"marker": "*", "markersize": 20, "color": ORANGE, "fillstyle": "none"}
_STAR |= {"linestyle": "", "label": "selected"}


def plot_result(result: Findings, path: OptionalPath = None) -> "Figure":
    """The estimated means, the selection, and where the budget went. See `Result.plot`."""
    numeric, categories = listing.varying_columns(result.designs)
    columns = sorted(numeric + categories)
    if result.objectives or result.constraints:
        figure = _front(result, path)
    elif len(columns) == 1:
        figure = (_curve if numeric else _intervals)(result, columns[0], path)
    else:
        figure = (_surface if len(columns) == 2 else _slices)(result, columns, path)
    doubt = " (in doubt: see the warnings)" if result.warnings else ""
    answer = f"Best design {listing.describe(result.best_design, 4)}"
    answer = answer if result.goal == "best" else set_name(result)
    within = f", with a tolerance of {result.tolerance}" * bool(np.any(result.tolerance))
    title = f"{answer}, {pcs_text(result)}{within}{doubt}"
    figure.suptitle(literal(title), wrap=True)
    return saved(figure, path)


def _front(result: Findings, path: OptionalPath) -> "Figure":
    """Every design's means with their intervals: each pair of objectives, and each bound."""
    first = next(iter(result.outputs))
    pairs = list(itertools.combinations(result.objectives or (), 2))
    pairs += [(name, first) for name in result.constraints]
    wide = min(len(pairs), 3)
    high = math.ceil(len(pairs) / 3)
    figure = new_figure(path, (7.5, 5.5) if len(pairs) == 1 else (4.2 * wide, 3.6 * high + 0.8))
    members = result.selected
    every = np.arange(len(result.counts))
    bounded = not result.objectives
    for place, (x_name, y_name) in enumerate(pairs):
        x = result.estimates[x_name]
        y = result.estimates[y_name]
        axes = figure.add_subplot(high, wide, place + 1)
        axes.hlines(y.means, x.lower, x.upper, GREY, alpha=0.5, label="95% interval")
        axes.vlines(x.means, y.lower, y.upper, GREY, alpha=0.5)
        shades = {"cmap": "Blues", "vmin": 0, "vmax": 1, "edgecolors": GREY, "zorder": 3}
        dots = axes.scatter(x.means, y.means, 36, result.probability_selected, **shades)  # type: ignore[arg-type]
        joined: dict[str, Any] = {"linestyle": ":"} if len(pairs) == 1 and not bounded else {}
        joined["markersize"] = 20 if len(members) <= 6 else 13
        axes.plot(x.means[members], y.means[members], **_STAR | joined)
        bounds = [end for end in result.constraints.get(x_name, ()) if end is not None]
        for end in bounds:
            axes.axvline(end, color="black", linestyle="--", label="bound" * (end == bounds[0]))
        if result.feasible is not None:
            out = result.feasible < 0.5
            axes.plot(x.means[out], y.means[out], "kx", zorder=4, label="probably infeasible")
        # A design with no runs has an interval that would hide all the others.
        near = nearest(result, _MOST_LABELS) if bounded else every
        across = np.append(x.means[near], bounds)
        axes.set(xlabel=literal(x_name), xlim=_view(across, x.means[members]))
        axes.set(ylabel=literal(y_name), ylim=_view(y.means[near], y.means[members]))
        _label(axes, result, near if len(near) <= _MOST_LABELS else members, x.means, y.means)
    figure.colorbar(dots, ax=figure.axes, label="probability of being in the right answer")
    return _with_legend(figure, figure.axes[0])


def _label(axes: "Axes", result: Findings, shown: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """Name the designs, in their order, wherever a name would not lie on an earlier one."""
    names = [variable.name for variable in listing.variables_of(result.designs)]
    if len(names) > 1:
        axes.set_title(literal(f"labels: {', '.join(names)}"), loc="right", fontsize="small")
    taken = np.zeros((0, 2))
    for index in shown:
        design = listing.design_at(result.designs, int(index))
        parts = design.values() if isinstance(design, dict) else [design]
        text = ", ".join(listing.describe(part, 4) for part in parts)
        spot = axes.transLimits.transform((x[index], y[index]))
        if np.all(np.any(np.abs(taken - spot) > (0.013 * len(text), 0.03), axis=1)):
            taken = np.vstack([taken, spot])
            style: Any = {"textcoords": "offset points", "fontsize": "small"}
            axes.annotate(literal(text), (x[index], y[index]), (7, 7), **style)


def _view(means: np.ndarray, members: np.ndarray) -> tuple[float, float]:
    """It holds the selection, and leaves out penalties and the designs that always failed."""
    distances = np.abs(means - np.median(members))
    reach = max(20 * np.nanmedian(np.append(distances, 0)), np.ptp(members))
    near = np.append(means[distances <= reach], members)
    margin = 0.2 * (np.ptp(near) or 1)
    return near.min() - margin, near.max() + margin


def _curve(result: Findings, column: int, path: OptionalPath) -> "Figure":
    figure = new_figure(path, (7.5, 5.5))
    fit, budget = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    x = listing.coordinates_of(result.designs)[:, column]
    variable = listing.variables_of(result.designs)[column]
    _draw_along(fit, result, column, np.arange(len(x)), joined=True)
    fit.set(ylabel=_value_name(result))
    fit.legend()
    used = result.counts > 0
    width = float(np.clip(300 / len(x), 1.5, 12))
    colours = np.where(np.isin(np.arange(len(x)), result.selected), ORANGE, GREY)[used].tolist()
    budget.vlines(x[used], 0, result.counts[used], colours, linewidth=width)
    name = "design" if variable.name == "x" else literal(variable.name)
    budget.set(xlabel=name, ylabel="replications", ylim=(0, None))
    return figure


def _intervals(result: Findings, column: int, path: OptionalPath) -> "Figure":
    """A ranking. The means' intervals overlap even when it is sure, so it shows the gaps too."""
    shown = nearest(result, _MOST_NAMES)
    gaps = (result.gap_lower + result.gap_upper) / 2
    shown = shown[np.argsort(gaps[shown], kind="stable")]
    figure = new_figure(path, (9, 2 + 0.25 * len(shown)))
    rows = np.arange(len(shown))
    fit, gap, budget = figure.subplots(1, 3, sharey=True, width_ratios=[2, 2, 1])
    chosen = np.isin(shown, result.selected)
    panels = (result.means, result.lower, result.upper), (gaps, result.gap_lower, result.gap_upper)
    for axes, (means, lower, upper) in zip((fit, gap), take(panels, shown), strict=True):
        known = np.isfinite(upper)
        axes.hlines(rows[known], lower[known], upper[known], BLUE, label="95% interval")
        axes.plot(means, rows, "o", color=BLUE, markersize=4, label="estimate")
        axes.plot(means[chosen], rows[chosen], **_STAR)
        near = np.clip(means, *_view(means, means[chosen])) == means
        axes.set_xlim(_view(np.append(lower[near & known], upper[near & known]), means[chosen]))
    gap.axvline(0, color=GREY, linewidth=0.8)
    if result.tolerance:
        gap.axvline(-result.tolerance, color="black", linestyle="--", label="tolerance")  # type: ignore[operator]
    gap.set(xlabel=literal(f"worse than {listing.describe(result.best_design, 4)} by"))
    variable = listing.variables_of(result.designs)[column]
    codes = listing.coordinates_of(result.designs)[shown, column]
    fit.set_yticks(rows, [literal(listing.describe(variable.value(code))) for code in codes])
    fit.set(xlabel=_value_name(result), ylim=(len(shown), -1))
    budget.barh(rows, result.counts[shown], color=np.where(chosen, ORANGE, GREY))
    budget.set(xlabel="replications")
    return _with_legend(figure, gap)


def _surface(result: Findings, columns: list[int], path: OptionalPath) -> "Figure":
    figure = new_figure(path, (7.5, 5.5))
    points = listing.coordinates_of(result.designs)[:, columns]
    axes = figure.subplots()
    x, y = points.T
    (xs, across), (ys, up) = (np.unique(along, return_inverse=True) for along in (x, y))
    # Colour is spent on the better designs, so that a steep edge does not wash out the valley.
    best = result.means[result.best_index]
    nearer = np.nanquantile(np.abs(result.means - best), 0.85)
    clipped = np.clip(result.means, *(best + np.array([-nearer, nearer])))
    if len(xs) * len(ys) <= 20 * len(x):
        cells = np.full((len(ys), len(xs)), np.nan)
        cells[up, across] = clipped
        surface: Any = axes.pcolormesh(xs, ys, cells, cmap="Blues_r", shading="nearest")
    else:
        size = np.clip(30_000 / len(x), 4, 200)
        surface = axes.scatter(x, y, size, clipped, marker="s", cmap="Blues_r")
    figure.colorbar(surface, label=f"estimated {_value_name(result)}")
    used = result.counts > 0
    axes.scatter(x[used], y[used], _sizes(result)[used], "white", edgecolors=GREY, label="runs")
    axes.plot(*points[result.selected].T, **_STAR, markeredgewidth=2)
    for axis, column in zip((axes.xaxis, axes.yaxis), columns, strict=True):
        _name_axis(axis, listing.variables_of(result.designs)[column])
    return _with_legend(figure, axes)


def _slices(result: Findings, columns: list[int], path: OptionalPath) -> "Figure":
    wide = 2 if len(columns) == 4 else 3 if len(columns) < 10 else 4
    high = math.ceil(len(columns) / wide)
    figure = new_figure(path, (3.3 * wide, 2.6 * high + 0.8))
    points = listing.coordinates_of(result.designs)[:, columns]
    steps = ((points - points[result.best_index]) / np.ptp(points, axis=0)) ** 2
    for place, column in enumerate(columns):
        axes = figure.add_subplot(high, wide, place + 1)
        variable = listing.variables_of(result.designs)[column]
        # On a grid these differ from the selection in this variable alone. Else the nearest do.
        off_line = np.delete(steps, place, axis=1).sum(axis=1)
        on_line = np.flatnonzero(off_line == 0)
        shown = on_line if len(on_line) > 1 else np.argsort(off_line)[:12]
        _draw_along(axes, result, column, shown, len(on_line) > 1 and variable.kind != "category")
        _name_axis(axes.xaxis, variable)
        axes.set(ylabel=_value_name(result) * (place % wide == 0))
    return _with_legend(figure, figure.axes[0])


def _with_legend(figure: "Figure", axes: "Axes") -> "Figure":
    handles = axes.get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=5, frameon=False)
    return figure


def _draw_along(axes: "Axes", result: Findings, column: int, shown: Any, joined: bool) -> None:
    """The designs `shown`, against one variable."""
    coordinates = listing.coordinates_of(result.designs)[:, column]
    shown = shown[np.argsort(coordinates[shown])]
    x = coordinates[shown]
    band = result.lower[shown], result.upper[shown]
    if joined:
        axes.fill_between(x, *band, color=BLUE, alpha=0.2, linewidth=0, label="95% interval")
        axes.plot(x, result.means[shown], color=BLUE, label="estimated mean")
    else:
        axes.vlines(x, *band, BLUE, alpha=0.4, label="95% interval")
        axes.plot(x, result.means[shown], "_", color=BLUE, label="estimated mean")
    sizes = _sizes(result)[shown]
    axes.scatter(x, result.sample_means[shown], sizes, GREY, alpha=0.6, label="sample mean")
    chosen = np.isin(shown, result.selected)
    axes.plot(x[chosen], result.means[shown][chosen], **_STAR)


def _name_axis(axis: "Axis", variable: Variable) -> None:
    axis.set_label_text(literal(variable.name))
    if variable.kind == "category":
        names = [literal(listing.describe(label)) for label in variable.labels]
        axis.set_ticks(range(len(names)), names)


def _sizes(result: Findings) -> np.ndarray:
    return 8 + 60 * np.sqrt(result.counts / result.counts.max())


def _value_name(result: Findings) -> str:
    return literal(next(iter(result.outputs), "value"))
