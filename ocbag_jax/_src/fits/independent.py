"""The model with no order among the designs.

Their means scatter about a common level, by a size that the data give. Or several are all but tied
for the best, and the others lie above them. Or one is ahead, and all the others tie. A design
that is noisier than the rest may stray further from them, in proportion.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ocbag_jax._src.base.arrays import masked, ratio
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.fusion import log1p
from ocbag_jax._src.fits.hypotheses import CERTAIN, Fitted, Hypotheses, LowRank, Outliers
from ocbag_jax._src.fits.prior import Component
from ocbag_jax._src.fits.readings import Readings

# The scatter may be small, middling or large.
SCATTERED = (Component("independent", ("scattered",), part=1 / 3),) * 3
UNRELATED = 1e5  # a variance, of standardised means, that leaves each design to its own runs
_GRID = np.linspace(0, 1, 32)  # of the scatter's logarithm
# Where the tie may lie, in standard errors from the design that most surely has a low mean.
_LEVELS, _STEP = np.linspace(-1.2, 2.4, 5, retstep=True)
TIED = (Component("independent", ("tied",), part=float(_STEP)),) * len(_LEVELS)
# The chance that a design is in the tie. Then, in standard deviations of the true means: the width
# of the tie, and the others' height above it and their spread.
_IN_TIE = 0.25
_TIE_WIDTH = 0.025
_HEIGHT = 2.2
_SPREAD = 1.3
ONE_AHEAD = (Component("independent", ("tied",), part=0.3),)
# The mean and the deviation of that lead, in the standard errors of an even share of the runs. A
# larger lead shows as an outlier under any hypothesis.
_LEAD = 2.0
_LEAD_SD = 0.8


def fit(readings: Readings) -> Hypotheses:
    reach = _relative_noise(readings)
    scatters = scatter_variances(readings, readings.means[0], readings.precision[0], reach)
    fitted, log_evidence = jax.vmap(_scattered, (None, 0))(readings, jnp.outer(scatters, reach))
    # Both kinds are judged at the middling scatter, so that neither pays for having fitted it.
    middle = len(scatters) // 2
    scattered = Hypotheses.of(SCATTERED, fitted, log_evidence[middle] + 0 * scatters, readings)
    tied = _tied(readings, jnp.sqrt(scatters[middle]), jnp.sqrt(reach))
    kinds = _one_ahead(readings), tied, scattered
    fields = ((found.gaussians, found.odd, found.log_evidence) for found in kinds)
    joined = jax.tree.map(lambda *parts: joining.concatenate(parts), *fields)
    return Hypotheses(*joined, components=ONE_AHEAD + TIED + SCATTERED)  # type: ignore[misc]


def unrelated(readings: Readings) -> Hypotheses:
    found = jax.vmap(_scattered, (None, 0))(readings, jnp.full(1, UNRELATED, readings.unit.dtype))
    return Hypotheses.of(SCATTERED[:1], *found, readings)


def scatter_variances(
    readings: Readings, means: Array, precision: Array, reach: Array | float = 1.0
) -> Float[Array, " 3"]:
    """For designs with these sample means: one from each third of the scatter's posterior.

    Its prior is uniform up to the noise of one run, and log-uniform beyond. So a few designs whose
    sample means happen to agree are not taken to be alike (Gelman, 2006).
    """
    counted = jnp.where(readings.penalised, 0, precision)
    designs = jnp.sum(counted > 0)
    runs = jnp.sum(jnp.where(counted > 0, readings.counts[0], 0))
    usual = ratio(jnp.sum(jnp.log(jnp.where(counted > 0, counted, 1))), designs)
    stderr = jnp.exp(-usual / 2)
    least = jnp.log(jnp.clip(stderr / 30, 1e-5, 1))
    logs = least + (math.log(4) - least) * _GRID.astype(means.dtype)
    noise_sd = stderr * jnp.sqrt(ratio(runs, designs) + 1)
    evidence = jax.vmap(lambda log: _level(means, counted, reach * jnp.exp(2 * log))[2])(logs)
    mass = jax.nn.softmax(evidence + jax.nn.log_sigmoid(logs - jnp.log(noise_sd)))
    count = len(SCATTERED)
    reached = jnp.cumsum(mass)[None]
    ends = count * reached - np.arange(count, dtype=means.dtype)[:, None]
    within = jnp.clip(ends, 0, 1) - jnp.clip(ends - count * mass[None], 0, 1)
    return jnp.exp(2 * jnp.sum(within * logs[None], axis=1))


def _relative_noise(readings: Readings) -> Float[Array, " k"]:
    """Each design's noise variance, over their geometric mean."""
    logs = jnp.log(readings.noise.variance[0])
    counted = (readings.counts[0] > 0) & ~readings.penalised
    typical = ratio(jnp.sum(logs, where=counted), jnp.sum(counted))
    return jnp.exp(jnp.clip(logs - typical, -7, 7))


