"""Designs of every kind as points. Names have no coordinates."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.designs.geometry import Space
from ocbag_jax._src.designs.listing import Geometry


class Points(NamedTuple):
    positions: Float[Array, "n d"]
    categories: Int[Array, "n c"]

    @staticmethod
    def of(grid: Geometry) -> "Points":
        if isinstance(grid, Space):
            return Points(jnp.asarray(grid.positions), jnp.asarray(grid.categories))
        positions = jnp.asarray(grid.positions)[:, None][:, : int(grid.ordered)]
        return Points(positions, jnp.zeros((grid.size, 0), jnp.int32))

    @property
    def dimension(self) -> int:
        return self.positions.shape[-1] + self.categories.shape[-1]


def squared_distances(
    a: Points, b: Points, category_rates: Float[Array, " c"] | None = None
) -> Float[Array, "a b"]:
    """Two different categories are as far apart as half of a numeric variable's range."""
    total = jnp.zeros((len(a.positions), len(b.positions)), a.positions.dtype)
    for ours, theirs in zip(a.positions.T, b.positions.T, strict=True):
        total += (ours[:, None] - theirs[None, :]) ** 2
    for column, (ours, theirs) in enumerate(zip(a.categories.T, b.categories.T, strict=True)):
        step = 1.0 if category_rates is None else category_rates[column] ** 2
        total += jnp.where(ours[:, None] != theirs[None, :], step, 0)
    return total
