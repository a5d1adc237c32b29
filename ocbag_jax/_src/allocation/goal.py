"""The goal: which selection is right, and how the designs stand toward it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ocbag_jax._src.fits.gaussian import Gaussian, Rank
from ocbag_jax._src.fits.odd_designs import Odd
from ocbag_jax._src.fits.posterior import Posterior
from ocbag_jax._src.samples import normal
from ocbag_jax._src.samples.variates import Stream

# Means that differ by less than this part of the data's range are all but tied, and the design that
# is likelier to be the best is then selected. On a fine grid, a faint chance of roughness moves the
# means by more than parts the neighbours.
NEAR_TIE = 0.004
_UNSHOWN = 0.8  # the most that a model alone can make a design's chance of meeting a bound


class Bounded(NamedTuple):
    """An output whose mean must lie between two bounds."""

    posterior: Posterior
    lower: Float[Array, ""]
    upper: Float[Array, ""]
    alone: Posterior  # from each design's own runs, with no model


class Goal(NamedTuple):
    """The lowest mean among the feasible designs, to within the tolerance."""

    tolerance: Float[Array, ""]
    feasible: Float[Array, " k"] | None = None  # the chance that each design is; None if all are
    eligible: Bool[Array, " k"] | None = None  # the designs that may be selected
    outputs: tuple[Bounded, ...] = ()

    @staticmethod
    def within(
        tolerance: Array,
        outputs: tuple[Bounded, ...],
        allowed: Array,
        has_runs: Array,
        level: Array,
    ) -> "Goal":
        """A selection must have runs, and be feasible with probability `level` if any design is."""
        feasible = allowed.astype(tolerance.dtype)
        if not outputs:
            return Goal(tolerance, feasible, allowed)
        for posterior, lower, upper, alone in outputs:
            # A bound often lies where the output turns sharply, which is where a model errs. So a
            # design is surely feasible only once its own runs say so too.
            own = jnp.where(has_runs, alone.chance_between(lower, upper), 0)
            feasible *= jnp.minimum(
                posterior.chance_between(lower, upper), jnp.maximum(own, _UNSHOWN)
            )
        sure = has_runs & (feasible >= level)
        merit = feasible + allowed.astype(feasible.dtype) * (
            2 + 2 * has_runs.astype(feasible.dtype)
        )
        likeliest = jnp.arange(len(feasible)) == jnp.argmax(merit)
        return Goal(tolerance, feasible, jnp.where(jnp.any(sure), sure, likeliest), outputs)

    def lowest(self, means: Float[Array, " k"]) -> Rank:
        open_means = means if self.eligible is None else jnp.where(self.eligible, means, jnp.inf)
        return jnp.argmin(open_means).astype(jnp.int32)

    def feasible_in_draws(self, stream: Stream, count: int) -> Bool[Array, "k count"] | None:
        if self.feasible is None:
            return None
        found = jnp.broadcast_to(self.feasible[:, None] > 0, (len(self.feasible), count))
        for number, (posterior, lower, upper, _) in enumerate(self.outputs):
            means = posterior.draws(stream.fork(number + 1), count)
            found &= (lower <= means) & (means <= upper)
        # A constant that is exactly on its bound is feasible, whichever way it was rounded.
        return found | (self.feasible > 1 - 1e-6)[:, None]


class Standing(NamedTuple):
    """Under each hypothesis, how far every design trails the leader. In the posterior's units."""

    posterior: Posterior
    goal: Goal
    leaders: Int[Array, " hypotheses"]
    gaps: Float[Array, "hypotheses k"]
    gap_variance: Float[Array, "hypotheses k"]
    selected: Rank

    @staticmethod
    def of(posterior: Posterior, goal: Goal) -> "Standing":
        def under(gaussian: Gaussian, odd: Odd, curve: Array) -> tuple[Array, Array, Array]:
            leader, apart = goal.lowest(curve), odd.apart * odd.variance
            variance = gaussian.gap_variance(leader) + apart + apart[leader]
            return leader, curve - curve[leader], variance

        leaders, gaps, variance = jax.vmap(under)(
            posterior.gaussians, posterior.odd, posterior.curves
        )
        standing = Standing(
            posterior, goal, leaders, gaps, variance, goal.lowest(posterior.means())
        )
        return standing._replace(selected=standing._after_near_ties())

    @property
    def tolerance(self) -> Float[Array, ""]:
        return self.goal.tolerance / self.posterior.unit

    @property
    def is_leader(self) -> Bool[Array, "hypotheses k"]:
        return jnp.arange(self.gaps.shape[1], dtype=jnp.int32)[None] == self.leaders[:, None]

    @property
    def scores(self) -> Float[Array, "hypotheses k"]:
        """z: by how many standard deviations each design falls short of upsetting the leader."""
        return (self.gaps + self.tolerance) * jax.lax.rsqrt(self.gap_variance)

    @property
    def is_rival(self) -> Bool[Array, "hypotheses k"]:
        return (
            ~self.is_leader
            if self.goal.eligible is None
            else ~self.is_leader & self.goal.eligible[None]
        )

    def _after_near_ties(self) -> Rank:
        upsets = normal.tail(jnp.clip(self.gaps * jax.lax.rsqrt(self.gap_variance), 0, 10))
        odds = jnp.where(self.is_rival, upsets / (1 - upsets), self.is_leader.astype(upsets.dtype))
        chances = self.posterior.average(odds / jnp.sum(odds, axis=1, keepdims=True))
        lowest = self.selected
        likeliest = self.leaders[jnp.argmax(chances[self.leaders])]
        gaps = self.gaps[:, likeliest] - self.gaps[:, lowest]
        # Beside a steep wall, a small part of the range may still be a plain difference.
        variances = jnp.where(self.is_leader, 0, self.gap_variance)
        squares = self.posterior.average(gaps**2 + variances[:, likeliest] + variances[:, lowest])
        tied = self.posterior.average(gaps) ** 2 < jnp.minimum(NEAR_TIE**2, squares / 4)
        return jnp.where(tied & (chances[likeliest] > chances[lowest]), likeliest, lowest)
