"""What a model's odds against the gradients amount to."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ocbag_jax._src.base.arrays import Flag

# A dip or a wave between the designs that have data can pass for a wrong gradient.
ODDS_WITH_ALL_SEEN, ODDS_WITH_GAPS = 200.0, 1e5


class GradientCheck(NamedTuple):
    doubted: Flag  # the data favour wrong gradients, so nothing can be confirmed
    refuted: Flag  # they do so beyond chance, so the gradients are dropped

    @staticmethod
    def of(log_odds: Float[Array, ""], all_seen: Bool[Array, ""]) -> "GradientCheck":
        needed = jnp.where(all_seen, math.log(ODDS_WITH_ALL_SEEN), math.log(ODDS_WITH_GAPS))
        return GradientCheck(log_odds > 0, log_odds > needed)
