"""A few rivals that stand for all the designs that might beat the best."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

# A rival weighs exp(−FOCUS z²). That is sharper than its chance of winning, since the runs that
# remain can overturn only the closer calls.
FOCUS = 0.75


def spread_rivals(
    squared_scores: Float[Array, " k"], count: int, offset: Float[Array, ""] | float = 0.5
) -> Int[Array, " count"]:
    """Evenly spaced quantiles of the rivals' weights.

    The few smallest scores would all be neighbours of the best, and miss a second valley.
    """
    weights = jnp.exp(FOCUS * (jnp.min(squared_scores) - squared_scores))
    reached = jnp.cumsum(weights)
    levels = reached[-1] * (np.arange(count).astype(weights.dtype) + offset) / count
    return jnp.sum(reached[None, :] < levels[:, None], axis=1, dtype=jnp.int32)
