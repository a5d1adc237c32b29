"""The readings in the kriging matrix, and their law under one hypothesis (universal kriging).

They are divided by their standard errors, so that a missing one is a row of zeros, and the matrix
to factor is their errors' correlation plus a covariance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ocbag_jax._src.base.arrays import masked, ratio, take
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.fits.common_numbers import Corrected, corrected, with_unnumbered
from ocbag_jax._src.fits.kriging import kernel
from ocbag_jax._src.fits.kriging.kernel import by_row
from ocbag_jax._src.fits.linalg import dot, inverse_root, log_determinant
from ocbag_jax._src.fits.noise import by_channel
from ocbag_jax._src.fits.points import Points, squared_distances
from ocbag_jax._src.fits.readings import PENALTY_RATIO, REGIME_RATIO, Readings

_REPEATED = 3.0  # so in one variable a slope that is seen both ways counts 1¼ times, and not twice
# float32 cannot factor the matrix if a reading's variance is below this part of the amplitude. A
# design whose readings are that precise gets an offset of its own, to make up the difference.
WHITE = 5e-6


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
        points = readings.points
        means = readings.means
        precision = readings.precision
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
    counts = readings.counts[0]
    dtype = means.dtype
    runs = jnp.maximum(counts, 1)
    visited = jnp.sum(counts > 0).astype(dtype)
    luck = 2 * jnp.sqrt(2 * jnp.log(visited + 1) * readings.noise.variance[0] / runs)
    height = ratio(jnp.maximum(means - luck, 0), ratio(jnp.sum(means), visited))
    surveyed = (readings.spread_rank < readings.points.dimension + 3).astype(dtype)
    shuffle = np.random.default_rng(0).random(len(runs)).astype(dtype)  # breaks ties evenly
    merit = jnp.log(runs) - jnp.minimum(2 * height, 2) + surveyed + 0.01 * shuffle
    return jnp.where(counts > 0, merit, -100)  # padding comes last, as the sort is stable


def _highest(merit: Array, size: int) -> Int[Array, " size"]:
    if size in (0, len(merit)):
        return jnp.arange(size, dtype=jnp.int32)
    return jax.lax.top_k(merit, size)[1].astype(jnp.int32)


def _regime_nugget(readings: Readings) -> Float[Array, " k"]:
    """A design that is far noisier than most may be in another regime."""
    sd = jnp.sqrt(readings.noise.seen_var)
    known = readings.counts[0] > 1
    usual = jnp.exp(ratio(jnp.sum(jnp.where(known, jnp.log(sd), 0)), jnp.sum(known)))
    return jnp.where(known, jnp.maximum(sd - REGIME_RATIO * usual, 0) ** 2, 0)


def _on_common_numbers(data: KrigingData, readings: Readings) -> KrigingData:
    """With the matrix's readings corrected by each other, and their errors correlated."""
    numbered = readings.table.numbered
    dtype = data.means.dtype
    assert numbered is not None

    def correct(index: Array, sums: Array, counts: Array, channel: Array | int) -> Corrected:
        near = take(data.points, index)
        distances = jnp.sqrt(squared_distances(near, near) / max(near.dimension, 1))
        counts = jnp.where(usable[channel, index, None], counts[index], 0).astype(dtype)
        sums = jnp.where(counts > 0, sums[index], 0)
        sd = jnp.sqrt(data.noise[channel, index])
        found = corrected(sums, counts, sd, distances)
        if numbered.whole:
            return found
        runs = readings.counts[channel, index]
        others = runs - jnp.sum(counts, axis=1)
        means = ratio(runs * data.means[channel, index] - jnp.sum(sums, axis=1), others)
        return with_unnumbered(found, means, jnp.sqrt(others) / sd)

    has_numbers = by_channel(numbered.counts.sum(axis=1), numbered.slope_counts.sum(axis=2)) > 0
    usable = has_numbers[: data.channels] & (data.precision > 0) & ~readings.penalised[None]
    values = correct(data.members, numbered.sums, numbered.counts, 0)
    means = data.means.at[0, data.members].set(values.means)
    blocks = [values.covariance]
    if data.channels > 1:
        slopes = jax.vmap(correct, (None, 1, 1, 0))(
            data.sloped, numbered.slope_sums, numbered.slope_counts, jnp.arange(1, data.channels)
        )
        means = means.at[1:, data.sloped].set(slopes.means)
        # Paired values already show much of what pathwise gradients do, the more so in few
        # variables. The gradients give way, since they are the ones that may be biased.
        others = values.correlation - jnp.eye(len(data.members), dtype=dtype)
        present = take(data.points, data.members).present
        pairs = None if present is None else jnp.outer(present, present)
        shared = jnp.max(masked(pairs, others, 0))
        blocks += list((1 + _REPEATED * shared / (data.channels - 1)) * slopes.covariance)

    size = sum(map(len, blocks))
    start = 0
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
    of_slopes = precision[members:].reshape(data.channels - 1, len(data.sloped))
    precision = data.precision.at[0, data.members].set(precision[:members])
    return data._replace(
        means=jnp.where(usable, means, data.means),
        precision=precision.at[1:, data.sloped].set(of_slopes),
        error_correlation=jnp.where(jnp.eye(size, dtype=bool), 1 + 1e-5, correlation),
        run_correlation=values.correlation,
    )


