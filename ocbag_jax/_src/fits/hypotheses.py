"""A hypothesis of a model: its Gaussian posterior, and the designs that are outliers under it.

Each design has a small prior chance of an offset of its own. The evidence for one is
the design's leave-one-out residual, whatever the model.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ocbag_jax._src.base.arrays import pytree, static
from ocbag_jax._src.compiler.fusion import greatest, least, log1p, once
from ocbag_jax._src.fits.linalg import dot
from ocbag_jax._src.fits.prior import Component
from ocbag_jax._src.fits.readings import Readings

Rank = Int[Array, ""]
Rivals = Int[Array, " rivals"]
Partners = Int[Array, " #n"]  # the design that each of n is compared with, or one for them all
LEAST_VARIANCE = 1e-24
EXPECTED_OUTLIERS = 0.35  # how many a problem is expected to have
CERTAIN = 60.0  # log odds
_UNSEEN_SUSPECTS = 60


class LookAhead(NamedTuple):
    """The covariance of the rivals' gaps to their partners with future runs at some candidates.

    A run gives a reading in each channel, and the channels' noises are independent.
    """

    candidates: Int[Array, " n"] | None  # None if every design is one; beyond the last, none
    covariance: Float[Array, "rivals channels n"]  # of each gap with each reading's true mean
    variance: Float[Array, "channels n"]  # of those means
    noise: Float[Array, "channels n"]  # of one run


@pytree
class Gaussian:
    """The posterior of the means under one hypothesis. Each model stores it in its own way."""

    mean: Float[Array, " k"]
    variance: Float[Array, " k"]

    def gap_variance(self, reference: Rank) -> Float[Array, " k"]:
        """ζ: the variance of each design's mean less that of the reference."""
        raise NotImplementedError

    def pair_variances(self, partners: Partners, shocks: Array) -> Float[Array, " k"]:
        """The same, when each design has a partner of its own. It is estimated from a few draws."""
        drawn = self.deviations(shocks)
        return jnp.mean((drawn - drawn[partners]) ** 2, axis=1) + LEAST_VARIANCE

    @property
    def num_shocks(self) -> int:
        """The standard normals that one draw takes."""
        raise NotImplementedError

    def deviations(self, shocks: Float[Array, "shocks count"]) -> Float[Array, "k count"]:
        """Draws of the means, less `mean`."""
        raise NotImplementedError

    def look_ahead(self, partners: Partners, rivals: Rivals, spent: Array) -> LookAhead:
        raise NotImplementedError

    @property
    def may_share_noise(self) -> bool:
        """Whether it was fitted to runs on common random numbers."""
        return False

    def shares_noise(self, partners: Partners) -> Bool[Array, " k"]:
        """The designs whose noise largely cancels against their partner's, run for run."""
        return jnp.zeros(len(self.mean), bool)


@pytree
class LowRank(Gaussian):
    """Its covariance is `factor factorᵀ`, plus a variance of each design's own."""

    factor: Float[Array, "k terms"]
    own_var: Float[Array, " k"]
    noise_var: Float[Array, " k"]

    @staticmethod
    def of(mean: Array, factor: Array, own_var: Array, noise_var: Array) -> "LowRank":
        return LowRank(mean, own_var + jnp.sum(factor**2, axis=1), factor, own_var, noise_var)

    def gap_variance(self, reference: Rank) -> Float[Array, " k"]:
        return self.pair_variances(reference[None])

    def pair_variances(self, partners: Partners, shocks: Array | None = None) -> Float[Array, " k"]:
        shared = jnp.sum((self.factor - self.factor[partners]) ** 2, axis=1)
        return shared + self.own_var + self.own_var[partners] + LEAST_VARIANCE

    @property
    def num_shocks(self) -> int:
        return sum(self.factor.shape[-2:])

    def deviations(self, shocks: Float[Array, "shocks count"]) -> Float[Array, "k count"]:
        own = shocks[: len(self.mean)]
        shared = shocks[len(self.mean) :]
        return jnp.sqrt(self.own_var + LEAST_VARIANCE)[:, None] * own + dot(self.factor, shared)

    def look_ahead(self, partners: Partners, rivals: Rivals, spent: Array) -> LookAhead:
        shared = dot(self.factor[rivals] - self.factor[partners], self.factor.T)
        own = contrasts(partners, rivals, len(self.mean)) * self.own_var[None]
        return LookAhead(None, (shared + own)[:, None], self.variance[None], self.noise_var[None])


