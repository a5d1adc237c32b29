"""The design with the lowest sample mean, against each of the others."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.fits.heavy_tails import missed_event_variance, variance_worth
from ocbag_jax._src.fits.paired import lowest_paired, paired_gaps
from ocbag_jax._src.fits.sample_means import sample_variances
from ocbag_jax._src.samples import normal
from ocbag_jax._src.samples.summary import Summary, degrees_of_freedom


class MeansComparison(NamedTuple):
    best: Int[Array, ""]
    means: Float[Array, " k"]
    stderr: Float[Array, " k"]  # widened for Student's tails, as is `gap_stderr`
    gap_stderr: Float[Array, " k"]
    risks: Float[Array, " k"]  # the chance that each design beats the best by the tolerance

    @property
    def pcs(self) -> Float[Array, ""]:
        """Slepian's lower bound."""
        return jnp.prod(1 - self.risks)


def compare_sample_means(
    table: Summary,
    tolerance: Float[Array, ""],
    noise: tuple[Float[Array, " k"], Float[Array, " k"]] | None = None,
    best: Int[Array, ""] | None = None,
) -> MeansComparison:
    """By Welch's test, or by paired differences wherever the table has replications in common.

    `noise` is each design's variance and its degrees of freedom; by default the sample's own.
    `best` is the design to compare with; by default the lowest.
    """
    dtype, seen = table.value_mean.dtype, table.count > 0
    own = sample_variances(table), degrees_of_freedom(table.count).astype(dtype)
    noise_var, dof = noise or own
    variance = (noise_var + missed_event_variance(table)) / jnp.maximum(table.count, 1).astype(
        dtype
    )
    dof = jnp.maximum(dof * variance_worth(table), 0.5)
    if best is None:
        lowest = jnp.argmin(jnp.where(seen, table.value_mean, jnp.inf)).astype(jnp.int32)
        best = lowest if table.numbered is None else lowest_paired(table)
    gaps, gap_variance = table.value_mean - table.value_mean[best], variance + variance[best]
    share = variance / gap_variance
    gap_dof = 1 / (share**2 / dof + (1 - share) ** 2 / dof[best])
    means = table.value_mean
    if table.numbered is not None:
        pairs = paired_gaps(table, best)
        gaps = jnp.where(pairs.usable, pairs.gap, gaps)
        gap_variance = jnp.where(pairs.usable, pairs.variance / pairs.count, gap_variance)
        gap_dof = jnp.where(pairs.usable, pairs.dof, gap_dof)
        means = jnp.where(seen, table.value_mean[best] + gaps, means)
    scores = normal.from_student((gaps + tolerance) / jnp.sqrt(gap_variance), gap_dof)
    return MeansComparison(
        best,
        means,
        jnp.where(seen, jnp.sqrt(variance) * normal.student_widening(dof), jnp.inf),
        jnp.where(seen, jnp.sqrt(gap_variance) * normal.student_widening(gap_dof), jnp.inf),
        jnp.where(seen, normal.tail(scores), 0.5).at[best].set(0),
    )
