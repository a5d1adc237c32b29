"""The model with no order among the designs.

Either their means scatter about a common level, by one of a few sizes, or several are all but tied
for the best and the others lie above them. The widest scatter leaves each design to its own runs.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.fits.gaussian import Fitted, LowRank
from ocbag_jax._src.fits.hypotheses import Hypotheses
from ocbag_jax._src.fits.odd_designs import CERTAIN, Odd
from ocbag_jax._src.fits.prior import Claim, log_prior
from ocbag_jax._src.fits.readings import Readings

SCATTERS = {"tight": 0.3, "narrow": 0.7, "even": 1.4, "unrelated": 1000.0}  # over the sample's
SCATTERED = tuple(Claim((kind,)) for kind in SCATTERS)
# Where the tie may lie, in standard errors from the design that most surely has a low mean.
_LEVELS, _STEP = np.linspace(-1.2, 2.4, 5, retstep=True)
TIED = (Claim(("tied",), part=float(_STEP)),) * len(_LEVELS)
# The chance that a design is in the tie. Then, in standard deviations of the true means: the width
# of the tie, the others' commonest height, and their spread below it and above it.
_IN_TIE, _TIE_WIDTH, _HEIGHT, _NEAR_WIDTH, _FAR_WIDTH = 0.14, 0.03, 1.55, 0.58, 2.0


def fit(readings: Readings) -> Hypotheses:
    both = _tied(readings), scattered(readings)
    return jax.tree.map(lambda *parts: joining.concatenate(parts), *both)


def scattered(readings: Readings, kept: slice = slice(None)) -> Hypotheses:
    means, precision = readings.means[0], readings.precision[0]
    counted = jnp.where(readings.penalised, 0, precision)

    def under(scatter_var: Array) -> tuple[Fitted, Array]:
        keep = 1 / (1 + precision * scatter_var)  # the common level's part in a design's mean
        weights = counted * keep
        level_var = 1 / (jnp.sum(weights) + 1e-12)
        level = level_var * jnp.sum(weights * means)
        deviance = jnp.sum(weights * (means - level) ** 2 + jnp.log1p(counted * scatter_var))
        residual, factor = keep * (means - level), keep[:, None] * jnp.sqrt(level_var)
        noise_var = readings.noise.variance[0]
        gaussian = LowRank.of(means - residual, factor, keep * scatter_var, noise_var)
        fitted = Fitted(gaussian, residual, precision, precision * gaussian.variance)
        return fitted, (jnp.log(2 * math.pi * level_var) - deviance) / 2

    found = jax.vmap(under)(scatter_variances(readings, means, precision)[kept])
    return Hypotheses.of("independent", SCATTERED[kept], *found, readings)


def scatter_variances(readings: Readings, means: Array, precision: Array) -> Float[Array, " n"]:
    """Of each hypothesis, for designs with these sample means."""
    scatter, error = _scatter_and_error(readings, means, precision)
    return (scatter + error / 4) * np.square(list(SCATTERS.values())).astype(means.dtype)


def _scatter_and_error(readings: Readings, means: Array, precision: Array) -> tuple[Array, Array]:
    """The variance of the sample means, and their average squared error."""
    seen = (precision > 0) & ~readings.penalised

    def average(by_design: Array) -> Array:
        return ratio(jnp.sum(jnp.where(seen, by_design, 0)), jnp.sum(seen))

    scatter = average((means - average(means)) ** 2) + 1e-12
    return scatter, average(1 / jnp.where(seen, precision, 1))


def _tied(readings: Readings) -> Hypotheses:
    """The designs outside the tie are this hypothesis's odd ones."""
    means, precision = readings.means[0], readings.precision[0]
    scatter, error = _scatter_and_error(readings, means, precision)
    sd = jnp.sqrt(jnp.maximum(scatter - error, SCATTERS["narrow"] ** 2 * (scatter + error / 4)))
    counted = jnp.where(readings.penalised, 0, precision)
    stderr = jax.lax.rsqrt(counted + 1e-6)
    surest = jnp.argmin(means + stderr)

    def group(centre: Array, width: Array, share: float) -> tuple[Array, Array, Array]:
        """Each design's log evidence, mean and variance, if it is in this group."""
        keep = 1 / (1 + counted * width**2)
        evidence = math.log(share) + (jnp.log(keep) - counted * keep * (means - centre) ** 2) / 2
        return evidence, means + keep * (centre - means), keep * width**2

    def under(level: Array) -> tuple[LowRank, Odd, Array]:
        inside, mean, variance = group(level, _TIE_WIDTH * sd, _IN_TIE)
        centre = level + _HEIGHT * sd
        far_side = jax.nn.sigmoid(2 * (means - centre) / jnp.hypot(sd, stderr))
        width = sd * (_NEAR_WIDTH + far_side * (_FAR_WIDTH - _NEAR_WIDTH))
        outside, above, above_var = group(centre, width, 1 - _IN_TIE)
        outside += jnp.where(counted > 0, jnp.log(2 * width / sd / (_NEAR_WIDTH + _FAR_WIDTH)), 0)
        gaussian = LowRank.of(mean, 0 * mean[:, None], variance, readings.noise.variance[0])
        odd = Odd(
            jnp.clip(outside - inside, -CERTAIN / 2, CERTAIN / 2),
            above - mean,
            jnp.maximum(above_var - variance, 0),
        )
        return gaussian, odd, jnp.sum(jnp.logaddexp(inside, outside))

    levels = means[surest] + stderr[surest] * _LEVELS.astype(means.dtype)
    gaussians, odd, evidence = jax.vmap(under)(levels)
    log_weights = (
        evidence + jnp.log(stderr[surest]) + log_prior("independent", TIED).astype(sd.dtype)
    )
    neither = jnp.zeros(len(TIED), bool)
    return Hypotheses(gaussians, odd, log_weights, neither, neither)
