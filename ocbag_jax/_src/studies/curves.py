"""What a study found: PCS against budget, as curves, a tidy table and a figure."""

import csv
import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.designs.listing import label
from ocbag_jax._src.display import presenting
from ocbag_jax._src.display.presenting import OptionalPath, line_style, spreadsheet_safe
from ocbag_jax._src.selection.reporting.result import plain
from ocbag_jax._src.studies.blocks import Settings
from ocbag_jax._src.studies.study import Cell, Tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLUMNS = (
    *("budget", "pcs", "stderr", "opportunity_cost", "spent", "reported_pcs", "stopped_early"),
    *("pcs_when_stopped", "difference", "difference_stderr"),
    *("macro_reps", "pcs_lower", "pcs_upper"),
)
_PCS = "probability of correct selection"


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Curve:
    """One policy on one problem. Each array has an entry for each budget, in the caller's order.

    Attributes:
        budgets: As asked for.
        pcs: The fraction of macro-replications that selected correctly.
        stderr: Its binomial standard error.
        opportunity_cost: The mean of how much worse than the best the selection was.
        spent: The mean cost.
        macro_reps: How many selections were made.
        reported_pcs: With `reported=True`, the mean of the PCS that the policy claimed.
        stopped_early: With `confidence`, the fraction that reached it before the budget ended.
        pcs_when_stopped: The fraction of those that were correct; NaN if there were none.
        shares: Each design's mean share of the runs, shape (budgets, k).
        records: What `record` gave, with leading axes (macro_reps, budgets).
        designs: The problem's.
    """

    budgets: np.ndarray
    pcs: np.ndarray
    stderr: np.ndarray
    opportunity_cost: np.ndarray
    spent: np.ndarray
    macro_reps: int
    reported_pcs: np.ndarray | None = None
    stopped_early: np.ndarray | None = None
    pcs_when_stopped: np.ndarray | None = None
    shares: np.ndarray | None = dataclasses.field(default=None, repr=False)
    records: Any = dataclasses.field(default=None, repr=False)
    designs: Any = dataclasses.field(default=None, repr=False)

    @property
    def pcs_lower(self) -> np.ndarray:
        """The lower end of Clopper and Pearson's 95% interval, which always has a width."""
        return _least_chance(self.pcs, self.macro_reps)

    @property
    def pcs_upper(self) -> np.ndarray:
        return 1 - _least_chance(1 - self.pcs, self.macro_reps)

    def plot(self, path: OptionalPath = None) -> "Figure":
        """The PCS and each design's share, by budget. Saved to `path`, or left to pyplot."""
        figure = presenting.new_figure(path, (8, 6.5))
        top, bottom = figure.subplots(2, sharex=True)
        _draw_pcs(top, self, {"color": "black"})
        top.set(ylabel=_PCS)
        bottom.set(xlabel="budget", ylabel="share of the runs")
        if self.shares is not None:
            order = np.argsort(self.budgets)
            largest = np.argsort(-self.shares.mean(axis=0), kind="stable")
            parts = {label(self.designs, i): self.shares[order, i] for i in np.sort(largest[:10])}
            if len(rest := largest[10:]):
                parts[f"the other {len(rest):,}"] = self.shares[order][:, rest].sum(axis=1)
            for number, shares in enumerate(parts.values()):
                bottom.plot(self.budgets[order], shares, **line_style(number, len(order)))
            presenting.legend_beside(bottom, bottom.lines, parts)
        bottom.set_ylim(0, None)
        return presenting.saved(figure, path)


def _least_chance(fraction: np.ndarray, count: int) -> np.ndarray:
    from scipy.special import betaincinv  # slow to import

    hits = np.rint(fraction * count)
    return np.where(hits > 0, betaincinv(np.maximum(hits, 1), count - hits + 1, 0.025), 0)


def curve_of(
    tally: Tally, row: int, cell: Cell, budgets: np.ndarray, settings: Settings, records: list[Any]
) -> Curve:
    columns = _columns(budgets)
    stopping = settings.confidence is not None
    shares = tally.shares[row][columns]
    counted = shares.sum(axis=1, keepdims=True)

    def joined(*chunks: np.ndarray) -> np.ndarray:
        return np.concatenate(chunks)[:, columns]

    def mean(totals: np.ndarray) -> np.ndarray:
        return totals[row, columns] / tally.done[row]

    pcs = mean(tally.correct)
    stopped = mean(tally.stopped)
    when_stopped = mean(tally.stopped_correct) / np.where(stopped > 0, stopped, np.nan)
    return Curve(
        budgets=budgets,
        pcs=pcs,
        stderr=np.sqrt(pcs * (1 - pcs) / tally.done[row]),
        opportunity_cost=mean(tally.regret),
        spent=mean(tally.replications) + mean(tally.paid_gradients) * cell.problem.gradient_cost,
        macro_reps=int(tally.done[row]),
        reported_pcs=mean(tally.reported) if settings.reported else None,
        stopped_early=stopped if stopping else None,
        pcs_when_stopped=when_stopped if stopping else None,
        shares=shares / np.where(counted > 0, counted, np.nan),
        records=jax.tree.map(joined, *records) if records else None,
        designs=cell.problem.designs,
    )


