"""How a result reads."""

import math

import numpy as np

from ocbag_jax._src.designs.listing import describe, design_at
from ocbag_jax._src.selection.reporting.findings import Findings

_CONTENDERS, _NAMED = 8, 3
_RULED_OUT = 0.1  # a chance of being feasible


def headline(result: Findings) -> list[str]:
    pcs = "above 0.999" if result.pcs > 0.999 else f"{result.pcs:.3f}"
    doubt = ", but see the warning" if result.warnings else ""
    endings = {"budget": ", which ended the budget", "confidence": ", which reached the confidence"}
    runs = int(result.counts.sum() + result.failures.sum())
    lines = [
        f"Best design: {describe(result.best_design)} (index {result.best_index}), "
        f"PCS {pcs}{doubt}",
        f"{runs:,} replications cost {result.spent:,.10g}"
        f"{endings.get(result.stopped_by or '', '')}.",
    ]
    if len(result.outputs) > 1:
        lines.append(f"At that design: {describe(dict(result.outputs), 4)}.")
    if result.guaranteed is not None:
        ended = "the budget ended first" if result.stopped_by == "budget" else "replications failed"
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


def _better_but_doubtful(result: Findings) -> str:
    """The designs that look better than the selection and may be feasible, likeliest first."""
    if result.feasible is None:
        return ""
    better = result.gap_lower + result.gap_upper < 0
    found = np.flatnonzero(better & (result.feasible > _RULED_OUT))
    found = found[np.argsort(-result.feasible[found], kind="stable")]
    named = [
        f"{describe(design_at(result.designs, index), 6)} (chance {result.feasible[index]:.2f})"
        for index in found[:_NAMED]
    ]
    return "; ".join(named + [f"and {len(found) - _NAMED} more"] * (len(found) > _NAMED))


def contenders(result: Findings) -> list[list[str]]:
    """The selection and its closest rivals, as rows of cells."""
    best = result.best_index
    distance = np.nan_to_num(np.abs(result.means - result.means[best]), nan=np.inf)
    distance[best] = -1
    shown = np.argsort(distance, kind="stable")[:_CONTENDERS]
    widths = np.append(
        (result.gap_upper - result.gap_lower)[shown], (result.upper - result.lower)[best]
    )
    finest = min(
        (width for width in widths if 0 < width < np.inf), default=abs(result.means[best]) or 1
    )
    decimals = 1 - math.floor(math.log10(finest))

    def number(value: float) -> str:
        fixed = decimals <= 8 and abs(value) < 1e10
        return f"{value:z.{max(decimals, 0)}f}" if fixed else f"{value:.4g}"

    def interval(lower: np.ndarray, upper: np.ndarray) -> list[str]:
        ends = [number(end) for end in upper[shown]]
        return [
            f"{number(low)} to {end:>{max(map(len, ends))}}"
            for low, end in zip(lower[shown], ends, strict=True)
        ]

    columns = {
        "": ["*", *[""] * (len(shown) - 1)],
        "index": [f"{index}" for index in shown],
        "design": [describe(design_at(result.designs, index), 6) for index in shown],
        "mean": [number(mean) for mean in result.means[shown]],
        "95% interval": interval(result.lower, result.upper),
        "worse than * by": ["", *interval(result.gap_lower, result.gap_upper)[1:]],
        "runs": [f"{count:,}" for count in result.counts[shown]],
    }
    if result.failures.any():
        columns["failed"] = [f"{count:,}" for count in result.failures[shown]]
    if result.feasible is not None:
        columns["feasible"] = [f"{chance:.3f}" for chance in result.feasible[shown]]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def footnote(result: Findings) -> list[str]:
    size = len(result.counts)
    return [f"These are the closest {_CONTENDERS} of {size:,} designs."] * (size > _CONTENDERS)
