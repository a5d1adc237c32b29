"""The Matérn 5/2 correlation and the quadratic trend, for values and partial derivatives.

Rows are the values at some designs, and then each partial derivative at some designs.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ocbag_jax._src.compiler import joining
from ocbag_jax._src.fits.linalg import dot
from ocbag_jax._src.fits.points import Points, squared_distances
from ocbag_jax._src.fits.quadratic.surface import quadratic_rows

FULL_QUADRATIC_UP_TO = 8  # variables; with more, the cross terms are left to the Gaussian process
SHEARED_UP_TO = 4  # variables; with more, the kernel keeps to their axes
TREND_SD = 3.0  # the prior of each coefficient, in standardised values


class Metric(NamedTuple):
    """The kernel's distances: along its own axes, over their lengths, times √5."""

    axes: Float[Array, "d d"]
    category_rates: Float[Array, " c"]

    @staticmethod
    def of(log_lengths: Float[Array, " variables"], shears: Array, numeric: int) -> "Metric":
        """A shear turns an axis toward another variable, to lie across a diagonal valley."""
        rates = math.sqrt(5) * jnp.exp(-log_lengths)
        axes = jnp.eye(numeric, dtype=rates.dtype).at[sheared_pairs(numeric)].set(shears)
        return Metric(rates[:numeric, None] * axes, rates[numeric:])

    @property
    def slope_variances(self) -> Float[Array, " d"]:
        return jnp.sum(self.axes**2, axis=0) / 3


def sheared_pairs(numeric: int) -> tuple[np.ndarray, np.ndarray]:
    return np.triu_indices(numeric if numeric <= SHEARED_UP_TO else 0, 1)  # type: ignore[return-value]


def _distance_and_decay(a: Points, b: Points, metric: Metric) -> tuple[Array, Array]:
    a, b = (points._replace(positions=dot(points.positions, metric.axes.T)) for points in (a, b))
    r = jnp.sqrt(squared_distances(a, b, metric.category_rates) + 1e-12)
    return r, jnp.exp(-r) / 3


def _offsets(a: Points, b: Points, metric: Metric) -> Float[Array, "d a b"]:
    """Half the derivative of the squared distance, in each variable of `a`."""
    left, right = (dot(dot(metric.axes.T, metric.axes), x.positions.T) for x in (a, b))
    return left[:, :, None] - right[:, None, :]


def of_values(a: Points, b: Points, metric: Metric) -> Float[Array, "a b"]:
    r, decay = _distance_and_decay(a, b, metric)
    return (3 + r * (3 + r)) * decay


def of_slopes_with_values(a: Points, b: Points, metric: Metric) -> Float[Array, "d*a b"]:
    r, decay = _distance_and_decay(a, b, metric)
    return (-((1 + r) * decay)[None] * _offsets(a, b, metric)).reshape(-1, len(b.positions))


def of_slopes(a: Points, b: Points, metric: Metric) -> Float[Array, "d*a d*b"]:
    r, decay = _distance_and_decay(a, b, metric)
    offsets = _offsets(a, b, metric)
    same = dot(metric.axes.T, metric.axes)[:, None, :, None]
    products = offsets[:, :, None, :] * offsets.transpose(1, 0, 2)[None]
    blocks = decay[None, :, None, :] * ((1 + r)[None, :, None, :] * same - products)
    return blocks.reshape(a.positions.size, b.positions.size)


def through_slopes(
    members: Points,
    on_values: Float[Array, " m"],
    sloped: Points,
    on_slopes: Float[Array, "d s"],
    metric: Metric,
) -> tuple[Float[Array, " m"], Float[Array, "d s"]]:
    """The blocks that hold slopes, times these weights, without an entry for each variable."""
    same = dot(metric.axes.T, metric.axes)
    at_members, at_sloped = (dot(same, x.positions.T) for x in (members, sloped))
    own_part = jnp.sum(at_sloped * on_slopes, axis=0)

    def weighted_offsets(weights: Float[Array, "s n"], others: Float[Array, "d n"]) -> Array:
        return at_sloped * jnp.sum(weights, axis=1)[None] - dot(others, weights.T)

    r, decay = _distance_and_decay(sloped, members, metric)
    falls = (1 + r) * decay
    values = jnp.sum(falls * (dot(on_slopes.T, at_members) - own_part[:, None]), axis=0)
    slopes = -weighted_offsets(falls * on_values[None], at_members)

    r, decay = _distance_and_decay(sloped, sloped, metric)
    along = dot(at_sloped.T, on_slopes) - own_part[None]
    slopes += dot(same, dot(on_slopes, (1 + r) * decay))
    return values, slopes - weighted_offsets(decay * along, at_sloped)


def trend_rows(points: Points, channels: int) -> Float[Array, "channels n terms"]:
    return quadratic_rows(points.positions, _trend_pairs(points.positions.shape[1]), channels)


def trend_precision(dimension: int) -> np.ndarray:
    """Cross terms are many and seldom all large, so their prior narrows as variables are added."""
    first, second = _trend_pairs(dimension)
    narrowing = np.where(first == second, 1, max(dimension / 2, 1))
    return np.concatenate([[1e-4], np.ones(dimension), narrowing]) / TREND_SD**2


def _trend_pairs(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """The two variables of each second-order term."""
    if dimension > FULL_QUADRATIC_UP_TO:
        return np.arange(dimension), np.arange(dimension)
    return np.triu_indices(dimension)  # type: ignore[return-value]


def by_row(of_members: Array, of_sloped: Array) -> Array:
    """From an entry for each member, and one for each partial derivative at each sloped design."""
    flat = of_sloped.reshape(math.prod(of_sloped.shape[:2]), *of_members.shape[1:])
    return joining.concatenate([of_members, flat])
