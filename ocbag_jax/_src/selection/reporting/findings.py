"""The numbers of a result, and how they read as text."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from ocbag_jax._src.designs.listing import Designs, describe, label
from ocbag_jax._src.designs.table import Design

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


class Estimated(NamedTuple):
    """One objective's estimated means, and their 95% intervals."""

    means: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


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


def headline(result: Findings, shortlist: np.ndarray, level: float) -> list[str]:
    """`shortlist` is shown for a single best, at its `level`."""
    pcs = "above 0.999" if result.pcs > 0.999 else f"{result.pcs:.3f}"
    doubt = ", but see the warning" if result.warnings else ""
    runs = int(result.counts.sum() + result.failures.sum())
    ending = _ENDINGS.get(result.stopped_by or "", "")
    answer = f"Best design: {describe(result.best_design)} (index {result.best_index})"
    if result.goal != "best":
        answer = f"{set_name(result)}: {_listed(result, result.selected)}"
    lines = [f"{answer}, PCS {pcs}{doubt}"]
    lines.append(f"{runs:,} replications cost {result.spent:,.10g}{ending}.")
    if result.goal == "best" and len(shortlist) > 1:
        lines.append(
            f"Shortlist of {len(shortlist):,} that holds a best design with probability {level:g}: "
            f"{_listed(result, shortlist)}."
        )
    if result.goal == "best" and len(result.outputs) > 1:
        lines.append(f"At that design: {describe(dict(result.outputs), 4)}.")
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
    shown = _shown(result)
    best = result.best_index
    columns = {
        "": ["*" * (index in result.selected) for index in shown],
        "index": [f"{index}" for index in shown],
        "design": [label(result.designs, index) for index in shown],
    }
    if result.objectives:
        for name, (means, lower, upper) in result.objectives.items():
            number = _formatter((upper - lower)[shown], means[best])
            pairs = zip(means[shown], (upper - lower)[shown] / 2, strict=True)
            columns[f"{name} (95%)"] = [f"{number(mean)} ± {number(half)}" for mean, half in pairs]
    else:
        widths = (result.gap_upper - result.gap_lower)[shown], (result.upper - result.lower)[best]
        number = _formatter(np.append(*widths), result.means[best])
        columns["mean"] = list(map(number, result.means[shown]))
        columns["95% interval"] = _intervals(number, result.lower[shown], result.upper[shown])
    if result.goal == "best":
        gaps = _intervals(number, result.gap_lower[shown], result.gap_upper[shown])
        columns["worse than * by"] = ["", *gaps[1:]]
    else:
        columns["belongs"] = [f"{chance:.3f}" for chance in result.probability_selected[shown]]
    columns["runs"] = [f"{count:,}" for count in result.counts[shown]]
    if result.failures.any():
        columns["failed"] = [f"{count:,}" for count in result.failures[shown]]
    if result.feasible is not None:
        columns["feasible"] = [f"{chance:.3f}" for chance in result.feasible[shown]]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def footnote(result: Findings) -> list[str]:
    size = len(result.counts)
    shown = len(_shown(result))
    return [f"These are the closest {shown} of {size:,} designs."] * (size > shown)


def _shown(result: Findings) -> np.ndarray:
    """The selected designs, and then the likeliest others, or for a single best the nearest."""
    members = result.selected[:_MOST_MEMBERS]
    distance = np.nan_to_num(np.abs(result.means - result.means[members[-1]]), nan=np.inf)
    order = np.lexsort((distance, -result.probability_selected * (result.goal != "best")))
    others = order[~np.isin(order, result.selected)]
    return np.append(members, others[: max(_MOST_CONTENDERS - len(members), _MOST_CONTENDERS // 2)])


def _formatter(widths: np.ndarray, typical: float) -> Callable[[float], str]:
    """With two digits of the narrowest interval."""
    finest = min((width for width in widths if 0 < width < np.inf), default=abs(typical) or 1)
    decimals = 1 - math.floor(math.log10(finest))

    def number(value: float) -> str:
        fixed = decimals <= 8 and abs(value) < 1e10
        return f"{value:z.{max(decimals, 0)}f}" if fixed else f"{value:.4g}"

    return number


def _intervals(number: Callable[[float], str], lower: np.ndarray, upper: np.ndarray) -> list[str]:
    ends = list(map(number, upper))
    width = max(map(len, ends))
    return [f"{number(low)} to {end:>{width}}" for low, end in zip(lower, ends, strict=True)]
