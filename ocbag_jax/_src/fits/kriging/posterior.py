"""The posterior of the surface for given amplitude and lengths (universal kriging).

Readings are divided by their standard errors, so that a missing one is a row of zeros and the
matrix to factor is the identity plus a covariance.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ocbag_jax._src.base.pytree import pytree, take
from ocbag_jax._src.fits.kriging.data import KrigingData
from ocbag_jax._src.fits.kriging.kernel import (
    channel_variances,
    correlation,
    trend_pairs,
    trend_rows,
)
from ocbag_jax._src.fits.linalg import dot, inverse_root, log_determinant

# float32 cannot factor the matrix if a reading's variance is below this part of the amplitude. A
# design whose readings are that precise gets an offset of its own, to make up the difference.
WHITE = 5e-6
TREND_SD = 3.0  # the prior of each coefficient, in standardised values


class Model(NamedTuple):
    amplitude: Float[Array, ""]  # the variance of the Gaussian process; 0 leaves the quadratic
    log_lengths: Float[Array, " variables"]


class Posterior(NamedTuple):
    model: Model
    root_precision: Float[Array, " rows"]  # w, of each member's readings
    whiten: Float[Array, "rows rows"]  # L⁻¹, with L Lᵀ = I + w K w
    trend: Float[Array, "rows terms"]  # L⁻¹ w F
    trend_root: Float[Array, "terms terms"]  # R, with Rᵀ R the coefficients' covariance
    coefficients: Float[Array, " terms"]
    residual: Float[Array, " rows"]  # L⁻¹ w (y − F β)
    deviance: Float[Array, ""]  # −2 log evidence, without the constants that models share


def member_covariance(data: KrigingData, model: Model) -> Float[Array, "rows rows"]:
    """K: the prior covariance of the members' true values and derivatives, about the trend."""
    points, channels = take(data.points, data.members), data.channels
    shared = model.amplitude * correlation(points, points, model.log_lengths, (channels, channels))
    return shared + jnp.diag(_white_variance(data, model, data.members, channels).ravel())


def condition(
    data: KrigingData, model: Model, covariance: Array | None = None, members_only: bool = False
) -> Posterior:
    """`covariance` is `member_covariance`, if the caller has it already."""
    covariance = member_covariance(data, model) if covariance is None else covariance
    w = jnp.sqrt(data.precision[:, data.members]).ravel()
    whiten = inverse_root(jnp.eye(len(w), dtype=w.dtype) + jnp.outer(w, w) * covariance)
    volume = log_determinant(whiten)
    rows = trend_rows(data.points.positions[data.members], data.channels)
    trend = dot(whiten, w[:, None] * rows)
    target = dot(whiten, w * data.readings[:, data.members].ravel())
    stacked, targets = [trend], [target]
    if not members_only and len(data.members) < len(data.nugget):
        weight, spread = _outsiders(data, model)
        stacked.append(weight[:, None] * trend_rows(data.points.positions, data.channels))
        targets.append(weight * data.readings.ravel())
        volume += spread

    prior = _trend_precision(data.points.positions.shape[1]).astype(w.dtype)
    information = sum(dot(part.T, part) for part in stacked) + jnp.diag(prior)
    information += jnp.diag(10 * jnp.finfo(w.dtype).eps * jnp.diag(information))
    root = inverse_root(information)
    coefficients = jnp.zeros_like(prior)
    for _ in range(2):  # the second pass mends the rounding of the normal equations
        misses = [y - dot(part, coefficients) for part, y in zip(stacked, targets, strict=True)]
        pull = sum(map(dot, misses, stacked)) - prior * coefficients
        coefficients += dot(dot(root, pull), root)
    misses = [y - dot(part, coefficients) for part, y in zip(stacked, targets, strict=True)]
    deviance = sum(jnp.sum(miss**2) for miss in misses) + jnp.sum(prior * coefficients**2)
    deviance += volume + log_determinant(root) - jnp.sum(jnp.log(prior))
    return Posterior(model, w, whiten, trend, root, coefficients, misses[0], deviance)


@pytree
class Errors:
    """The posterior at some designs, in a form that gives any covariance by two dot products.

    A reading that is more precise than the prior is *direct*: its error is taken as its noise
    less what the others show of that noise, since prior less explained variance would cancel.
    """

    index: Int[Array, " n"]
    mean: Float[Array, " columns"]
    direct: Bool[Array, " columns"]
    own_var: Float[Array, " columns"]  # the prior variance that no other design shares
    explained: Float[Array, "rows columns"]
    by_trend: Float[Array, "terms columns"]


