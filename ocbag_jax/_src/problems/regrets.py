"""How much worse than the best each design truly is. Only the scoring of a study reads this."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ocbag_jax._src.base import checks


def regrets_of(means: Any, maximize: bool) -> Any:
    """Each design's distance from the best mean. Means that differ by rounding alone tie."""
    xp: Any = jnp if checks.is_traced(means) else np
    losses = -means if maximize else means
    regrets = losses - losses.min()
    # The other means show the size of the terms that were rounded, unless they are penalties.
    best = xp.abs(losses.min())
    size = best + xp.minimum(xp.median(regrets), 1 + 1000 * best)
    return xp.where(regrets <= 4 * xp.finfo(means.dtype).eps * size, 0, regrets)


def smallest_gap(regrets: np.ndarray) -> float:
    """Between the best mean and the next; infinite when all tie."""
    return float(np.min(regrets[regrets > 0], initial=np.inf))
