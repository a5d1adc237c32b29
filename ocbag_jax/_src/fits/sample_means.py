"""Each design's own sample variance, for the published rules that allocate by it."""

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
