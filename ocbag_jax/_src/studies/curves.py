"""What a study found: PCS against budget."""

import dataclasses
from typing import Any

import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.studies.study import Cell, Tally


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

    pcs, stopped = mean(tally.correct), mean(tally.stopped)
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
    budgets, pcs = curve.budgets[order], curve.pcs[order]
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
