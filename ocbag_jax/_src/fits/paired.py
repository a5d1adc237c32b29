"""Gaps between designs from the replications that they have in common."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.base.pytree import pytree
from ocbag_jax._src.fits.heavy_tails import KURTOSIS_MARGIN
from ocbag_jax._src.fits.sample_means import sample_variances
from ocbag_jax._src.samples.summary import Summary

UNSEEN_SIZE = 2.5


@pytree
class Pairs:
    """Each design against one reference."""

    usable: Bool[Array, " k"]  # whether they have two or more blocks of replications in common
    count: Float[Array, " k"]  # of common replications, or 1
    gap: Float[Array, " k"]  # the mean of the differences
    variance: Float[Array, " k"]  # of one difference
    dof: Float[Array, " k"]
    left: Float[Array, " k"]  # the part of a difference's variance that the pairing leaves


def paired_gaps(table: Summary, reference: Int[Array, ""]) -> Pairs:
    assert table.numbered is not None
    sums, counts, dtype = table.numbered.sums, table.numbered.counts, table.value_mean.dtype
    common = (counts > 0) & (counts == counts[reference][None])
    weight = jnp.where(common, counts, 0).astype(dtype)
    differences = jnp.where(common, sums - sums[reference][None], 0)
    count, blocks = jnp.sum(weight, axis=1), jnp.sum(common, axis=1).astype(dtype)
    gap = ratio(jnp.sum(differences, axis=1), count)
    squares = ratio((differences - weight * gap[:, None]) ** 2, weight)
    scatter, dof = jnp.sum(squares, axis=1), jnp.maximum(blocks - 1, 1)
    count, blocks = jnp.maximum(count, 1), jnp.maximum(blocks, 1)
    # Differences often take few values, and a short run may have met only one of them. So allow
    # for one more difference of a few times the gap, or if there was none at all, of the noise.
    apart = sample_variances(table) + sample_variances(table)[reference]
    unseen = jnp.where((scatter > 0) | (gap != 0), (UNSEEN_SIZE * gap) ** 2, apart / count)
    variance = scatter / dof + unseen / count + 1e-12 * apart
    kurtosis = blocks * jnp.sum(ratio(squares, scatter[:, None]) ** 2, axis=1)
    excess = jnp.maximum(kurtosis - 3 - KURTOSIS_MARGIN * jnp.sqrt(24 / blocks), 0)
    return Pairs(
        blocks > 1,
        count,
        gap,
        jnp.maximum(variance, 1e-30),
        dof * 2 / (2 + excess),
        scatter / dof / apart,
    )


def lowest_paired(table: Summary) -> Int[Array, ""]:
    """The best design, found by starting from the most run and moving to any that beats it.

    Plain means would favour a design whose few replications happened to be easy ones.
    """
    most = table.count == jnp.max(table.count)
    best = jnp.argmin(jnp.where(most, table.value_mean, jnp.inf)).astype(jnp.int32)
    for _ in range(2):
        pairs = paired_gaps(table, best)
        gaps = jnp.where(pairs.usable, pairs.gap, table.value_mean - table.value_mean[best])
        best = jnp.argmin(jnp.where(table.count > 0, gaps, jnp.inf)).astype(jnp.int32)
    return best
