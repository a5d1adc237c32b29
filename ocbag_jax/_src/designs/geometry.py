"""The designs as fits and policies see them: scaled to [-1, 1], and in one variable sorted."""

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import AnyArray, ArrayT, T, masked, namespace, pytree, static, take
from ocbag_jax._src.compiler.fusion import once

_LEAST_RATIO = 8  # of the largest value to the smallest; below it, the two scales hardly differ
SMALLEST_SIZE_CLASS = 32
LARGEST_SIZE_CLASS = 512  # beyond it, padding costs more in running than it spares in compiling
_NO_TURN = 2**30
SPREAD_DESIGNS = 400  # how far the farthest-point order is worked out


class LogScale(NamedTuple):
    """The designs again, with the logarithm of each variable that is spaced by ratios."""

    positions: Float[Array, "k d"]  # scaled to [-1, 1]
    stretch: Float[Array, "k d"]  # the derivative of the plain position in this one
    differs: Bool[Array, ""] | None = None  # from the plain one; padded designs always have both


def log_scale(numeric: np.ndarray, dtype: np.dtype) -> LogScale | None:
    """For designs of shape (k, d), or None if no variable is spaced by ratios."""
    logs = [_logarithm(column) for column in numeric.T]
    if all(found is None for found in logs):
        return None
    positions = []
    stretch = []
    for column, found in zip(numeric.T, logs, strict=True):
        values, derivative = found or (column, np.ones_like(column))
        positions.append(2 * (values - values.min()) / np.ptp(values) - 1)
        stretch.append(derivative * np.ptp(values) / np.ptp(column))
    return LogScale(*(np.column_stack(columns).astype(dtype) for columns in (positions, stretch)))  # type: ignore[arg-type]


