"""The designs as fits and policies see them: sorted, and scaled to [-1, 1]."""

import dataclasses
import functools
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import ArrayT
from ocbag_jax._src.base.pytree import pytree, static
from ocbag_jax._src.compiler.fusion import once
from ocbag_jax._src.designs.ratios import LogScale, log_scale


@pytree
class Grid:
    """Sorted designs. A *rank* indexes these; an *index* is the caller's."""

    positions: Float[Array, " k"]
    spacing: Float[Array, " k-1"]  # differenced before the cast to float32
    half_width: Float[Array, ""]  # the caller's units in one unit of position
    order: Int[Array, " k"] | None  # the index of each rank; None when the designs came sorted
    ranks: Int[Array, " k"] | None
    evenly_spaced: bool = static()
    ordered: bool = static(default=True)  # False for names, whose positions mean nothing
    log_scale: LogScale | None = None

    @staticmethod
    def unordered(size: int) -> "Grid":
        return dataclasses.replace(Grid.of(np.arange(size)), ordered=False)

    @staticmethod
    def of(designs: Any) -> "Grid":
        """Scale `designs`, in float64 unless they are traced."""
        designs = checks.design_array(designs)
        traced = checks.is_traced(designs)
        xp: Any = jnp if traced else np
        order = xp.argsort(designs).astype(np.int32)
        ordered = designs[order]
        half_width = (ordered[-1] - ordered[0]) / 2 if len(designs) > 1 else xp.ones(())
        positions = (ordered - ordered[0]) / half_width - 1
        spacing = xp.diff(ordered) / half_width
        if traced:
            return Grid(
                positions, spacing, half_width, order, xp.argsort(order).astype("int32"), False
            )

        dtype = checks.float_dtype()
        crowded = np.flatnonzero(np.diff(positions.astype(dtype)) == 0)
        if crowded.size:
            left, right = ordered[crowded[0] : crowded[0] + 2]
            raise ValueError(
                f"designs {left:.12g} and {right:.12g} are too close for {dtype} to tell apart "
                f"over this range; rescale the designs (by a logarithm, say) or {checks.X64_ADVICE}"
            )
        even = np.linspace(-1, 1, len(designs))
        evenly_spaced = len(designs) > 1 and bool(np.abs(positions - even).max() < 1e-12)
        shuffled = bool(np.any(np.diff(designs) < 0))
        return Grid(
            positions.astype(dtype),
            spacing.astype(dtype),
            np.asarray(half_width, dtype),  # type: ignore[arg-type]
            order if shuffled else None,
            xp.argsort(order).astype(np.int32) if shuffled else None,
            evenly_spaced,
            log_scale=log_scale(ordered[:, None], dtype),
        )

    @property
    def size(self) -> int:
        return self.positions.shape[-1]

    @property
    def gradient_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def spread_order(self) -> Int[np.ndarray, " k"]:
        return spreading_order(self.size)

    def position(self, rank: Int[Array, "*n"]) -> Float[Array, "*n"]:
        if self.evenly_spaced:
            last = self.size - 1
            return (2 * rank - last).astype(self.positions.dtype) * (1 / last)
        return jnp.asarray(self.positions)[rank]

    def nearest(self, position: Float[Array, ""]) -> Int[Array, ""]:
        """The rank of the nearest design, in constant time when they are evenly spaced."""
        last = self.size - 1
        if self.evenly_spaced:
            return once(jnp.clip((position + 1) * (last / 2) + 0.5, 0, last)).astype(jnp.int32)
        borders = (self.positions[1:] + self.positions[:-1]) / 2
        if last <= 16:
            return jnp.sum(position >= borders, dtype=jnp.int32)
        return jnp.searchsorted(borders, position, side="right", method="scan_unrolled")

    def index_of(self, rank: Int[Array, "*n"]) -> Int[Array, "*n"]:
        return rank if self.order is None else jnp.asarray(self.order)[rank]

    def rank_of(self, index: Int[Array, "*n"]) -> Int[Array, "*n"]:
        return index if self.ranks is None else jnp.asarray(self.ranks)[index]

    def in_callers_order(self, by_rank: ArrayT) -> ArrayT:
        return by_rank if self.ranks is None else cast(ArrayT, by_rank[self.ranks])

    @property
    def spread_rank(self) -> Int[np.ndarray, " k"]:
        """Each design's turn in `spreading_order`."""
        return np.argsort(spreading_order(self.size)).astype(np.int32)

    def section(self, ranks: Int[Array, " n"]) -> "Grid":
        """Consecutive designs as a grid of their own, whose `half_width` is in our positions."""
        spacing = jnp.asarray(self.spacing)[ranks[:-1]]
        distance = jnp.pad(jnp.cumsum(spacing), (1, 0))
        several = len(ranks) > 1
        half_width = distance[-1] / 2 if several else jnp.ones((), spacing.dtype)
        positions = distance / half_width - 1
        even = self.evenly_spaced and several
        return Grid(positions, spacing / half_width, half_width, None, None, even, self.ordered)


@functools.cache
def spreading_order(size: int) -> np.ndarray:
    """Every rank, in an order whose every beginning is spread evenly: the ends, then halving."""
    fractions, level = [np.array([0.0, 1.0])], np.array([0.5])
    while len(level) < 2 * size:
        fractions.append(level)
        level = np.stack([level / 2, level / 2 + 0.5], axis=1).ravel()
    ranks = np.rint(np.concatenate(fractions) * (size - 1)).astype(np.int32)
    return ranks[np.sort(np.unique(ranks, return_index=True)[1])]
