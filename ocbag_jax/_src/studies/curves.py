"""What a study found: PCS against budget, as curves, a tidy table and a figure."""

import csv
import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.display import presenting
from ocbag_jax._src.display.presenting import OptionalPath, spreadsheet_safe
from ocbag_jax._src.selection.reporting.result import plain
from ocbag_jax._src.studies.study import Cell, Tally

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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


def curve_of(
    tally: Tally, row: int, cell: Cell, budgets: np.ndarray, reported: bool, stopping: bool
) -> Curve:
    columns = _columns(budgets)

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
        reported_pcs=mean(tally.reported) if reported else None,
        stopped_early=stopped if stopping else None,
        pcs_when_stopped=when_stopped if stopping else None,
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
    curves: Mapping[str, Curve],
    path: OptionalPath = None,
    *,
    styles: Mapping[str, Any] | None = None,
) -> "Figure":
    """PCS against budget, with 95% bands. `styles` gives keywords of `Axes.plot` by name."""
    figure = presenting.new_figure(path, (8, 4.5))
    axes = figure.subplots()
    lines = []
    for name, curve in curves.items():
        order = np.argsort(curve.budgets)
        budgets = curve.budgets[order]
        pcs = curve.pcs[order]
        margin = 1.96 * curve.stderr[order]
        style: dict[str, Any] = {"marker": "o" if len(budgets) < 10 else ""}
        style.update((styles or {}).get(name, {}))
        (line,) = axes.plot(budgets, pcs, **style)
        lines.append(line)
        band = np.maximum(pcs - margin, 0), np.minimum(pcs + margin, 1)
        axes.fill_between(budgets, *band, color=line.get_color(), alpha=0.2, linewidth=0)
    axes.set(xlabel="budget", ylabel="probability of correct selection")
    axes.grid(alpha=0.3)
    legend = axes.legend(
        lines, ["."] * len(lines), loc="center left", bbox_to_anchor=(1, 0.5), frameon=False
    )
    # The names are set afterwards, since a label that starts with _ is dropped.
    for text, name in zip(legend.get_texts(), curves, strict=True):
        text.set_text(presenting.literal(name))
    return presenting.saved(figure, path)


class Sweep:
    """A tidy table, with a row for each setting of the parameters, policy and budget.

    `rows` is a list of dictionaries, which `pandas.DataFrame` takes as it is. `difference` is a
    row's PCS less that of the first policy, and `difference_stderr` its paired standard error.
    """

    def __init__(
        self, entries: Sequence[tuple[Mapping[str, Any], Curve, Mapping[str, Any]]]
    ) -> None:
        self._curves = [(labels, curve) for labels, curve, _ in entries]
        self.rows: list[dict[str, Any]] = []
        for labels, curve, paired in entries:
            arrays = {name: v for name, v in vars(curve).items() if isinstance(v, np.ndarray)}
            arrays = {"budget": arrays.pop("budgets"), **arrays, **paired}
            columns: dict[str, Any] = {name: plain(array) for name, array in arrays.items()}
            for values in zip(*columns.values(), strict=True):
                row = dict(zip(columns, values, strict=True))
                self.rows.append({**labels, **row, "macro_reps": curve.macro_reps})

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
        names = [name for name in self.rows[0] if name not in ("macro_reps", "spent")]
        shown = ([row[name] for name in names] for row in self.rows)
        cells = ([f"{v:.4g}" if isinstance(v, float) else f"{v}" for v in row] for row in shown)
        return [names, *cells]