class Fitted(NamedTuple):
    """A hypothesis's posterior, and how each design's own runs compare with it."""

    gaussian: Gaussian
    residual: Float[Array, " k"]  # the design's own sample mean less the fit
    precision: Float[Array, " k"]  # of that sample mean; 0 without runs
    leverage: Float[Array, " k"]  # the weight of that sample mean in the design's fit


def contrasts(partners: Partners, rivals: Int[Array, " n"], size: int) -> Float[Array, "n size"]:
    ranks = jnp.arange(size, dtype=jnp.int32)[None]
    return (ranks == rivals[:, None]).astype(float) - (ranks == partners[:, None]).astype(float)


class Outliers(NamedTuple):
    """The log odds that each design is an outlier, and what that adds to its mean and variance."""

    log_odds: Float[Array, " k"]
    shift: Float[Array, " k"]
    variance: Float[Array, " k"]

    @property
    def chance(self) -> Float[Array, " k"]:
        return jax.nn.sigmoid(self.log_odds)

    @property
    def thresholded(self) -> Float[Array, " k"]:
        """`chance`, softly cut to 0 where it is slight.

        It serves point estimates, where a slight chance would add more noise than parts neighbours.
        """
        return self.chance * jax.nn.sigmoid(3 * (self.log_odds + 2.5))


def weigh_outliers(fit: Fitted, readings: Readings, suspects: Bool[Array, " k"]) -> Outliers:
    """Each design's odds of being an outlier, from its leave-one-out residual."""
    # An offset is on the scale of the curve or of the design's own error, and within two standard
    # deviations of the noise. Its prior is widened to let the design be the best, or fit its runs.
    noise = readings.noise
    mean = readings.points.filled(fit.gaussian.mean)
    noise_var = noise.variance[0]
    height = mean - least(mean)
    own_var = 1 / jnp.maximum(fit.precision, 1 / noise_var)
    usual = jnp.minimum(greatest(height) ** 2 / 4 + 4 * own_var, 4 * noise_var)
    prior_var = usual + height**2 + fit.residual**2
    free = jnp.clip(1 - fit.leverage, 1e-3, 1)
    widening = 1 + prior_var * fit.precision * free
    score = fit.precision * fit.residual**2 / free / noise.dof  # the leave-one-out t², over its dof
    log_factor = (noise.dof + 1) * (log1p(score) - log1p(score / widening))
    prior_odds = EXPECTED_OUTLIERS / jnp.asarray(readings.points.designs, float)
    log_odds = (log_factor - jnp.log(widening)) / 2 + jnp.log(prior_odds)
    return Outliers(
        jnp.where(suspects, jnp.minimum(log_odds, CERTAIN / 2), -CERTAIN),
        fit.residual * (1 - 1 / widening),
        free * free * prior_var / widening,
    )


@pytree
class Hypotheses:
    """What a model gives, before it is weighed into a posterior. Each field is stacked."""

    gaussians: Gaussian
    odd: Outliers
    log_evidence: Float[Array, " hypotheses"]
    components: tuple[Component, ...] = static()

    @staticmethod
    def of(
        components: tuple[Component, ...], fitted: Fitted, log_evidence: Array, readings: Readings
    ) -> "Hypotheses":
        """`fitted` is stacked, with an entry for each of the `components`."""
        # No budget could rule out an outlier among very many, so only some without runs count.
        suspects = (readings.counts[0] > 0) | (readings.spread_rank < _UNSEEN_SUSPECTS)
        odd = jax.vmap(weigh_outliers, (0, None, None))(fitted, readings, suspects)
        return Hypotheses(fitted.gaussian, once(odd), log_evidence, components)
