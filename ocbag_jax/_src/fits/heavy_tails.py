"""How little a sample variance is worth when the noise has heavy tails or rare events."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ocbag_jax._src.samples.summary import Summary

# Standard errors by which a sample kurtosis must exceed 3. Gaussian noise does so 1 time in 200.
KURTOSIS_MARGIN = 3.0


def excess_kurtosis(table: Summary) -> Float[Array, " k"]:
    """The part of each design's kurtosis that Gaussian noise cannot explain."""
    if table.tails is None:
        return jnp.zeros_like(table.value_scatter)
    count = jnp.maximum(table.count, 1).astype(table.value_scatter.dtype)
    return jnp.maximum(count * table.tails.peak - 3 - KURTOSIS_MARGIN * jnp.sqrt(24 / count), 0)


def variance_worth(table: Summary) -> Float[Array, ""]:
    """The degrees of freedom that one replication adds to a variance: 2 / (kurtosis − 1).

    The kurtosis is the largest that any design has shown, since a design that looks Gaussian may
    only have missed its rare events.
    """
    return 2 / (2 + jnp.max(excess_kurtosis(table)))


def missed_event_variance(table: Summary) -> Float[Array, " k"]:
    """What one more of the rare events seen anywhere would add to each design's variance.

    It is at most the variance of the design that showed the event, and fades as a design's own
    runs go on without one.
    """
    count = jnp.maximum(table.count, 1).astype(table.value_scatter.dtype)
    variance, excess = table.value_scatter / count, excess_kurtosis(table)
    event = jnp.max(excess * variance)  # the square of its size
    source = jnp.max(jnp.where(excess > 0, variance, 0))
    return jnp.minimum(event / count, jnp.maximum(source - variance, 0))
