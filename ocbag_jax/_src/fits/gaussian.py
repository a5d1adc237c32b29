"""The posterior under one hypothesis, which is Gaussian. Each model stores it in its own way."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ocbag_jax._src.base.pytree import pytree
from ocbag_jax._src.fits.linalg import dot

Rank = Int[Array, ""]
Partners = Int[Array, " #n"]  # the design that each of n is compared with, or one for them all
LEAST_VARIANCE = 1e-24


class Outlook(NamedTuple):
    """What runs at some candidate designs would show of the gaps between rivals and their partners.

    A run gives a reading in each channel, and the channels' noises are independent.
    """

    candidates: Int[Array, " n"] | None  # None if every design is one
    covariance: Float[Array, "rivals channels n"]  # of each gap with each reading's true mean
    variance: Float[Array, "channels n"]  # of those means
    noise: Float[Array, "channels n"]  # of one run


@pytree
class Gaussian:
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

    def outlook(self, partners: Partners, rivals: Int[Array, " rivals"], spent: Array) -> Outlook:
        raise NotImplementedError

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
        own, shared = shocks[: len(self.mean)], shocks[len(self.mean) :]
        return jnp.sqrt(self.own_var + LEAST_VARIANCE)[:, None] * own + dot(self.factor, shared)

    def outlook(self, partners: Partners, rivals: Int[Array, " rivals"], spent: Array) -> Outlook:
        shared = dot(self.factor[rivals] - self.factor[partners], self.factor.T)
        own = contrasts(partners, rivals, len(self.mean)) * self.own_var[None]
        return Outlook(None, (shared + own)[:, None], self.variance[None], self.noise_var[None])


class Fitted(NamedTuple):
    """A hypothesis's posterior, and how each design's own runs compare with it."""

    gaussian: Gaussian
    residual: Float[Array, " k"]  # the design's own sample mean less the fit
    precision: Float[Array, " k"]  # of that sample mean; 0 without runs
    leverage: Float[Array, " k"]  # the weight of that sample mean in the design's fit


def contrasts(partners: Partners, rivals: Int[Array, " n"], size: int) -> Float[Array, "n size"]:
    ranks = jnp.arange(size, dtype=jnp.int32)[None]
    return (ranks == rivals[:, None]).astype(float) - (ranks == partners[:, None]).astype(float)