def _logarithm(column: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The logarithms and the values' derivative in them, if they are far more evenly spaced."""
    levels = np.unique(column).astype(np.float64)
    positive = levels[levels > 0]
    if levels[0] < 0 or len(positive) < 3 or positive[-1] < _LEAST_RATIO * positive[0]:
        return None
    steps = np.diff(positive)
    log_steps = np.diff(np.log(positive))
    if 1.5 * log_steps.std() / log_steps.mean() > steps.std() / steps.mean():
        return None
    # A value of 0, as in "no decay", stands one step below the smallest other.
    values = np.maximum(column, positive[0] * np.exp(-log_steps.mean()))
    return np.log(values), values


class _Geometry:
    """What both geometries share: the caller's order, and padding.

    Padding is copies of the last design, which get no runs. It brings any number of designs to one
    of a few sizes, which then share a compiled selection.
    """

    positions: Float[Array, "k ..."]
    present: Bool[Array, " k"] | None  # False for the padding; None if there can be none
    spread_order: Int[Array, " spread"]
    order: Int[Array, " k"] | None
    ranks: Int[Array, " k"] | None

    @property
    def size(self) -> int:
        """The length of the arrays."""
        raise NotImplementedError

    @property
    def count(self) -> Any:
        """The number of designs. It is traced if they are padded, and otherwise `size`."""
        return self.size if self.present is None else jnp.sum(self.present, dtype=jnp.int32)

    @property
    def spread_rank(self) -> Int[Array, " k"]:
        """Each design's turn in `spread_order`, or a huge number if it has none."""
        turns = np.arange(len(self.spread_order), dtype=np.int32)
        ranks = np.full(self.size, _NO_TURN, np.int32)
        if isinstance(self.spread_order, np.ndarray):
            ranks[self.spread_order] = turns
            return ranks
        return masked(self.present, jnp.asarray(ranks).at[self.spread_order].set(turns), _NO_TURN)

    def index_of(self, rank: Int[Array, "*n"]) -> Int[Array, "*n"]:
        return rank if self.order is None else jnp.asarray(self.order)[rank]

    def rank_of(self, index: Int[Array, "*n"]) -> Int[Array, "*n"]:
        return index if self.ranks is None else jnp.asarray(self.ranks)[index]

    def in_callers_order(self, by_rank: ArrayT) -> ArrayT:
        return by_rank if self.ranks is None else cast(ArrayT, by_rank[self.ranks])

    def by_rank(self, by_index: T) -> T:
        """The inverse of `in_callers_order`, for every leaf."""
        return by_index if self.order is None else take(by_index, self.order)


@pytree
class Grid(_Geometry):
    """Sorted designs. A *rank* indexes these; an *index* is the caller's."""

    positions: Float[Array, " k"]
    spacing: Float[Array, " k-1"]  # differenced before the cast to float32
    half_width: Float[Array, ""]  # the caller's units in one unit of position
    order: Int[Array, " k"] | None  # the index of each rank; None when the designs came sorted
    ranks: Int[Array, " k"] | None
    evenly_spaced: bool = static()
    ordered: bool = static(default=True)  # False for names, whose positions mean nothing
    log_scale: LogScale | None = None
    present: Bool[Array, " k"] | None = None
    padded_order: Int[Array, " k"] | None = None  # `spread_order`, if there is padding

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
            ranks = xp.argsort(order).astype("int32")
            return Grid(positions, spacing, half_width, order, ranks, False)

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
        numbers: Any = (np.asarray(x, dtype) for x in (positions, spacing, half_width))
        orders = (order, np.argsort(order).astype(np.int32)) if shuffled else (None, None)
        scale = log_scale(ordered[:, None], dtype)
        return Grid(*numbers, *orders, evenly_spaced=evenly_spaced, log_scale=scale)  # type: ignore[misc]

    @property
    def size(self) -> int:
        return self.positions.shape[-1]

    @property
    def gradient_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def spread_order(self) -> Int[Array, " k"]:  # type: ignore[override]
        order = spreading_order(self.size) if self.padded_order is None else self.padded_order
        return cast(Array, order)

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
        if last <= 16 or self.present is not None:
            return jnp.minimum(jnp.sum(position >= borders, dtype=jnp.int32), self.count - 1)
        return jnp.searchsorted(borders, position, side="right", method="scan_unrolled")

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
    fractions = [np.array([0.0, 1.0])]
    level = np.array([0.5])
    while len(level) < 2 * size:
        fractions.append(level)
        level = np.stack([level / 2, level / 2 + 0.5], axis=1).ravel()
    ranks = np.rint(np.concatenate(fractions) * (size - 1)).astype(np.int32)
    return ranks[np.sort(np.unique(ranks, return_index=True)[1])]


@pytree
class Space(_Geometry):
    """Designs in the caller's order, so that a rank and an index are the same."""

    positions: Float[Array, "k d"]  # the numeric variables, each scaled to [-1, 1]
    categories: Int[Array, "k c"]
    half_width: Float[Array, " d"]  # the caller's units in one unit of position
    spread_order: Int[Array, " spread"]  # each is the design farthest from those before it
    levels: tuple[int, ...] = static()  # of each category
    log_scale: LogScale | None = None
    present: Bool[Array, " k"] | None = None

    order = ranks = None
    ordered = True

    @staticmethod
    def of(numeric: AnyArray, categories: AnyArray, levels: tuple[int, ...]) -> "Space":
        """Scale the designs, in float64 unless they are traced."""
        xp = namespace(numeric, categories)
        dtype = checks.float_dtype()
        low = numeric.min(axis=0)
        high = numeric.max(axis=0)
        half_width = xp.where(high > low, (high - low) / 2, 1)
        positions = ((numeric - low) / half_width - 1).astype(dtype)
        codes = categories.astype(np.int32)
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


def _farthest_first(positions: AnyArray, codes: AnyArray) -> AnyArray:
    """From the centre, always on to the design that is farthest from all those taken."""
    xp = namespace(positions, codes)
    length = min(len(positions), SPREAD_DESIGNS)
    columns = positions.T.copy()
    code_columns = codes.T.copy()

    def take_next(nearest: AnyArray, _: None) -> tuple[AnyArray, AnyArray]:
        chosen = xp.argmax(nearest).astype(np.int32)
        distance = xp.sum((columns - positions[chosen][:, None]) ** 2, axis=0)
        differing = xp.sum(code_columns != codes[chosen][:, None], axis=0)
        distance += 2 * differing.astype(distance.dtype)
        return xp.minimum(nearest, distance), chosen

    nearest = 1000 - xp.sum(columns**2, axis=0)
    if xp is jnp:
        return jax.lax.scan(take_next, nearest, length=length)[1]
    order = np.empty(length, np.int32)
    for turn in range(length):
        nearest, order[turn] = take_next(nearest, None)
    return order


def size_class(designs: int) -> int:
    """The size that this many designs are padded to: a power of two."""
    return max(1 << (designs - 1).bit_length(), SMALLEST_SIZE_CLASS)


def padded_rows(array: Any, size: int, mode: Any = "constant") -> Any:
    """With `size` rows: the further ones are zeros, or in the mode "edge" copies of the last."""
    return np.pad(array, [(0, size - len(array)), *[(0, 0)] * (np.ndim(array) - 1)], mode)


def padded(grid: Grid | Space) -> Grid | Space:
    """The designs by rank, in a form that is the same for any number, order and spacing of them."""
    size = size_class(grid.size)
    ranks = np.arange(size, dtype=np.int32)
    present: Any = ranks < grid.size
    positions = padded_rows(grid.positions, size, "edge")
    order: Any = np.append(grid.spread_order, ranks[grid.size :])
    plain = positions if isinstance(grid, Space) else positions[:, None]
    logs = grid.log_scale or (plain, np.ones_like(plain))
    columns = (padded_rows(column, size, "edge") for column in logs[:2])
    scale = LogScale(*columns, differs=np.bool_(grid.log_scale is not None))  # type: ignore[arg-type, misc]
    if isinstance(grid, Space):
        categories = padded_rows(grid.categories, size, "edge")
        order = order[:SPREAD_DESIGNS]
        return Space(positions, categories, grid.half_width, order, grid.levels, scale, present)
    spacing = padded_rows(grid.spacing, size - 1)
    return Grid(
        positions, spacing, grid.half_width, None, None, False, grid.ordered, scale, present, order
    )
