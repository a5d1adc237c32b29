"""Which designs meet the constraints, and which of them are sure enough to be selected."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ocbag_jax._src.fits.posterior import Posterior
from ocbag_jax._src.samples.variates import Stream

_UNSHOWN = 0.8  # the most that a model alone can make a design's chance of meeting a bound


class Bounded(NamedTuple):
    """An output whose mean must lie between two bounds."""

    posterior: Posterior
    lower: Float[Array, ""]
    upper: Float[Array, ""]

    def chance(self, by_own_runs: Float[Array, " k"]) -> Float[Array, " k"]:
        """That each design meets the bounds, given the chance that its own runs alone would give.

        A bound often lies where the output turns sharply, which is where a model errs. So a design
        is surely feasible only once its own runs say so too.
        """
        modelled = self.posterior.chance_between(self.lower, self.upper)
        return jnp.minimum(modelled, jnp.maximum(by_own_runs, _UNSHOWN))


class Feasibility(NamedTuple):
    chance: Float[Array, " k"]
    eligible: Bool[Array, " k"]  # the designs that may be selected now
    allowed: Bool[Array, " k"]  # those that the user has not ruled out
    outputs: tuple[Bounded, ...] = ()

    @staticmethod
    def at_level(
        level: Array, chance: Array, allowed: Array, has_runs: Array, outputs: tuple[Bounded, ...]
    ) -> "Feasibility":
        """A selection must have runs, and be feasible with probability `level` if any design is."""
        sure = has_runs & (chance >= level)
        merit = jnp.where(allowed, chance + 2 + 2 * has_runs.astype(chance.dtype), 0)
        likeliest = jnp.arange(len(chance)) == jnp.argmax(merit)
        return Feasibility(chance, jnp.where(jnp.any(sure), sure, likeliest), allowed, outputs)

    def in_draws(self, stream: Stream, count: int) -> Bool[Array, "k count"]:
        found = jnp.broadcast_to(self.chance[:, None] > 0, (len(self.chance), count))
        for number, (posterior, lower, upper) in enumerate(self.outputs):
            means = posterior.draws(stream.fork(number + 1), count)
            found &= (lower <= means) & (means <= upper)
        # A constant that is exactly on its bound is feasible, whichever way it was rounded.
        return found | (self.chance > 1 - 1e-6)[:, None]
