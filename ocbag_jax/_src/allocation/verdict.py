"""How likely a selection is to be right, read off draws from the posterior."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ocbag_jax._src.allocation.goal import Goal
from ocbag_jax._src.fits.gaussian import LEAST_VARIANCE, Gaussian, Rank
from ocbag_jax._src.fits.linalg import dot
from ocbag_jax._src.fits.odd_designs import Odd
from ocbag_jax._src.fits.posterior import Posterior
from ocbag_jax._src.samples import normal
from ocbag_jax._src.samples.variates import Stream

DRAWS, FEWEST_DRAWS, MOST_NUMBERS = 256, 32, 2**19  # for each hypothesis


class Verdict(NamedTuple):
    pcs: Float[Array, ""]
    probability_best: Float[Array, " k"]  # with no tolerance
    expected_loss: Float[Array, ""]


def judge(posterior: Posterior, goal: Goal, best: Rank, gap_variances: Array) -> Verdict:
    """`gap_variances` are each hypothesis's, to `best`."""
    each = judge_each(posterior, goal, best, gap_variances)
    pcs, chances, loss = map(posterior.average, each)
    return Verdict(jnp.minimum(pcs, 1), jnp.minimum(chances, 1), loss)  # the weights are rounded


def judge_each(posterior: Posterior, goal: Goal, best: Rank, gap_variances: Array) -> Verdict:
    """Under each hypothesis. The random numbers are the same at every call."""
    size, stream = len(posterior.dof), Stream.fixed()
    count = min(DRAWS, max(MOST_NUMBERS // size, FEWEST_DRAWS))
    shocks, feasible = posterior.shocks(stream, count), goal.feasible_in_draws(stream, count)
    tolerance, dof = goal.tolerance / posterior.unit, posterior.gap_dof(best)
    is_best = jnp.arange(size, dtype=jnp.int32) == best
    counted = ~is_best[:, None] if feasible is None else ~is_best[:, None] & feasible
    feasibility = jnp.ones_like(dof) if goal.feasible is None else goal.feasible

    def under(gaussian: Gaussian, odd: Odd, gap_variance: Array) -> Verdict:
        deviations = gaussian.deviations(shocks.regular)
        means = gaussian.mean[:, None] + deviations + shocks.offsets(odd)
        gaps = means - means[best][None]

        # The closest rival's gap is integrated out of each draw. That makes the PCS a continuous
        # function of the data, and exact however near it is to 1.
        curve = gaussian.mean + odd.apart * odd.shift
        scores = (curve - curve[best] + tolerance) * jax.lax.rsqrt(gap_variance)
        risks = jnp.log(feasibility + 1e-30) - jnp.maximum(scores, 0) ** 2 / 2
        rival = jnp.argmax(jnp.where(is_best, -jnp.inf, risks))
        drawn = deviations[rival] - deviations[best]
        drawn_sd = jnp.sqrt(jnp.mean(drawn**2) + LEAST_VARIANCE)
        position = drawn / drawn_sd
        rates = dot(deviations, position / count)[:, None]
        rates -= rates[best][None]
        margins = gaps - rates * position[None]
        rates *= jnp.sqrt(gap_variance[rival]) / drawn_sd
        right, strictly = (
            _chance_unbeaten(margins + slack, rates, counted, dof[rival])
            for slack in (tolerance, 0)
        )

        gaps = jnp.where(counted, gaps, jnp.inf)
        lowest = jnp.min(gaps, axis=0, keepdims=True)
        wins = jnp.mean(((gaps == lowest) & (lowest < 0)).astype(gaps.dtype), axis=1)
        wins = wins.at[rival].add(1e-6)  # for an upset too rare to be drawn
        own = feasibility[best]
        chances = jnp.where(is_best, own * strictly, (1 - strictly) * wins / jnp.sum(wins))
        return Verdict(own * right, chances, posterior.unit * jnp.mean(jnp.maximum(-lowest, 0)))

    return jax.lax.map(lambda row: under(*row), (posterior.gaussians, posterior.odd, gap_variances))


def _chance_unbeaten(margins: Array, rates: Array, counted: Array, dof: Array) -> Float[Array, ""]:
    """That `margins + rates · t` is positive for every counted rival, with t of Student's law."""
    reach = margins / jnp.maximum(jnp.abs(rates), 1e-9 * jnp.abs(margins) + 1e-18)

    def beyond(side: Array) -> Array:
        limit = jnp.min(jnp.where(counted & side, reach, 1e9), axis=0)
        return normal.tail(normal.from_student(limit, dof))

    return jnp.mean(jnp.maximum(1 - beyond(rates >= 0) - beyond(rates < 0), 0))