def errors_at(
    data: KrigingData, posterior: Posterior, index: Int[Array, " n"], channels: int
) -> Errors:
    model, w, points = posterior.model, posterior.root_precision, take(data.points, index)
    white = _white_variance(data, model, index, channels)
    prior_var = white + model.amplitude * channel_variances(model.log_lengths, channels)[:, None]
    precision = data.precision[:channels, index]
    direct = (data.is_member[index][None] & (precision * prior_var > 1)).ravel()
    noise = 1 / jnp.where(direct, precision.ravel(), 1)

    same = _same_reading(data.members, index, (data.channels, channels))
    shared = correlation(
        take(data.points, data.members), points, model.log_lengths, (data.channels, channels)
    )
    cross = jnp.where(direct[None], 0, model.amplitude * shared)
    cross += jnp.where(same, jnp.where(direct, -noise, white.ravel())[None], 0)
    explained = dot(posterior.whiten, w[:, None] * cross)
    rows = jnp.where(direct[:, None], 0, trend_rows(points.positions, channels))
    mean = dot(rows, posterior.coefficients) + dot(posterior.residual, explained)
    mean += jnp.where(direct, data.readings[:channels, index].ravel(), 0)
    by_trend = dot(posterior.trend_root, rows.T - dot(posterior.trend.T, explained))
    return Errors(index, mean, direct, jnp.where(direct, noise, white.ravel()), explained, by_trend)


def prior_between(data: KrigingData, model: Model, a: Errors, b: Errors) -> Float[Array, "a b"]:
    channels = len(a.mean) // len(a.index), len(b.mean) // len(b.index)
    points = take(data.points, a.index), take(data.points, b.index)
    shared = model.amplitude * correlation(*points, model.log_lengths, channels)
    shared = jnp.where(a.direct[:, None] | b.direct[None, :], 0, shared)
    return shared + jnp.where(_same_reading(a.index, b.index, channels), a.own_var[:, None], 0)


def covariance_between(
    data: KrigingData, model: Model, a: Errors, b: Errors
) -> Float[Array, "a b"]:
    known = dot(a.by_trend.T, b.by_trend) - dot(a.explained.T, b.explained)
    return prior_between(data, model, a, b) + known


def _same_reading(a: Array, b: Array, channels: tuple[int, int]) -> Bool[Array, "a b"]:
    same = (a[:, None] == b[None, :])[None, :, None, :] & np.eye(*channels, dtype=bool)[
        :, None, :, None
    ]
    return same.reshape(channels[0] * len(a), -1)


def _white_variance(
    data: KrigingData, model: Model, index: Array, channels: int
) -> Float[Array, "channels n"]:
    least = WHITE * model.amplitude * channel_variances(model.log_lengths, channels)[:, None]
    white = jnp.maximum(least - 1 / jnp.maximum(data.precision[:channels, index], 1e-20), 0)
    return white + jnp.pad(data.nugget[index][None], ((0, channels - 1), (0, 0)))


def _outsiders(
    data: KrigingData, model: Model
) -> tuple[Float[Array, " readings"], Float[Array, ""]]:
    """The weight in the trend of each reading outside the matrix, and its log determinant.

    Their departures from the trend are taken as independent, and widened so that all of them
    together count no more than as many members would.
    """
    precision = jnp.where(data.is_member[None], 0, data.precision)
    crowding = jnp.maximum(jnp.sum(precision[0] > 0).astype(precision.dtype) / len(data.members), 1)
    departure = model.amplitude * channel_variances(model.log_lengths, data.channels)[:, None]
    departure += _white_variance(data, model, jnp.arange(len(data.nugget)), data.channels)
    widening = 1 + crowding * departure * precision
    return jnp.sqrt(precision / widening).ravel(), jnp.sum(jnp.log1p(departure * precision))


def _trend_precision(dimension: int) -> np.ndarray:
    """Cross terms are many and seldom all large, so their prior narrows as variables are added."""
    first, second = trend_pairs(dimension)
    narrowing = np.where(first == second, 1, max(dimension / 2, 1))
    return np.append(np.ones(dimension + 1), narrowing) / TREND_SD**2