def budget_to_match(curve: Curve, target: Curve | float, budget: int | None = None) -> float | None:
    """The budget at which `curve` reaches a PCS, or None if it does not within its budgets.

    The curve is made monotone and interpolated linearly. If it starts above the target, the
    answer is its smallest budget, which is then only an upper bound.

    Args:
        curve: The policy whose budget is wanted.
        target: A PCS, or another policy's curve.
        budget: Where to read that other curve. By default at its largest budget.
    """
    if isinstance(target, Curve):
        order = np.argsort(target.budgets)
        at = target.budgets.max() if budget is None else budget
        if not target.budgets.min() <= at <= target.budgets.max():
            raise ValueError(f"budget must lie within the target's budgets, not at {at}")
        target = float(np.interp(at, target.budgets[order], target.pcs[order]))
    elif budget is not None:
        raise ValueError("budget says where to read a target curve, but target is a number")
    if not 0 <= checks.finite("target", target) <= 1:
        raise ValueError(f"target must be a PCS between 0 and 1, not {target}")
    order = np.argsort(curve.budgets)
    budgets = curve.budgets[order]
    pcs = curve.pcs[order]
    pcs = (np.maximum.accumulate(pcs) + np.minimum.accumulate(pcs[::-1])[::-1]) / 2
    above = int(np.searchsorted(pcs, target))
    if above == len(pcs):
        return None
    bracket = slice(max(above - 1, 0), above + 1)
    return float(np.interp(target, pcs[bracket], budgets[bracket]))


def paired_difference(tally: Tally, row: int, baseline: int, budgets: np.ndarray) -> dict[str, Any]:
    columns = _columns(budgets)
    difference = (tally.correct[row] - tally.correct[baseline])[columns] / tally.done[row]
    variance = np.maximum(tally.disagreed[row, columns] / tally.done[row] - difference**2, 0)
    return {"difference": difference, "difference_stderr": np.sqrt(variance / tally.done[row])}


def _columns(budgets: np.ndarray) -> np.ndarray:
    """A tally's columns are the distinct budgets, ascending."""
    return np.unique(budgets, return_inverse=True)[1]


def plot_curves(
    curves: Mapping[str, Curve], path: OptionalPath = None, *, styles: Mapping | None = None
) -> "Figure":
    """PCS against budget, with 95% bands. `styles` gives keywords of `Axes.plot` by name."""
    figure = presenting.new_figure(path, (8, 4.5))
    axes = figure.subplots()
    for number, (name, curve) in enumerate(curves.items()):
        style = line_style(number, len(curve.budgets)) | (styles or {}).get(name, {})
        _draw_pcs(axes, curve, style, len(curves))
    axes.set(xlabel="budget", ylabel=_PCS)
    presenting.legend_beside(axes, axes.lines, curves)
    return presenting.saved(figure, path)


def _draw_pcs(axes: "Axes", curve: Curve, style: dict[str, Any], curves: int = 1) -> None:
    order = np.argsort(curve.budgets)
    budgets = curve.budgets[order]
    (line,) = axes.plot(budgets, curve.pcs[order], **line_style(0, len(order)) | style)
    band = curve.pcs_lower[order], curve.pcs_upper[order]
    opacity = 0.8 / max(curves, 4)
    axes.fill_between(budgets, *band, color=line.get_color(), alpha=opacity, linewidth=0)
    axes.grid(alpha=0.3)


class Sweep:
    """A tidy table, with a row for each setting of the parameters, policy and budget.

    `rows` is a list of dictionaries, which `pandas.DataFrame` takes as it is. `difference` is a
    row's PCS less that of the first policy, and `difference_stderr` its paired standard error.
    """

    def __init__(self, entries: Sequence[tuple[Mapping, Curve, Mapping]]) -> None:
        self._curves = [(labels, curve) for labels, curve, _ in entries]
        self.rows: list[dict[str, Any]] = []
        for labels, curve, paired in entries:
            arrays = {"budget": curve.budgets, **paired}
            found = {name: arrays.get(name, getattr(curve, name, None)) for name in COLUMNS}
            columns: Any = {
                name: plain(np.broadcast_to(array, len(curve.budgets)))
                for name, array in found.items()
                if array is not None
            }
            for values in zip(*columns.values(), strict=True):
                self.rows.append({**labels, **dict(zip(columns, values, strict=True))})

    def curve(self, policy: str, **parameters: Any) -> Curve:
        """The one curve with this policy's name and these parameters."""
        wanted = {"policy": policy} | parameters
        found = [
            curve
            for labels, curve in self._curves
            if all(name in labels and labels[name] == value for name, value in wanted.items())
        ]
        if len(found) != 1:
            known = [dict(labels) for labels, _ in self._curves]
            raise KeyError(f"{len(found)} curves match {wanted}; the sweep has {known}")
        return found[0]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        with Path(path).open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            for row in [list(self.rows[0]), *(row.values() for row in self.rows)]:
                writer.writerow(spreadsheet_safe(c) if isinstance(c, str) else c for c in row)

    def plot(self, path: OptionalPath = None) -> "Figure":
        """Every curve with its 95% band; saved to `path`, or else left to `matplotlib.pyplot`."""

        def name(labels: Mapping[str, Any]) -> str:
            settings = (f"{key}={value}" for key, value in labels.items() if key != "policy")
            return ", ".join([str(labels["policy"]), *settings])

        return plot_curves({name(labels): curve for labels, curve in self._curves}, path)

    def __repr__(self) -> str:
        return presenting.aligned(self._cells())

    def _repr_html_(self) -> str:
        return presenting.html_table(self._cells())

    def _cells(self) -> list[list[str]]:
        names = [name for name in self.rows[0] if name not in ("spent", *COLUMNS[-3:])]
        shown = ([row[name] for name in names] for row in self.rows)
        cells = ([f"{v:.4g}" if isinstance(v, float) else f"{v}" for v in row] for row in shown)
        return [names, *cells]
