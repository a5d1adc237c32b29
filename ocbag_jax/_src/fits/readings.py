"""The data as every model reads them: standardised, with the penalties capped, and their noise."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.fits.noise import ADVISERS, Noise, by_channel, estimate_noise
from ocbag_jax._src.fits.penalties import capped, penalty_ceiling
from ocbag_jax._src.fits.points import Points
from ocbag_jax._src.fits.scaling import standardised
from ocbag_jax._src.samples.summary import Summary

SPREAD = 32  # designs that stand for the range, as those near the best would not


class Readings(NamedTuple):
    """The values are `(value - origin) / unit`, so that float32 has room."""

    points: Points
    spread_rank: Int[Array, " k"]
    table: Summary  # with a column for each partial derivative
    noise: Noise
    penalised: Bool[Array, " k"]  # `table` holds these designs' means capped
    origin: Float[Array, ""]
    unit: Float[Array, ""]

    @staticmethod
    def of(grid: Geometry, table: Summary, ordered: bool = True) -> "Readings":
        """On the designs' log scale, if they have one. Unless `ordered`, they count as names."""
        points, table = Points.of(grid), table.with_partials().only_seen()
        if not ordered:
            points = Points(points.positions[:, :0], points.categories[:, :0])
        elif grid.log_scale is not None:
            points = points._replace(positions=jnp.asarray(grid.log_scale.positions))
            table = table.rescaled(0, 1, _stretch(grid, table))
        table, penalised = capped(table, penalty_ceiling(table))
        table, origin, unit = standardised(table)
        advisers = jnp.asarray(grid.spread_order[:ADVISERS])
        noise = estimate_noise(table, points, advisers, ~penalised)
        ranks = jnp.asarray(grid.spread_rank)
        return Readings(points, ranks, table, noise, penalised, origin, unit)

    def on_plain_scale(self, grid: Geometry) -> "Readings":
        factor = 1 / _stretch(grid, self.table)
        variance = self.noise.variance.at[1:].multiply(factor.T**2)
        return self._replace(
            points=Points.of(grid),
            table=self.table.rescaled(0, 1, factor),
            noise=self.noise._replace(variance=variance),
        )

    @property
    def means(self) -> Float[Array, "channels k"]:
        return by_channel(self.table.value_mean, self.table.gradient_mean)

    @property
    def counts(self) -> Float[Array, "channels k"]:
        return by_channel(self.table.count, self.table.gradient_count).astype(self.unit.dtype)

    @property
    def precision(self) -> Float[Array, "channels k"]:
        """Of each mean, which rounding keeps finite."""
        rounding = (4 * jnp.finfo(self.unit.dtype).eps * self.means) ** 2 + 1e-16
        return self.counts / (self.noise.variance + self.counts * rounding)

    @property
    def has_gradients(self) -> Bool[Array, ""]:
        return jnp.any(self.table.gradient_count > 0)

    @property
    def typical(self) -> Float[Array, " channels"]:
        """A design's height over the best, and each slope's size, across the range.

        It averages their roots, which a steep wall moves little.
        """
        seen = (self.counts > 0) & ~self.penalised[None]
        weights = jnp.where(seen, jnp.where(self.spread_rank[None] < SPREAD, 1, 0.01), 0)
        squares = self.means**2 + 1 / jnp.where(seen, self.precision, 1)
        return ratio(jnp.sum(weights * squares**0.25, axis=1), jnp.sum(weights, axis=1)) ** 2 + 1e-9


def _stretch(grid: Geometry, table: Summary) -> Float[Array, "k partials"]:
    assert grid.log_scale is not None
    return jnp.asarray(grid.log_scale.stretch)[:, : table.gradient_mean.shape[1]]
