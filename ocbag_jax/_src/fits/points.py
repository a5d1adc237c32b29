"""Designs of every kind as points. Names have no coordinates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ocbag_jax._src.base.arrays import masked
from ocbag_jax._src.designs.geometry import Space
from ocbag_jax._src.designs.listing import Geometry


class Points(NamedTuple):
    positions: Float[Array, "n d"]
    categories: Int[Array, "n c"]
    present: Bool[Array, " n"] | None = None  # False for padding

    @staticmethod
    def of(grid: Geometry) -> "Points":
        if isinstance(grid, Space):
            return Points(jnp.asarray(grid.positions), jnp.asarray(grid.categories), grid.present)
        positions = jnp.asarray(grid.positions)[:, None][:, : int(grid.ordered)]
        return Points(positions, jnp.zeros((grid.size, 0), jnp.int32), grid.present)

    @property
    def dimension(self) -> int:
        return self.positions.shape[-1] + self.categories.shape[-1]

    @property
    def designs(self) -> Array | int:
        """How many are not padding."""
        return len(self.positions) if self.present is None else jnp.sum(self.present, dtype="int32")

    def filled(self, by_design: Array) -> Array:
        """With the last design's entry in the padding too, where it then sets no new extreme."""
        if self.present is None:
            return by_design
        last = jax.lax.dynamic_index_in_dim(by_design, self.designs - 1, -1)
        return masked(self.present, by_design, last)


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
