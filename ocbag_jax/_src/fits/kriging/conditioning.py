"""The readings under one hypothesis (universal kriging).

They are divided by their standard errors, so that a missing one is a row of zeros, and the matrix
to factor is their errors' correlation plus a covariance.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ocbag_jax._src.base.pytree import take
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.fits.kriging import kernel
from ocbag_jax._src.fits.kriging.data import KrigingData
from ocbag_jax._src.fits.linalg import dot, inverse_root, log_determinant

# float32 cannot factor the matrix if a reading's variance is below this part of the amplitude. A
# design whose readings are that precise gets an offset of its own, to make up the difference.
WHITE = 5e-6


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
    members, size = take(data.points, data.members), len(data.members)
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
    errors = (
        jnp.eye(len(w), dtype=w.dtype) if data.error_correlation is None else data.error_correlation
    )
    whiten = inverse_root(errors + jnp.outer(w, w) * covariance)
    terms = kernel.trend_rows(data.points, data.channels)
    trend = dot(whiten, w[:, None] * data.rows(terms))
    readings = dot(whiten, w * data.rows(data.means))
    prior = kernel.trend_precision(data.points.positions.shape[1]).astype(w.dtype)
    parts, size = [(trend, readings)], data.means.shape[1]
    weight, own_weight, volume = _outsiders(data, model)
    others = weight[:, :, None] * terms, weight * data.means
    has_other_values = not rows_only and len(data.members) < size
    parts += [take(others, 0)] * has_other_values
    root, coefficients = _fit_trend(parts, prior)
    deviance = jnp.sum((readings - dot(trend, coefficients)) ** 2) + jnp.sum(
        prior * coefficients**2
    )
    deviance += log_determinant(whiten) + log_determinant(root)
    if has_other_values:
        deviance += (
            jnp.sum(own_weight * (data.means[0] - dot(terms[0], coefficients)) ** 2) + volume
        )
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
    root, coefficients = inverse_root(information), jnp.zeros_like(prior)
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
    own, shared = own_variances(data, model), model.variances(data.channels)
    widened = own + jnp.maximum(many / len(data.members), 1) * shared
    widening = 1 + (own + shared)[0] * precision[0]
    weight = jnp.sqrt(precision / (1 + widened * precision) + 1e-30)
    return weight, precision[0] / widening, jnp.sum(jnp.log(widening))
