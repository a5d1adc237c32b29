"""No model at all: each design stands on its own replications."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.fits.quadratic.moments import PooledNoise
from ocbag_jax._src.samples.summary import Summary, degrees_of_freedom


def sample_variances(table: Summary) -> Float[Array, " k"]:
    """Each design's variance of one value. The pooled variance stands in where there is none.

    A design whose few values happen to agree would otherwise never be simulated again, so it
    counts as having seen one more value at the pooled variance.
    """
    pooled = PooledNoise.of(table.count, table.value_scatter).variance
    dof = degrees_of_freedom(table.count).astype(pooled.dtype)
    own = ratio(table.value_scatter, dof)
    # With no variation anywhere, start from the range of the means, and fall as agreement goes on.
    unseen = jnp.ptp(table.value_mean) ** 2 * jnp.exp2(-jnp.minimum(4 * dof, 60))
    stand_in = jnp.where(pooled > 0, ratio(pooled, table.count), unseen)
    return jnp.where(own > 0, own, jnp.maximum(stand_in, 1e-30))


def variance_before_any_variation(dof: Float[Array, " k"]) -> Float[Array, ""]:
    """For standardised values whose replications all agree: from 1, halving as agreement goes on.

    One design that never varies says little of the others, however often it is run.
    """
    agreement = jnp.sum(jnp.minimum(dof, 4 * jnp.sum(jnp.minimum(dof, 1)) ** 2))
    return jnp.exp2(-jnp.minimum(agreement / 4, 100))


def moderated_variances(table: Summary) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """Each design's variance drawn toward the typical one, and its degrees of freedom.

    The pull is strong when the variances differ no more than chance makes them, and weak when
    they differ widely (the empirical Bayes rule of Smyth, 2004).
    """
    own = sample_variances(table)
    dof = degrees_of_freedom(table.count).astype(own.dtype)
    varied, safe = table.value_scatter > 0, jnp.maximum(dof, 1)
    weight = jnp.where(varied, jnp.minimum(dof, 10), 0)
    # The logarithm of a sample variance: series for its bias and its variance.
    level, chance = jnp.log(own) + (1 + 0.27 / safe) / safe, (2 + (2 + 0.93 / safe) / safe) / safe
    typical = ratio(jnp.sum(weight * level), jnp.sum(weight))
    excess = ratio(jnp.sum(weight * ((level - typical) ** 2 - chance)), jnp.sum(weight))
    others = jnp.maximum(jnp.sum(varied) - 1, 0).astype(own.dtype)
    worth = jnp.minimum(2 / jnp.maximum(excess, 0.1), others)
    moderated = ratio(worth * jnp.exp(typical) + dof * own, worth + dof)
    return jnp.where(varied, moderated, own), jnp.where(varied, worth, 0) + dof
