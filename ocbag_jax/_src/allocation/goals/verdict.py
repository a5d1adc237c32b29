"""How likely a selection is to be right: read off draws from the posterior, or bounded below."""

import math
import statistics
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.goals.goals import Best, Goal, ruling_out, unpadded
from ocbag_jax._src.allocation.goals.standing import Feasibility, Standing, log_risks
from ocbag_jax._src.base.arrays import masked
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.fusion import least, map_where
from ocbag_jax._src.fits.hypotheses import LEAST_VARIANCE, Gaussian, Outliers, Rank
from ocbag_jax._src.fits.linalg import dot
from ocbag_jax._src.fits.posterior import Posterior
from ocbag_jax._src.samples import normal
from ocbag_jax._src.samples.variates import Draws, FixedStream

DRAWS = 256  # for each hypothesis, or fewer if they would hold over `MOST_NUMBERS`
FEWEST_DRAWS = 32
MOST_NUMBERS = 2**19
_LARGE_DRAW = 256  # designs
CLOSEST_RIVALS = 48  # whose correlations are worked out
REPEATED_LOOKS = 0.82
_SCORE_OF_CERTAINTY = 7.0345  # that of 1 − 1e-12
_NODES, _WEIGHTS = (part.tolist() for part in np.polynomial.legendre.leggauss(4))


class Verdict(NamedTuple):
    """How likely a selection is to be right, and how much it is likely to lose."""

    pcs: Float[Array, ""]
    probability_best: Float[Array, " k"]  # with no tolerance
    expected_loss: Float[Array, ""]
    probability_selected: Float[Array, " k"] | None = None  # of belonging to a goal's right set


def verdict_on(standings: Sequence[Standing], goal: Goal, gap_variances: Array) -> Verdict:
    """The verdict on their selection. `gap_variances` are each hypothesis's, to its best design."""
    if not isinstance(goal, Best):
        return _judge_set(standings, goal)
    (standing,) = standings
    posterior = standing.posterior
    tolerance = standing.tolerance * posterior.unit
    return judge(posterior, standing.best, gap_variances, tolerance, standing.feasibility)


def judge(
    posterior: Posterior,
    best: Rank,
    gap_variances: Array,
    tolerance: Array,
    feasibility: Feasibility | None = None,
) -> Verdict:
    """The verdict on a single best, averaged over the hypotheses."""
    each = _judge_each(posterior, best, gap_variances, tolerance / posterior.unit, feasibility)
    pcs, chances, loss = map(posterior.average, each[:3])
    most = 1 if feasibility is None else feasibility.chance[best]
    return Verdict(jnp.minimum(pcs, most), jnp.minimum(chances, 1), loss)  # the weights are rounded


def verdicts(standing: Standing) -> Verdict:
    """Under each hypothesis, a single best's `pcs`, `probability_best` and `expected_loss`."""
    posterior = standing.posterior
    best = standing.best
    gap_variances = posterior.gap_variances(best)
    return _judge_each(posterior, best, gap_variances, standing.tolerance, standing.feasibility)


def _judge_set(standings: Sequence[Standing], goal: Goal) -> Verdict:
    """The verdict on a set. It counts the draws in which the set is right, so has no derivative."""
    first = standings[0]
    stream = FixedStream()
    count = 2 * _draws(len(first.selected))
    tolerance = first.tolerance * first.posterior.unit
    posteriors = [standing.posterior for standing in standings]
    drawn = draw_objectives(posteriors, stream, count)
    means = jax.lax.stop_gradient(unpadded(drawn, first.posterior.present))
    feasible = first.feasibility and first.feasibility.in_draws(stream, count)

    def in_draw(draw: tuple[Array, Array | None]) -> tuple[Array, Array, Array]:
        means, feasible = draw
        regret = goal.regret(means, first.selected, feasible, jax.lax.stop_gradient(tolerance))
        means = means if feasible is None else ruling_out(means, ~feasible)
        return regret, means[0] == jnp.min(means[0]), masked(feasible, goal.select(means), False)

    draws = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (means, feasible))
    # A goal may pass over its means many times, so large draws go one by one, and stay in cache.
    is_large = len(first.selected) > _LARGE_DRAW
    regrets, *flags = jax.lax.map(in_draw, draws) if is_large else jax.vmap(in_draw)(draws)
    counted = regrets > tolerance, *flags
    wrong, chances, memberships = (jnp.mean(x.astype(means.dtype), axis=0) for x in counted)
    # For an upset too rare to be drawn.
    bound = sum(jnp.sum(jnp.exp(log_risks(standing))) for standing in standings)
    pcs = jnp.maximum(1 - wrong - jnp.minimum(bound, 0.5 / count), 0)
    return Verdict(pcs, chances / jnp.sum(chances), jnp.mean(regrets), memberships)


