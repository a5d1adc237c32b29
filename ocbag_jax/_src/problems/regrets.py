"""How much worse than the best each design truly is. Only the scoring of a study reads this."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from jaxtyping import ArrayLike

from ocbag_jax._src.base.arrays import AnyArray, namespace


def regrets_of(
    means: AnyArray,
    maximize: bool,
    constrained_means: Sequence[AnyArray] = (),
    bounds: ArrayLike | None = None,
) -> AnyArray:
    """Each design's distance from the best feasible mean. Means that differ by rounding alone tie.

    An infeasible design counts as worse than the best by the whole range of the means.
    """
    xp = namespace(means, *constrained_means)
    losses, feasible = -means if maximize else means, xp.ones(len(means), bool)
    for column, (lower, upper) in zip(
        constrained_means, () if bounds is None else cast(np.ndarray, bounds), strict=True
    ):
        feasible = feasible & (lower <= column) & (column <= upper)
    lowest = xp.min(xp.where(feasible | ~xp.any(feasible), losses, xp.inf))
    regrets, best = losses - lowest, xp.abs(lowest)
    # The other means show the size of the terms that were rounded, unless they are penalties.
    size = best + xp.minimum(xp.median(xp.abs(regrets)), 1 + 1000 * best)
    regrets = xp.where(regrets <= 4 * xp.finfo(means.dtype).eps * size, 0, regrets)
    extent = xp.ptp(losses)
    return xp.where(feasible, regrets, xp.where(extent > 0, extent, 1))


def smallest_gap(regrets: AnyArray) -> float:
    """Between the best mean and the next; infinite when all tie."""
    return float(np.min(regrets[regrets > 0], initial=np.inf))
