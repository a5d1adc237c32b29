"""The probability that one design is the best, when any other may be its rival."""

import math
import statistics
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ocbag_jax._src.samples.normal import tail

CLOSEST_RIVALS = 48  # whose correlations are worked out
REPEATED_LOOKS = 0.82
_SCORE_OF_CERTAINTY = 7.0345  # that of 1 − 1e-12
_NODES, _WEIGHTS = (part.tolist() for part in np.polynomial.legendre.leggauss(4))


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
    beside = 1 - jnp.sum(jnp.where(jnp.abs(ranks - best) == 1, tail(scores), 0))

    # Each pair of neighbours, as an outer design and an inner one.
    above = ranks[1:] > best
    outer, inner = (
        jnp.where(above, scores[1:], scores[:-1]),
        jnp.where(above, scores[:-1], scores[1:]),
    )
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
    z, ranks = jnp.clip(-closeness, -20, 20), jnp.arange(len(rivals))
    earlier = jnp.where(ranks[None, :] < ranks[:, None], correlations_of(rivals), -1)
    risk = _wins_alone(
        z, z[jnp.argmax(earlier, axis=1)], jnp.maximum(1 - jnp.max(earlier, axis=1), 0)
    )
    others = jnp.exp(jnp.sum(jnp.log1p(-tail(scores.at[rivals].set(40)))))
    return jnp.prod(1 - jnp.where(ranks == 0, tail(z), risk)) * others


def _wins_alone(outer: Array, inner: Array, apart: Array) -> Array:
    """The chance that one rival wins given that another does not. `apart` is 1 − correlation."""
    wins, other_wins = tail(outer), tail(inner)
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
    return jnp.minimum(probability, 1 - tail(REPEATED_LOOKS * score))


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
