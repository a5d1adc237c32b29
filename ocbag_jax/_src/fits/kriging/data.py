"""The data as the kriging model reads them, and the choice of the designs in its matrix."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.base.pytree import take
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.designs.space import Space
from ocbag_jax._src.fits.kriging.kernel import Points, squared_distances
from ocbag_jax._src.fits.kriging.noise import Noise, estimate_noise
from ocbag_jax._src.fits.penalties import PENALTY_RATIO, REGIME_RATIO, capped, penalty_ceiling
from ocbag_jax._src.fits.scaling import standardised
from ocbag_jax._src.samples.summary import Summary, degrees_of_freedom


def capacity(size: int, dimension: int, channels: int) -> int:
    """The most designs in the covariance matrix, which has a row for each of their channels."""
    if channels == 1:
        return min(size, max(96, 16 * dimension))
    return min(size, max(192 // channels, 48, 2 * dimension))


class KrigingData(NamedTuple):
    """The values are `(value - origin) / unit`, so that float32 has room.

    The *members* enter the Gaussian process in full. The runs at any other design count toward
    the trend, the noise, and that design's own mean.
    """

    points: Points
    members: Int[Array, " m"]
    readings: Float[Array, "channels k"]  # sample means
    counts: Float[Array, "channels k"]
    noise: Noise
    nugget: Float[Array, " k"]  # the prior variance of a design's own offset, in another regime
    origin: Float[Array, ""]
    unit: Float[Array, ""]
    penalised: Bool[Array, " k"]

    @staticmethod
    def of(space: Space, table: Summary, survey: int) -> "KrigingData":
        ceiling = penalty_ceiling(table)
        table, penalised = capped(table, ceiling)
        # A smooth surface cannot climb a penalty's wall, so it counts as the worst of the rest.
        lowered = table.value_mean - jnp.where(penalised, ceiling * (1 - 1 / PENALTY_RATIO), 0)
        table, origin, unit = standardised(dataclasses.replace(table, value_mean=lowered))
        points, dtype = (
            Points(jnp.asarray(space.positions), jnp.asarray(space.categories)),
            unit.dtype,
        )
        counts = joining.vstack([table.count, table.gradient_count.T]).astype(dtype)
        members = _members(
            table, space.spread_rank < survey, capacity(space.size, space.dimension, len(counts))
        )
        distances = squared_distances(
            points, take(points, members), jnp.ones(space.dimension, dtype)
        )
        noise = estimate_noise(table, members, distances)
        nugget = jnp.where(penalised, 1 / 16, _regime_nugget(noise, table, members, distances))
        readings = joining.vstack([table.value_mean, table.gradient_mean.T])
        return KrigingData(
            points, members, readings, counts, noise, nugget, origin, unit, penalised
        )

    @property
    def channels(self) -> int:
        return len(self.readings)

    @property
    def precision(self) -> Float[Array, "channels k"]:
        """Of each reading, which rounding keeps finite."""
        rounding = (4 * jnp.finfo(self.unit.dtype).eps) ** 2
        return self.counts / (self.noise.variance + self.counts * rounding)

    @property
    def is_member(self) -> Bool[Array, " k"]:
        return jnp.zeros(len(self.nugget), bool).at[self.members].set(True)


def _members(table: Summary, surveyed: Bool[Array, " k"], size: int) -> Int[Array, " m"]:
    """The designs with many runs, that span the range, or that are not plainly poor.

    A low mean earns no place, or the matrix would fill with lucky designs and bias the fit.
    """
    if size == len(surveyed):
        return jnp.arange(size, dtype=jnp.int32)
    seen, dtype = table.count > 0, table.value_mean.dtype
    runs, visited = jnp.maximum(table.count, 1).astype(dtype), jnp.sum(seen).astype(dtype)
    noise_var = ratio(jnp.sum(table.value_scatter), jnp.sum(degrees_of_freedom(table.count)))
    luck = 2 * jnp.sqrt(2 * jnp.log(visited + 1) * jnp.where(noise_var > 0, noise_var, 1) / runs)
    height = ratio(
        jnp.maximum(table.value_mean - luck, 0), ratio(jnp.sum(table.value_mean), visited)
    )
    shuffle = np.random.default_rng(0).random(len(runs)).astype(dtype)  # breaks ties evenly
    score = jnp.log(runs) - jnp.minimum(2 * height, 2) + 2 * surveyed.astype(dtype) + 0.01 * shuffle
    return jax.lax.top_k(jnp.where(seen, score, -100), size)[1].astype(jnp.int32)


def _regime_nugget(
    noise: Noise, table: Summary, members: Int[Array, " m"], distances: Float[Array, "k m"]
) -> Float[Array, " k"]:
    """A design that is far noisier than a close neighbour may be in another regime."""
    usable = (table.count[members] > 1)[None, :] & (distances > 0)
    nearest = jnp.min(jnp.where(usable, distances, jnp.inf), axis=1, keepdims=True)
    sd = jnp.sqrt(noise.seen_var)
    close = usable & (distances <= 2.1 * nearest)
    quiet = jnp.min(jnp.where(close, sd[members][None, :], jnp.inf), axis=1)
    return jnp.where(table.count > 1, jnp.maximum(sd - REGIME_RATIO * quiet, 0) ** 2, 0)