class Model(NamedTuple):
    """A hypothesis: the variance of each part of the surface, and the kernel's distances."""

    amplitude: Float[Array, ""]  # of the Gaussian process; 0 leaves the quadratic
    wall: Float[Array, ""]  # of a design's own offset, over the square of its height
    offsets: Float[Array, ""]  # of every design's own offset
    bias: Float[Array, ""]  # of a second process, in the values, which the gradients miss
    metric: kernel.Metric

    @property
    def value_amplitude(self) -> Float[Array, ""]:
        """A bias leaves the gradients' own law as it is, so that only the values can refute it."""
        return self.amplitude + self.bias

    def variances(self, channels: int) -> Float[Array, "channels 1"]:
        """Of the processes, in each channel, at a typical design."""
        if channels == 1:
            return self.value_amplitude[None, None]
        slopes = self.amplitude * self.metric.slope_variances
        return joining.append(self.value_amplitude, slopes)[:, None]


class Conditioned(NamedTuple):
    root_precision: Float[Array, " rows"]  # w, of the readings
    whiten: Float[Array, "rows rows"]  # L⁻¹, with L Lᵀ = their errors' correlation + w K w
    trend: Float[Array, "rows terms"]  # L⁻¹ w F
    trend_root: Float[Array, "terms terms"]  # R, with Rᵀ R the coefficients' covariance
    coefficients: Float[Array, " terms"]
    residual: Float[Array, " rows"]  # L⁻¹ w (y − F β)
    deviance: Float[Array, ""]  # −2 log evidence, without the constants that models share


def own_variances(data: KrigingData, model: Model) -> Float[Array, "channels k"]:
    """The prior variance of each reading's mean that no other reading shares."""
    least = WHITE * model.variances(data.channels)
    white = jnp.maximum(least - 1 / jnp.maximum(data.precision, 1e-18), 0)
    white = white if data.error_correlation is None else least + 0 * white
    return white.at[0].add(data.nugget + model.offsets + model.wall * data.height)


def with_values(data: KrigingData, model: Model, index: Array) -> Float[Array, "rows n"]:
    """The processes' covariance between the matrix's rows and the values at some designs."""
    there = take(data.points, index)
    members = take(data.points, data.members)
    blocks = [model.value_amplitude * kernel.of_values(members, there, model.metric)]
    if data.channels > 1:
        sloped = take(data.points, data.sloped)
        blocks.append(model.amplitude * kernel.of_slopes_with_values(sloped, there, model.metric))
    return joining.concatenate(blocks)


def with_slopes(data: KrigingData, model: Model, index: Array) -> Float[Array, "rows d*n"]:
    """The same, for the gradients at some designs."""
    members, sloped, there = (take(data.points, i) for i in (data.members, data.sloped, index))
    top = kernel.of_slopes_with_values(there, members, model.metric).T
    rest = kernel.of_slopes(sloped, there, model.metric)
    return model.amplitude * joining.concatenate([top, rest])


def row_covariance(data: KrigingData, model: Model) -> Float[Array, "rows rows"]:
    """K: the prior covariance of the rows' true means, about the trend."""
    blocks = [with_values(data, model, data.members)]
    if data.channels > 1:
        blocks.append(with_slopes(data, model, data.sloped))
    return joining.concatenate(blocks, axis=1) + jnp.diag(data.rows(own_variances(data, model)))