def _level(means: Array, precision: Array, scatter_var: Array) -> tuple[Array, Array, Array]:
    """The common level, its variance, and the log evidence of this scatter."""
    weights = precision / (1 + precision * scatter_var)
    level_var = 1 / (jnp.sum(weights) + 1e-12)
    level = level_var * jnp.sum(weights * means)
    deviance = jnp.sum(weights * (means - level) ** 2 + log1p(precision * scatter_var))
    return level, level_var, (jnp.log(2 * math.pi * level_var) - deviance) / 2


def _scattered(readings: Readings, scatter_var: Array) -> tuple[Fitted, Array]:
    means = readings.means[0]
    precision = readings.precision[0]
    counted = jnp.where(readings.penalised, 0, precision)
    level, level_var, log_evidence = _level(means, counted, scatter_var)
    keep = 1 / (1 + precision * scatter_var)  # the common level's part in a design's mean
    residual = keep * (means - level)
    factor = keep[:, None] * jnp.sqrt(level_var)
    gaussian = LowRank.of(means - residual, factor, keep * scatter_var, readings.noise.variance[0])
    return Fitted(gaussian, residual, precision, precision * gaussian.variance), log_evidence


def _one_ahead(readings: Readings) -> Hypotheses:
    """The slippage configuration. The design that is ahead is this hypothesis's outlier."""
    means = readings.means[0]
    noise_var = readings.noise.variance[0]
    counted = jnp.where(readings.penalised, 0, readings.precision[0])
    designs = jnp.asarray(readings.points.designs, float)
    error = 1 / (jnp.sum(counted) / designs + 1e-12)
    tie_var = _TIE_WIDTH**2 * error
    lead = _LEAD * jnp.sqrt(error)
    lead_var = _LEAD_SD**2 * error
    level, level_var, log_evidence = _level(means, counted, tie_var)
    # Each design's lead over the level of the others, and the precision of that.
    weights = counted / (1 + counted * tie_var)
    free = jnp.maximum(1 - weights * level_var, 1e-3)
    ahead = (level - means) / free
    precision = weights * free
    keep = 1 / (1 + precision * lead_var)
    log_factors = (jnp.log(keep) + precision * (ahead**2 - keep * (ahead - lead) ** 2)) / 2
    log_factors = jnp.where(readings.penalised, -CERTAIN, log_factors)
    log_factors = masked(readings.points.present, log_factors, -1e30)
    chances = jnp.clip(jax.nn.softmax(log_factors), 1e-12, 1 - 1e-6)
    shift = -ahead - keep * (lead - ahead)
    odd = Outliers(jnp.log(chances / (1 - chances)), shift, keep * lead_var)
    ones = jnp.ones_like(means)
    # The level was fitted to the design that is ahead too.
    crowd = level - jnp.sum(chances * odd.shift * weights) * level_var
    factor = jnp.sqrt(level_var) * ones[:, None]
    gaussian = LowRank.of(crowd * ones, factor, tie_var * ones, noise_var)
    log_evidence += jax.nn.logsumexp(log_factors) - jnp.log(designs)
    found = jax.tree.map(lambda part: part[None], (gaussian, odd, log_evidence))
    return Hypotheses(*found, components=ONE_AHEAD)  # type: ignore[misc]


def _tied(readings: Readings, sd: Array, reach: Array) -> Hypotheses:
    """The designs outside the tie are this hypothesis's outliers."""
    means = readings.means[0]
    precision = readings.precision[0]
    counted = jnp.where(readings.penalised, 0, precision)
    stderr = jax.lax.rsqrt(counted + 1e-6)
    surest = jnp.argmin(means + stderr)

    def group(centre: Array, width: Array, share: float) -> tuple[Array, Array, Array]:
        """Each design's log evidence, mean and variance, if it is in this group."""
        keep = 1 / (1 + counted * width**2)
        evidence = math.log(share) + (jnp.log(keep) - counted * keep * (means - centre) ** 2) / 2
        return evidence, means + keep * (centre - means), keep * width**2

    def under(level: Array) -> tuple[LowRank, Outliers, Array]:
        inside, mean, variance = group(level, _TIE_WIDTH * sd, _IN_TIE)
        outside, above, above_var = group(level + _HEIGHT * sd, _SPREAD * sd * reach, 1 - _IN_TIE)
        gaussian = LowRank.of(mean, 0 * mean[:, None], variance, readings.noise.variance[0])
        log_odds = jnp.clip(outside - inside, -CERTAIN / 2, CERTAIN / 2)
        odd = Outliers(log_odds, above - mean, jnp.maximum(above_var - variance, 0))
        return gaussian, odd, jnp.sum(jnp.logaddexp(inside, outside))

    levels = means[surest] + stderr[surest] * _LEVELS.astype(means.dtype)
    gaussians, odd, evidence = jax.vmap(under)(levels)
    return Hypotheses(gaussians, odd, evidence + jnp.log(stderr[surest]), TIED)
