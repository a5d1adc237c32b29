"""The data as the kriging model reads them, and the choice of the designs in its matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.base.pytree import take
from ocbag_jax._src.fits.common_numbers import Corrected, corrected
from ocbag_jax._src.fits.kriging.kernel import by_row
from ocbag_jax._src.fits.penalties import PENALTY_RATIO, REGIME_RATIO
from ocbag_jax._src.fits.points import Points, squared_distances
from ocbag_jax._src.fits.readings import Readings

_REPEATED = 3.0  # so in one variable a slope that is seen both ways counts 1¼ times, and not twice


def capacity(size: int, dimension: int, partials: int) -> tuple[int, int]:
    """The most designs whose values are in the matrix, and the most whose gradients are."""
    if not partials:
        return min(size, max(96, 16 * dimension)), 0
    return min(size, max(72, 8 * dimension)), min(size, max(120 // partials, 6), 48)


class KrigingData(NamedTuple):
    """The values of the *members*, and the gradients of the *sloped*, are the matrix's rows.

    Any other reading counts toward the trend, the noise, and its own design's mean.
    """

    points: Points
    members: Int[Array, " m"]
    sloped: Int[Array, " s"]
    means: Float[Array, "channels k"]
    precision: Float[Array, "channels k"]  # of those
    noise: Float[Array, "channels k"]  # of one run
    nugget: Float[Array, " k"]  # the prior variance of a design's own offset, in another regime
    height: Float[Array, " k"]  # the square of how far a design is plainly above the best
    # With common random numbers, the correlation of the rows' errors, and of the members' runs.
    error_correlation: Float[Array, "rows rows"] | None = None
    run_correlation: Float[Array, "m m"] | None = None

    @staticmethod
    def of(readings: Readings) -> "KrigingData":
        points, means, precision = readings.points, readings.means, readings.precision
        if points.dimension:
            # A smooth surface cannot climb a penalty's wall, so it counts as the worst of the rest.
            means = means.at[0].divide(jnp.where(readings.penalised, PENALTY_RATIO, 1))
        values, gradients = capacity(means.shape[1], points.dimension, len(means) - 1)
        merit = _merit(readings, means[0])
        height = jnp.maximum(means[0] ** 2 - 4 * ratio(jnp.ones_like(merit), precision[0]), 0)
        nugget = jnp.where(readings.penalised, means[0] ** 2 / 16, _regime_nugget(readings))
        data = KrigingData(
            *(points, _highest(merit, values), _highest(merit, gradients)),
            *(means, precision, readings.noise.variance, nugget, height),
        )
        return data if readings.table.numbered is None else _on_common_numbers(data, readings)

    @property
    def channels(self) -> int:
        return len(self.means)

    def rows(self, by_channel: Array) -> Array:
        """The matrix's entries, of an array that begins with the axes (channels, k)."""
        return by_row(by_channel[0, self.members], by_channel[1:, self.sloped])

    @property
    def in_matrix(self) -> Bool[Array, "channels k"]:
        none = jnp.zeros(self.means.shape, bool)
        return none.at[0, self.members].set(True).at[1:, self.sloped].set(True)


def _merit(readings: Readings, means: Array) -> Float[Array, " k"]:
    """High for the designs with many runs, that span the range, or that are not plainly poor.

    A low mean earns no place, or the matrix would fill with lucky designs and bias the fit.
    """
    counts, dtype = readings.counts[0], means.dtype
    runs, visited = jnp.maximum(counts, 1), jnp.sum(counts > 0).astype(dtype)
    luck = 2 * jnp.sqrt(2 * jnp.log(visited + 1) * readings.noise.variance[0] / runs)
    height = ratio(jnp.maximum(means - luck, 0), ratio(jnp.sum(means), visited))
    surveyed = (readings.spread_rank < readings.points.dimension + 3).astype(dtype)
    shuffle = np.random.default_rng(0).random(len(runs)).astype(dtype)  # breaks ties evenly
    merit = jnp.log(runs) - jnp.minimum(2 * height, 2) + surveyed + 0.01 * shuffle
    return jnp.where(counts > 0, merit, -100)


def _highest(merit: Array, size: int) -> Int[Array, " size"]:
    if size in (0, len(merit)):
        return jnp.arange(size, dtype=jnp.int32)
    return jax.lax.top_k(merit, size)[1].astype(jnp.int32)


def _regime_nugget(readings: Readings) -> Float[Array, " k"]:
    """A design that is far noisier than most may be in another regime."""
    sd, known = jnp.sqrt(readings.noise.seen_var), readings.counts[0] > 1
    usual = jnp.exp(ratio(jnp.sum(jnp.where(known, jnp.log(sd), 0)), jnp.sum(known)))
    return jnp.where(known, jnp.maximum(sd - REGIME_RATIO * usual, 0) ** 2, 0)


def _on_common_numbers(data: KrigingData, readings: Readings) -> KrigingData:
    """With the matrix's readings corrected by each other, and their errors correlated."""
    numbered, dtype = readings.table.numbered, data.means.dtype
    assert numbered is not None

    def correct(index: Array, sums: Array, counts: Array, noise: Array, used: Array) -> Corrected:
        near = take(data.points, index)
        distances = jnp.sqrt(squared_distances(near, near) / max(near.dimension, 1))
        counts = jnp.where(used[index, None], counts[index], 0).astype(dtype)
        return corrected(
            jnp.where(counts > 0, sums[index], 0), counts, jnp.sqrt(noise[index]), distances
        )

    usable = (data.precision > 0) & ~readings.penalised[None]
    values = correct(data.members, numbered.sums, numbered.counts, data.noise[0], usable[0])
    means, blocks = data.means.at[0, data.members].set(values.means), [values.covariance]
    if data.channels > 1:
        slopes = jax.vmap(correct, (None, 1, 1, 0, 0))(
            data.sloped, numbered.slope_sums, numbered.slope_counts, data.noise[1:], usable[1:]
        )
        means = means.at[1:, data.sloped].set(slopes.means)
        # Paired values already show much of what pathwise gradients do, the more so in few
        # variables. The gradients give way, since they are the ones that may be biased.
        shared = jnp.max(values.correlation - jnp.eye(len(data.members), dtype=dtype))
        blocks += list((1 + _REPEATED * shared / (data.channels - 1)) * slopes.covariance)

    size, start = sum(map(len, blocks)), 0
    covariance = jnp.zeros((size, size), dtype)
    for block in blocks:
        covariance += jnp.pad(block, (start, size - start - len(block)))
        start += len(block)
    paired = data.rows(usable) & (jnp.diag(covariance) > 0)
    variance = jnp.where(paired, jnp.diag(covariance), 1) + 1e-16
    scale = jnp.where(paired, jax.lax.rsqrt(variance), 0)
    correlation = covariance * jnp.outer(scale, scale)
    precision = jnp.where(paired, 1 / variance, data.rows(data.precision))
    members = len(data.members)
    precision = (
        data.precision.at[0, data.members]
        .set(precision[:members])
        .at[1:, data.sloped]
        .set(precision[members:].reshape(data.channels - 1, len(data.sloped)))
    )
    return data._replace(
        means=jnp.where(usable, means, data.means),
        precision=precision,
        error_correlation=jnp.where(jnp.eye(size, dtype=bool), 1 + 1e-5, correlation),
        run_correlation=values.correlation,
    )