def row_covariance_times(data: KrigingData, model: Model, weights: Array) -> Float[Array, " rows"]:
    """K times the `weights`, at far less cost than forming K."""
    members = take(data.points, data.members)
    size = len(data.members)
    own = data.rows(own_variances(data, model)) * weights
    values = dot(kernel.of_values(members, members, model.metric), weights[:size])
    if data.channels == 1:
        return own + model.value_amplitude * values
    on_slopes = weights[size:].reshape(data.channels - 1, len(data.sloped))
    more_values, slopes = kernel.through_slopes(
        members, weights[:size], take(data.points, data.sloped), on_slopes, model.metric
    )
    values = model.value_amplitude * values + model.amplitude * more_values
    return own + kernel.by_row(values, model.amplitude * slopes)


def condition(
    data: KrigingData, model: Model, covariance: Array | None = None, rows_only: bool = False
) -> Conditioned:
    """`covariance` is `row_covariance`, if the caller has it already."""
    covariance = row_covariance(data, model) if covariance is None else covariance
    w = jnp.sqrt(data.rows(data.precision) + 1e-30)
    identity = jnp.eye(len(w), dtype=w.dtype)
    errors = identity if data.error_correlation is None else data.error_correlation
    whiten = inverse_root(errors + jnp.outer(w, w) * covariance)
    terms = kernel.trend_rows(data.points, data.channels)
    trend = dot(whiten, w[:, None] * data.rows(terms))
    readings = dot(whiten, w * data.rows(data.means))
    prior = kernel.trend_precision(data.points.positions.shape[1]).astype(w.dtype)
    parts = [(trend, readings)]
    size = data.means.shape[1]
    weight, own_weight, volume = _outsiders(data, model)
    others = weight[:, :, None] * terms, weight * data.means
    has_other_values = not rows_only and len(data.members) < size
    parts += [take(others, 0)] * has_other_values
    root, coefficients = _fit_trend(parts, prior)
    misfit = jnp.sum((readings - dot(trend, coefficients)) ** 2)
    deviance = misfit + jnp.sum(prior * coefficients**2)
    deviance += log_determinant(whiten) + log_determinant(root)
    if has_other_values:
        misses = data.means[0] - dot(terms[0], coefficients)
        deviance += jnp.sum(own_weight * (misses) ** 2) + volume
    # The other gradients give no evidence. They are many and precise, and taken as independent,
    # each would pay for a process that they mostly share.
    if not rows_only and data.channels > 1 and len(data.sloped) < size:
        parts.append((others[0][1:].reshape(-1, len(prior)), others[1][1:].ravel()))
        root, coefficients = _fit_trend(parts, prior)
    residual = readings - dot(trend, coefficients)
    return Conditioned(w, whiten, trend, root, coefficients, residual, deviance)


def _fit_trend(parts: list[tuple[Array, Array]], prior: np.ndarray) -> tuple[Array, Array]:
    """From pairs of whitened terms and readings: the root of its covariance, and its mean."""
    information = sum(dot(part.T, part) for part, _ in parts) + jnp.diag(prior)
    information += jnp.diag(10 * jnp.finfo(prior.dtype).eps * jnp.diag(information))
    root = inverse_root(information, unroll=False)
    coefficients = jnp.zeros_like(prior)
    for _ in range(2):  # the second pass mends the rounding of the normal equations
        pull = sum(dot(y - dot(part, coefficients), part) for part, y in parts)
        coefficients += dot(dot(root, pull - prior * coefficients), root)
    return root, coefficients


def _outsiders(data: KrigingData, model: Model) -> tuple[Array, Array, Array]:
    """Outside the matrix: root weights in the trend; the values' precisions and log determinant.

    Their departures from the trend are taken as independent. In the trend they are widened, so that
    all of them together count no more than the members do.
    """
    precision = jnp.where(data.in_matrix, 0, data.precision)
    many = jnp.sum(precision > 0, axis=1, keepdims=True).astype(precision.dtype)
    own = own_variances(data, model)
    shared = model.variances(data.channels)
    widened = own + jnp.maximum(many / len(data.members), 1) * shared
    widening = 1 + (own + shared)[0] * precision[0]
    weight = jnp.sqrt(precision / (1 + widened * precision) + 1e-30)
    return weight, precision[0] / widening, jnp.sum(jnp.log(widening))
