"""Designs with several variables, as fits and policies see them."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import AnyArray, ArrayT, namespace
from ocbag_jax._src.base.pytree import pytree, static
from ocbag_jax._src.designs.ratios import LogScale, log_scale

SPREAD_DESIGNS = 400  # how far the farthest-point order is worked out


@pytree
class Space:
    """Designs in the caller's order, so that a rank and an index are the same."""

    positions: Float[Array, "k d"]  # the numeric variables, each scaled to [-1, 1]
    categories: Int[Array, "k c"]
    half_width: Float[Array, " d"]  # the caller's units in one unit of position
    spread_order: Int[Array, " spread"]  # each is the design farthest from those before it
    levels: tuple[int, ...] = static()  # of each category
    log_scale: LogScale | None = None

    order = None
    ordered = True

    @staticmethod
    def of(numeric: AnyArray, categories: AnyArray, levels: tuple[int, ...]) -> "Space":
        """Scale the designs, in float64 unless they are traced."""
        xp, dtype = namespace(numeric, categories), checks.float_dtype()
        low, high = numeric.min(axis=0), numeric.max(axis=0)
        half_width = xp.where(high > low, (high - low) / 2, 1)
        positions, codes = (
            ((numeric - low) / half_width - 1).astype(dtype),
            categories.astype(np.int32),
        )
        if xp is np and len(np.unique(np.hstack([positions, codes]), axis=0)) < len(codes):
            raise ValueError(
                f"two designs are too close for {dtype} to tell apart over their range; rescale "
                f"the variables (by a logarithm, say) or {checks.X64_ADVICE}"
            )
        logs = log_scale(np.asarray(numeric), dtype) if xp is np else None
        order = cast(Array, _farthest_first(logs.positions if logs else positions, codes))
        return Space(positions, cast(Array, codes), half_width.astype(dtype), order, levels, logs)

    @property
    def size(self) -> int:
        return self.positions.shape[-2]

    @property
    def dimension(self) -> int:
        return self.positions.shape[-1] + len(self.levels)

    @property
    def gradient_shape(self) -> tuple[int, ...]:
        return self.positions.shape[-1:]

    @property
    def spread_rank(self) -> Int[Array, " k"]:
        """Each design's turn in `spread_order`, or a huge number if it has none."""
        turns, ranks = (
            np.arange(len(self.spread_order), dtype=np.int32),
            np.full(self.size, 2**30, np.int32),
        )
        if isinstance(self.spread_order, np.ndarray):
            ranks[self.spread_order] = turns
            return ranks
        return jnp.asarray(ranks).at[self.spread_order].set(turns)

    def index_of(self, rank: Int[Array, "*n"]) -> Int[Array, "*n"]:
        return rank

    def rank_of(self, index: Int[Array, "*n"]) -> Int[Array, "*n"]:
        return index

    def in_callers_order(self, by_rank: ArrayT) -> ArrayT:
        return by_rank


def _farthest_first(positions: AnyArray, codes: AnyArray) -> AnyArray:
    """From the centre, always on to the design that is farthest from all those taken."""
    xp, length = namespace(positions, codes), min(len(positions), SPREAD_DESIGNS)
    columns, code_columns = positions.T.copy(), codes.T.copy()

    def take_next(nearest: AnyArray, _: None) -> tuple[AnyArray, AnyArray]:
        chosen = xp.argmax(nearest).astype(np.int32)
        distance = xp.sum((columns - positions[chosen][:, None]) ** 2, axis=0)
        distance += 2 * xp.sum(code_columns != codes[chosen][:, None], axis=0).astype(
            distance.dtype
        )
        return xp.minimum(nearest, distance), chosen

    nearest = 1000 - xp.sum(columns**2, axis=0)
    if xp is jnp:
        return jax.lax.scan(take_next, nearest, length=length)[1]
    order = np.empty(length, np.int32)
    for turn in range(length):
        nearest, order[turn] = take_next(nearest, None)
    return order
