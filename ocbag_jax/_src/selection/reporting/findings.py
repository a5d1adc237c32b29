"""The numbers of a result, and how they read as text."""

import dataclasses
import math
from collections.abc import Callable
from typing import Self

import numpy as np

from ocbag_jax._src.base.arrays import take
from ocbag_jax._src.designs.listing import Designs, describe, label
from ocbag_jax._src.designs.table import Design
from ocbag_jax._src.selection.reporting.outputs import Estimated

_MOST_CONTENDERS = 8
_MOST_DOUBTFUL = 3
_MOST_LISTED = 6
_MOST_MEMBERS = 30
_RULED_OUT = 0.1  # a chance of being feasible
_ENDINGS = {
    "budget": ", which ended the budget",
    "confidence": ", which reached the confidence",
    "time": ", when the time ran out",
    "interrupt": ", when the run was interrupted",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Findings:
    """The fields of `Result`, whose docstring explains them."""

    best_index: int
    best_design: Design
    pcs: float
    selected: np.ndarray
    probability_selected: np.ndarray
    goal: str
    objectives: dict[str, Estimated] | None
    probability_best: np.ndarray
    expected_loss: float
    confirmed: bool
    unchecked: str | None
    guaranteed: bool | None
    counts: np.ndarray
    failures: np.ndarray
    spent: float
    stopped_by: str | None
    why_not_stopped: str | None
    designs: Designs
    means: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    gap_lower: np.ndarray
    gap_upper: np.ndarray
    sample_means: np.ndarray
    feasible: np.ndarray | None
    outputs: dict[str, float]
    lack_of_fit: bool
    gradients_disagree: bool
    values_only: Self | None
    warnings: tuple[str, ...]
    policy: str
    maximize: bool
    tolerance: float | list[float]
    constraints: dict[str, tuple[float | None, float | None]]
    errors: dict[int, str]

    @property
    def estimates(self) -> dict[str, Estimated]:
        raise NotImplementedError


def headline(result: Findings, shortlist: np.ndarray, level: float) -> list[str]:
    """`shortlist` is shown for a single best, at its `level`."""
    doubt = ", but see the warning" if result.warnings else ""
    runs = int(result.counts.sum() + result.failures.sum())
    ending = _ENDINGS.get(result.stopped_by or "", "")
    answer = f"Best design: {describe(result.best_design)} (index {result.best_index})"
    if result.goal != "best":
        answer = f"{set_name(result)}: {_listed(result, result.selected)}"
    lines = [
        f"{answer}, {pcs_text(result)}{doubt}",
        f"The PCS is the probability that {_claim(result)}.",
    ]
    lines += _never_ran(result)
    lines.append(f"{runs:,} replications cost {result.spent:,.10g}{ending}.")
    if result.goal == "best" and len(shortlist) > 1:
        lines.append(
            f"Shortlist of {len(shortlist):,} that holds a best design with probability {level:g}: "
            f"{_listed(result, shortlist)}."
        )
    if result.goal == "best" and len(result.outputs) > 1:
        at_best = ((name, take(e, [result.best_index])) for name, e in result.estimates.items())
        means = (f"{name} = {_plus_minus(found)[0]}" for name, found in at_best)
        lines.append(f"At that design: {', '.join(means)}.")
    if result.guaranteed is not None:
        causes = {"budget": "the budget ended first", "confidence": "replications failed"}
        ended = causes.get(result.stopped_by or "", "the run ended first")
        lines.append(
            "KN's guarantee was earned. It stands apart from the PCS, which is a posterior one."
            if result.guaranteed
            else f"KN's guarantee was not earned: {ended}."
        )
    if result.why_not_stopped:
        lines.append(f"The PCS passed the confidence, but {result.why_not_stopped}.")
    if doubtful := _better_but_doubtful(result):
        lines.append(f"Better, but not yet surely feasible: {doubtful}.")
    return lines + [f"Not confirmed: {result.unchecked}."] * bool(result.unchecked)


def pcs_text(result: Findings) -> str:
    return "PCS above 0.999" if result.pcs > 0.999 else f"PCS {result.pcs:.3f}"


def _claim(result: Findings) -> str:
    """What it takes for the selection to be right."""
    other = "other design" + " that ran" * bool(np.isnan(result.means).any())
    meets = ""
    if result.constraints:
        bounds = " and ".join(bound_text(*item) for item in result.constraints.items())
        meets = f"{'it meets' if result.goal == 'best' else 'they meet'} {bounds}, and that "
        other = f"feasible {other.removeprefix('other ')}"
    by = f" by more than {_exact(result.tolerance)}" * bool(np.any(result.tolerance))
    if result.goal in ("best", "top"):
        return f"{meets}no {other} is better{' than one of these' * (result.goal == 'top')}{by}"
    whole = "the whole front" if result.goal == "pareto" else "the right set"
    return f"{meets}these are {whole}{by.replace(' by more than', ', within a tolerance of')}"


def bound_text(name: str, bounds: tuple[float | None, float | None]) -> str:
    lower, upper = bounds
    if upper is None:
        return f"{name} >= {_exact(lower)}"
    return ("" if lower is None else f"{_exact(lower)} <= ") + f"{name} <= {_exact(upper)}"


def _never_ran(result: Findings) -> list[str]:
    """A line for the designs that always failed with each error."""
    by_error: dict[str, list[int]] = {}
    for index in np.flatnonzero((result.failures > 0) & (result.counts == 0)).tolist():
        cause = result.errors.get(index, "no value").partition(" at design ")[0]
        by_error.setdefault(" ".join(cause.split())[:200], []).append(index)
    return [
        f"Never ran: {_listed(result, np.array(some))} ({cause})."
        for cause, some in by_error.items()
    ]


def set_name(result: Findings) -> str:
    size = len(result.selected)
    return f"Top {size:,}" if result.goal == "top" else f"{result.goal.title()} set of {size:,}"


def _listed(result: Findings, indices: np.ndarray) -> str:
    names = [label(result.designs, index) for index in indices[:_MOST_LISTED]]
    more = [f"and {len(indices) - _MOST_LISTED:,} more"] * (len(indices) > _MOST_LISTED)
    return ("; " if any("," in name for name in names) else ", ").join(names + more)


def _better_but_doubtful(result: Findings) -> str:
    """The designs that look better than the selection and may be feasible, likeliest first."""
    if result.feasible is None or result.objectives:
        return ""
    gaps = result.gap_lower + result.gap_upper
    better = gaps < gaps[result.selected[-1]]
    better[result.selected] = False
    found = np.flatnonzero(better & (result.feasible > _RULED_OUT))
    found = found[np.argsort(-result.feasible[found], kind="stable")]
    shown = found[:_MOST_DOUBTFUL]
    named = [f"{label(result.designs, n)} (chance {result.feasible[n]:.2f})" for n in shown]
    more = len(found) - len(shown)
    return "; ".join(named + [f"and {more} more"] * (more > 0))


def contenders(result: Findings) -> list[list[str]]:
    """The selection and its closest rivals, as rows of cells."""
    shown = nearest(result)
    columns = {}
    objective = next(iter(result.outputs), "value")
    first = Estimated(result.means, result.lower, result.upper)
    if result.objectives or result.constraints:
        for name in dict.fromkeys([objective, *(result.objectives or ()), *result.constraints]):
            bounds = result.constraints.get(name)
            title = bound_text(name, bounds) if bounds else name
            found = result.estimates[name]
            is_known = np.array_equal(found.lower, found.upper, equal_nan=True)
            columns[title + " (95%)" * (not is_known)] = _plus_minus(take(found, shown))
    gaps = result.gap_lower[shown], result.gap_upper[shown]
    number = _formatter(np.append(gaps[1] - gaps[0], (first.upper - first.lower)[shown[0]]))
    if not (result.objectives or result.constraints):
        columns["mean"] = list(map(number, first.means[shown]))
        if np.any(first.upper[shown] > first.lower[shown]):
            columns["95% interval"] = _intervals(number, first.lower[shown], first.upper[shown])
    if result.goal == "best":
        columns["worse than * by"] = ["", *_intervals(number, *gaps)[1:]]
    else:
        columns["belongs"] = [f"{chance:.3f}" for chance in result.probability_selected[shown]]
    columns["runs"] = [f"{count:,}" for count in result.counts[shown]]
    if result.failures.any():
        columns["failed"] = [f"{count:,}" for count in result.failures[shown]]
    return _rows(result, shown, columns)


def savings(result: Findings, change: Estimated, baseline: str) -> list[list[str]]:
    """What the selection and its closest rivals gain over a design, as rows of cells."""
    shown = nearest(result)
    change = take(change, shown)
    gains = change if result.maximize else (-change.means, -change.upper, -change.lower)
    number = _formatter(change.upper - change.lower)
    title = f"{'gains' if result.maximize else 'saves'} against {baseline}"
    columns = {title: list(map(number, gains[0])), "95% interval": _intervals(number, *gains[1:])}
    return _rows(result, shown, columns)


def _rows(result: Findings, shown: np.ndarray, numbers: dict[str, list[str]]) -> list[list[str]]:
    """The columns as rows, after the designs' names and before their chances of being feasible."""
    columns = {"": ["*" * (index in result.selected) for index in shown]}
    columns["index"] = [f"{index}" for index in shown]
    columns["design"] = [label(result.designs, index) for index in shown]
    columns |= numbers
    if result.feasible is not None:
        columns["feasible"] = [f"{chance:.3f}" for chance in result.feasible[shown]]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def footnote(result: Findings) -> list[str]:
    size = len(result.counts)
    shown = len(nearest(result))
    return [f"These are the closest {shown} of {size:,} designs."] * (size > shown)


def nearest(result: Findings, count: int = _MOST_CONTENDERS) -> np.ndarray:
    """The selected designs, and then the likeliest others, or for a single best the nearest."""
    members = result.selected[:_MOST_MEMBERS]
    distance = np.nan_to_num(np.abs(result.means - result.means[members[-1]]), nan=np.inf)
    order = np.lexsort((distance, -result.probability_selected * (result.goal != "best")))
    others = order[~np.isin(order, result.selected) & ~np.isnan(result.means[order])]
    return np.append(members, others[: max(count - len(members), count // 2)])


def _exact(number: object) -> str:
    return ", ".join(f"{x:z.12g}" for x in np.ravel(number))  # type: ignore[call-overload]


def _formatter(widths: np.ndarray) -> Callable[[float], str]:
    """With two digits of the narrowest interval. Known numbers are printed as they are."""
    finest = min((width for width in widths if 0 < width < np.inf), default=None)
    if finest is None:
        return _exact
    decimals = 1 - math.floor(math.log10(finest))

    def number(value: float) -> str:
        if decimals <= 8 and abs(value) < 1e15 and finest < 1e9:
            return f"{value:z.{max(decimals, 0)}f}"
        digits = math.log10(abs(value)) + decimals if 0 < abs(value) < np.inf else 0
        return f"{value:.{int(np.clip(digits + 1, 4, 8))}g}"

    return number


def _plus_minus(found: Estimated) -> list[str]:
    number = _formatter(found.upper - found.lower)
    pairs = zip(found.means, (found.upper - found.lower) / 2, strict=True)
    return [f"{number(mean)} ± {number(half)}" if half else _exact(mean) for mean, half in pairs]


def _intervals(number: Callable[[float], str], lower: np.ndarray, upper: np.ndarray) -> list[str]:
    ends = list(map(number, upper))
    if np.array_equal(lower, upper, equal_nan=True):
        return ends
    width = max(map(len, ends))
    return [f"{number(low)} to {end:>{width}}" for low, end in zip(lower, ends, strict=True)]
