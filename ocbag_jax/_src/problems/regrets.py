"""How much worse than the best each design truly is. Only the scoring of a study reads this."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from ocbag_jax._src.base.arrays import AnyArray, namespace


class Truth(NamedTuple):
    """What else scores a set, where there are several outputs."""

    further: Float[
        ArrayLike, "objectives k"
    ]  # the means of those after the first, less their least
    feasible: Bool[ArrayLike, " k"] | None


def feasible_of(constrained_means: Sequence[AnyArray], bounds: ArrayLike) -> AnyArray:
    rows = zip(constrained_means, cast(np.ndarray, bounds), strict=True)
    meets = [(lower <= column) & (column <= upper) for column, (lower, upper) in rows]
    return functools.reduce(operator.and_, meets)


def regrets_of(means: AnyArray, maximize: bool, feasible: AnyArray | None = None) -> AnyArray:
    """Each design's distance from the best feasible mean. Means that differ by rounding alone tie.

    An infeasible design counts as worse than the best by the whole range of the means.
    """
    xp, losses = namespace(means, feasible), -means if maximize else means
    feasible = xp.ones(len(means), bool) if feasible is None else feasible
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
