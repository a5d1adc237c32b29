"""The fewest designs that hold a best one."""

import numpy as np

from ocbag_jax._src.selection.reporting.findings import Findings
from ocbag_jax._src.selection.reporting.outputs import Output

DEFAULT_LEVEL = 0.95
_RESOLVED = 20  # designs; the chances of more are too small for the draws that gave them
_DRAWS_EACH = 40
_FEWEST_DRAWS = 8000
_MOST_NUMBERS = 2**26
_TELLING = 3  # draws; fewer may be luck


def shortlist_of(result: Findings, objective: Output, level: float) -> np.ndarray:
    best = result.best_index
    size = len(result.counts)
    if result.goal == "best" and result.pcs >= level:
        return np.array([best])
    chances = result.probability_best
    order = np.argsort(np.where(np.arange(size) == best, -2, -chances), kind="stable")
    length = int(np.searchsorted(np.cumsum(chances[order]), level)) + 1
    if length <= min(_RESOLVED, size) and not np.any(result.tolerance):
        return order[:length]
    count = min(max(_DRAWS_EACH * size, _FEWEST_DRAWS), _MOST_NUMBERS // size)
    good = objective.good_designs(count)
    good = good[good.any(axis=1)]  # with constraints, a draw may have no feasible design
    # One half orders the designs and the other cuts the list, which luck would otherwise flatter.
    scores = np.nan_to_num(result.gap_lower / (result.gap_upper - result.gap_lower + 1e-300))
    order = _by_gain(good[::2], best, scores)
    first_good = good[1::2][:, order].argmax(axis=1)
    last = np.quantile(first_good, level, method="higher") if len(first_good) else 0
    return order[: int(last) + 1]


def _by_gain(good: np.ndarray, first: int, scores: np.ndarray) -> np.ndarray:
    """Next is the design that is good in most draws that are left, and in the end the closest."""
    listed = [first]
    left = ~good[:, first]
    gains = good[~good[:, first]].sum(axis=0)
    while gains.max() >= _TELLING:
        listed.append(int(gains.argmax()))
        covered = left & good[:, listed[-1]]
        left = left & ~covered
        gains = gains - good[covered].sum(axis=0)
    rest = np.argsort(scores, kind="stable")
    return np.append(listed, rest[~np.isin(rest, listed)])
