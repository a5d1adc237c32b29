"""The fewest designs that hold a best one."""

import numpy as np

from ocbag_jax._src.selection.reporting.draws import Sampler
from ocbag_jax._src.selection.reporting.findings import Findings

DEFAULT_LEVEL = 0.95
_RESOLVED = 20  # designs; the chances of more are too small for the draws that gave them
_DRAWS_EACH, _FEWEST_DRAWS, _MOST_NUMBERS = 40, 4000, 2**26


def shortlist_of(result: Findings, sampler: Sampler, level: float) -> np.ndarray:
    best, size = result.best_index, len(result.counts)
    if result.goal == "best" and result.pcs >= level:
        return np.array([best])
    chances = result.probability_best
    order = np.argsort(np.where(np.arange(size) == best, -2, -chances), kind="stable")
    length = int(np.searchsorted(np.cumsum(chances[order]), level)) + 1
    if length <= min(_RESOLVED, size) and not sampler.asked.state.tolerance:
        return order[:length]
    count = min(max(_DRAWS_EACH * size, _FEWEST_DRAWS), _MOST_NUMBERS // size)
    return _cover(sampler.good_designs(count)[:, :size], best, level)


def _cover(good: np.ndarray, first: int, level: float) -> np.ndarray:
    """Add the design that is good in most of the draws that are left, until enough are covered."""
    listed, left, gains = [first], ~good[:, first], good[~good[:, first]].sum(axis=0)
    while left.mean() > 1 - level and gains.max() > 0:
        listed.append(int(gains.argmax()))
        covered = left & good[:, listed[-1]]
        left, gains = left & ~covered, gains - good[covered].sum(axis=0)
    return np.array(listed)
