"""The Matérn 5/2 correlation and the quadratic trend, for values and partial derivatives.

A *channel* is the value (0) or one partial derivative (1 to d). Rows run over the designs within
each channel.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ocbag_jax._src.compiler import joining
from ocbag_jax._src.fits.quadratic.basis import quadratic_rows

FULL_QUADRATIC_UP_TO = 8  # variables; with more, the cross terms are left to the Gaussian process


class Points(NamedTuple):
    positions: Float[Array, "n d"]
    categories: Int[Array, "n c"]


class _Terms(NamedTuple):
    """Of each pair of points, at the scaled distance r."""

    correlation: Float[Array, "a b"]  # (1 + r + r²/3) exp(−r)
    first: Float[Array, "a b"]  # −(its derivative in r) / r
    second: Float[Array, "a b"]  # −(the derivative of `first` in r) / r
    offsets: Float[Array, "d a b"]  # each variable's difference, times its rate squared
    rates: Float[Array, " d"]  # √5 over each numeric variable's length


def squared_distances(
    a: Points, b: Points, rates: Float[Array, " variables"]
) -> Float[Array, "a b"]:
    """Two different categories are as far apart as half of a numeric variable's range."""
    numeric = a.positions.T[:, :, None] - b.positions.T[:, None, :]
    differ = a.categories.T[:, :, None] != b.categories.T[:, None, :]
    steps = [*numeric, *differ.astype(numeric.dtype)]
    return sum(((rate * step) ** 2 for rate, step in zip(rates, steps, strict=True)), 0 * steps[0])


def _terms(a: Points, b: Points, log_lengths: Float[Array, " variables"]) -> _Terms:
    rates = math.sqrt(5) * jnp.exp(-log_lengths)
    r = jnp.sqrt(squared_distances(a, b, rates) + 1e-12)
    decay, rates = jnp.exp(-r) / 3, rates[: a.positions.shape[1]]
    offsets = (a.positions.T[:, :, None] - b.positions.T[:, None, :]) * rates[:, None, None] ** 2
    return _Terms((3 + r * (3 + r)) * decay, (1 + r) * decay, decay, offsets, rates)


def correlation(
    a: Points, b: Points, log_lengths: Float[Array, " variables"], channels: tuple[int, int]
) -> Float[Array, "rows columns"]:
    """Between the first `channels[0]` channels at `a`, and the first `channels[1]` at `b`."""
    terms = _terms(a, b, log_lengths)
    left, right = (terms.offsets[: count - 1] for count in channels)
    left, right = left[:, :, None, :], right.transpose(1, 0, 2)[None]
    value, first, second = (term[None, :, None, :] for term in terms[:3])
    same = (
        jnp.eye(len(left), right.shape[2], dtype=value.dtype) * terms.rates[: len(left), None] ** 2
    )
    top = joining.concatenate([value, first * right], axis=2)
    rest = joining.concatenate(
        [-first * left, first * same[:, None, :, None] - second * left * right], axis=2
    )
    return joining.concatenate([top, rest]).reshape(channels[0] * len(a.positions), -1)


def correlation_times(
    points: Points, log_lengths: Float[Array, " variables"], weights: Float[Array, "channels n"]
) -> Float[Array, "channels n"]:
    """`correlation(points, points, ...) @ weights`, without forming the blocks of the matrix."""
    terms, (of_values, of_slopes) = _terms(points, points, log_lengths), (weights[:1], weights[1:])
    offsets, rates = terms.offsets[: len(of_slopes)], terms.rates[: len(of_slopes)]
    along = jnp.sum(offsets * of_slopes[:, None, :], axis=0)
    values = jnp.sum(terms.correlation * of_values + terms.first * along, axis=1)
    pull = (terms.first * of_values + terms.second * along)[None] * offsets
    direct = terms.first[None] * (rates[:, None] ** 2 * of_slopes)[:, None, :]
    return joining.concatenate([values[None], jnp.sum(direct - pull, axis=2)])


def channel_variances(
    log_lengths: Float[Array, " variables"], channels: int
) -> Float[Array, " channels"]:
    """The diagonal of `correlation`."""
    return jnp.pad(5 / 3 * jnp.exp(-2 * log_lengths[: channels - 1]), (1, 0), constant_values=1)


def trend_pairs(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """The two variables of each second-order term."""
    if dimension > FULL_QUADRATIC_UP_TO:
        return np.arange(dimension), np.arange(dimension)
    return np.triu_indices(dimension)  # type: ignore[return-value]


def trend_rows(positions: Float[Array, "n d"], channels: int) -> Float[Array, "rows terms"]:
    return quadratic_rows(positions, trend_pairs(positions.shape[1]), channels).reshape(
        channels * len(positions), -1
    )