def draw_objectives(
    posteriors: Sequence[Posterior], stream: Draws, count: int
) -> Float[Array, "objectives k count"]:
    """Draws of each objective's means, from streams that those of the constraints never meet."""
    return joining.stack([p.draws(stream.fork(2**31 + n), count) for n, p in enumerate(posteriors)])


def _draws(size: int) -> int:
    return min(DRAWS, max(MOST_NUMBERS // size, FEWEST_DRAWS))


def _judge_each(
    posterior: Posterior,
    best: Rank,
    gap_variances: Array,
    tolerance: Array,
    restriction: Feasibility | None,
) -> Verdict:
    """The verdict under each hypothesis, in its units. Every call has the same random numbers."""
    size = len(posterior.dof)
    stream = FixedStream()
    count = _draws(size)
    dof = posterior.gap_dof(best)
    shocks = posterior.shocks(stream, count)
    scales = posterior.tail_scales(stream, count)
    feasible = restriction and restriction.in_draws(stream, count)
    is_best = jnp.arange(size, dtype=jnp.int32) == best
    counted = ~is_best[:, None] if feasible is None else ~is_best[:, None] & feasible
    feasibility = jnp.ones_like(dof) if restriction is None else restriction.chance
    may_rival = ~is_best if restriction is None else ~is_best & restriction.allowed
    # A known mean that ties with the best's does not beat it.
    exact = posterior.exact
    may_win = jnp.ones_like(is_best) if exact is None else ~(exact >= exact[best])
    may_rival &= may_win
    threats = counted & may_win[:, None]

    def under(gaussian: Gaussian, odd: Outliers, gap_variance: Array) -> Verdict:
        deviations = posterior.where_known(0, gaussian.deviations(shocks.regular))
        means = gaussian.mean[:, None] + deviations + shocks.offsets(odd)
        gaps = means - means[best][None]

        # The closest rival's gap is integrated out of each draw. That makes the PCS a continuous
        # function of the data, and exact however near it is to 1.
        curve = gaussian.mean + odd.thresholded * odd.shift
        scores = (curve - curve[best] + tolerance) * jax.lax.rsqrt(gap_variance)
        risks = jnp.log(feasibility + 1e-30) - jnp.maximum(scores, 0) ** 2 / 2
        rival = jnp.argmax(jnp.where(may_rival, risks, -jnp.inf))
        drawn = deviations[rival] - deviations[best]
        drawn_sd = jnp.sqrt(jnp.mean(drawn**2) + LEAST_VARIANCE)
        position = drawn / drawn_sd
        rates = dot(deviations, position / count)[:, None]
        rates -= rates[best][None]
        margins = gaps - rates * position[None]
        rates *= jnp.sqrt(gap_variance[rival]) / drawn_sd
        right = _chance_unbeaten(margins + tolerance, rates, threats, dof[rival])
        strictly = _chance_unbeaten(margins, rates, threats, dof[rival])

        # The rest is counted in the draws, which need Student's tails for that.
        gaps += (scales - 1)[None] * (deviations - deviations[best][None])
        gaps = jnp.where(counted, gaps, jnp.inf)
        lowest = least(gaps, axis=0)[None]
        wins, follows = (
            jnp.mean((counted & (gaps == lowest) & side).astype(gaps.dtype), axis=1)
            for side in (lowest < 0, lowest >= 0)
        )
        wins = wins.at[rival].add(1e-6)  # for an upset too rare to be drawn
        own = feasibility[best]
        # The runner-up is also the best when the selection is infeasible.
        others = (1 - strictly) * wins / jnp.sum(wins) + (1 - own) * follows
        chances = jnp.where(is_best, own * strictly, others)
        return Verdict(own * right, chances, posterior.unit * jnp.mean(jnp.maximum(-lowest, 0)))

    # Padded designs have the hypotheses of both scales, though mostly only one scale has weight.
    wanted = None if posterior.present is None else posterior.weights > 0
    rows = posterior.gaussians, posterior.odd, gap_variances
    return map_where(lambda row: under(*row), rows, wanted)


@jax.jit
def _chance_unbeaten(margins: Array, rates: Array, counted: Array, dof: Array) -> Float[Array, ""]:
    """The chance that `margins + rates · t` is positive for all counted rivals, for Student's t."""
    reach = margins / jnp.maximum(jnp.abs(rates), 1e-9 * jnp.abs(margins) + 1e-18)

    def beyond(side: Array) -> Array:
        limit = jnp.min(jnp.where(counted & side, reach, 1e9), axis=0)
        return normal.tail(normal.from_student(limit, dof))

    return jnp.mean(jnp.maximum(1 - beyond(rates >= 0) - beyond(rates < 0), 0))


def probability_best(
    scores: Float[Array, " k"],
    gap_variance: Float[Array, " k"],
    step_variance: Float[Array, " k"],
    best: Int[Array, ""],
) -> Float[Array, ""]:
    """APCS for a curve of any shape, in time linear in the designs.

    Neighbouring designs beat the best together or not at all, so a sum over all rivals counts
    one event many times. Going outward from the best, count only the chance that a design wins
    when the one before it does not (as in Hunter's bound, 1976). It errs low.

    Args:
        scores: z, each design's gap to the best over that gap's standard deviation.
        gap_variance: ζ.
        step_variance: The variance of each design's mean less that of the design before.
        best: The rank of the selected design.
    """
    ranks = jnp.arange(len(scores), dtype=jnp.int32)
    scores = jnp.clip(scores, -20, 20)
    beside = 1 - jnp.sum(jnp.where(jnp.abs(ranks - best) == 1, normal.tail(scores), 0))

    # Each pair of neighbours, as an outer design and an inner one.
    above = ranks[1:] > best
    outer = jnp.where(above, scores[1:], scores[:-1])
    inner = jnp.where(above, scores[:-1], scores[1:])
    sd = jnp.sqrt(jnp.where(ranks == best, 1, gap_variance))
    apart = jnp.maximum(step_variance[1:] - jnp.diff(sd) ** 2, 0) / (2 * sd[1:] * sd[:-1])
    risk = _wins_alone(outer, inner, apart)
    risk = jnp.where((ranks[1:] == best) | (ranks[:-1] == best), 0, risk)
    return jnp.maximum(beside, 0) * jnp.exp(jnp.sum(jnp.log1p(-jnp.minimum(risk, 1 - 1e-6))))


def probability_best_of_many(
    scores: Float[Array, " k"], correlations_of: Callable[[Int[Array, " n"]], Float[Array, "n n"]]
) -> Float[Array, ""]:
    """The chance that no rival wins, for designs that lie on no line. It errs low.

    Each of the closest rivals counts only the chance that it wins when the closer one that is most
    like it does not. The others count as independent.

    Args:
        scores: z for each design, and a huge number for the best itself.
        correlations_of: Gives the correlations among some rivals' gaps.
    """
    closeness, rivals = jax.lax.top_k(-scores, min(CLOSEST_RIVALS, len(scores)))
    z = jnp.clip(-closeness, -20, 20)
    ranks = jnp.arange(len(rivals))
    earlier = jnp.where(ranks[None, :] < ranks[:, None], correlations_of(rivals), -1)
    apart = jnp.maximum(1 - jnp.max(earlier, axis=1), 0)
    risk = _wins_alone(z, z[jnp.argmax(earlier, axis=1)], apart)
    others = jnp.exp(jnp.sum(jnp.log1p(-normal.tail(scores.at[rivals].set(40)))))
    return jnp.prod(1 - jnp.where(ranks == 0, normal.tail(z), risk)) * others


def _wins_alone(outer: Array, inner: Array, apart: Array) -> Array:
    """The chance that one rival wins given that another does not. `apart` is 1 − correlation."""
    wins = normal.tail(outer)
    other_wins = normal.tail(inner)
    fresh = jnp.maximum(wins - other_wins, 0) + _split(outer, inner, jnp.minimum(apart, 1.5))
    fresh = jnp.where(apart < 1.5, jnp.minimum(fresh, wins), wins)
    return jnp.minimum(fresh / jnp.maximum(1 - other_wins, 1e-6), 1)


def allow_for_repeated_looks(probability: Float[Array, ""]) -> Float[Array, ""]:
    """Lower a probability above one half, by multiplying its normal score by `REPEATED_LOOKS`.

    A PCS that is read after every round reaches a level by chance far more often than one that is
    read once. This is for the decision to stop, and not for the PCS that is reported.
    """
    # `ndtri` takes far longer to compile than `erf_inv`.
    certain = 1 - probability < 1e-12
    inside = jnp.where(certain, 0, jnp.maximum(2 * probability - 1, 0))
    score = jnp.where(certain, _SCORE_OF_CERTAINTY, math.sqrt(2) * jax.lax.erf_inv(inside))
    return jnp.minimum(probability, 1 - normal.tail(REPEATED_LOOKS * score))


def needed_to_stop(confidence: float) -> float:
    """The PCS that `allow_for_repeated_looks` lowers to the confidence."""
    standard = statistics.NormalDist()
    return max(standard.cdf(standard.inv_cdf(confidence) / REPEATED_LOOKS), confidence)


def _split(first: Array, second: Array, apart: Array) -> Array:
    """How much less often two normals both pass their scores than if their correlation were 1.

    Plackett's integral over the correlation cos t, in the variable tan(t/2).
    """
    end = jnp.sqrt(jnp.maximum(apart, 1e-20) / (2 - apart))
    integral = jnp.zeros_like(end)
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        tangent = end * (node + 1) / 2
        secant = 1 + tangent * tangent
        exponent = ((first - second) * secant / tangent) ** 2 / 8 + first * second * secant / 2
        integral += weight * jnp.exp(-exponent) / secant
    return integral * end / (2 * math.pi)
