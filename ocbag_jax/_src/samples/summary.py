"""Summaries of replications, merged pairwise (Chan, Golub and LeVeque, 1979), and plans for more.

The same code serves JAX arrays on a device and float64 NumPy arrays on the host.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import AnyArray, namespace, only_where, pytree, ratio, static
from ocbag_jax._src.compiler.fusion import total

SINGLES = 64  # the replications that `Numbered` keeps one by one
BLOCKS = 144
# The repeated runs, over all designs, that must agree exactly before an output counts as known.
_AGREEING = 12
_AGREEING_FLAGS = 240


@pytree
class Plan:
    """Make `counts[j]` replications at design `index[j]`.

    The number of slots is fixed, so that it compiles. A count may be 0, and an index may repeat.
    """

    index: Int[Array, " slots"]
    counts: Int[Array, " slots"]

    @staticmethod
    def over_all(counts: Int[Array, " k"]) -> "Plan":
        """One slot for each design, which is faster to simulate than the same plan by index."""
        return PlanOverAll(jnp.arange(len(counts), dtype=jnp.int32), counts)

    @property
    def size(self) -> Int[Array, ""]:
        return total(self.counts)

    def by_design(self, num_designs: int) -> Int[Array, " k"]:
        """The replications at each design."""
        counts = jnp.asarray(self.counts).astype(jnp.int32)
        if isinstance(self, PlanOverAll) and len(counts) == num_designs:
            return counts
        return jnp.zeros(num_designs, jnp.int32).at[self.index].add(counts)


@pytree
class PlanOverAll(Plan):
    """Slot j is design j, so the replications need no sorting into designs."""


@pytree
class Tails:
    """Sums of cubes and fourth powers about the mean, over the matching power of the scatter.

    In this form they have no unit and cannot overflow. `peak` is near 1 when a single
    replication made the scatter, and near 3/n for n Gaussian ones.
    """

    skew: Float[Array, "*n"]
    peak: Float[Array, "*n"]


def _block_starts() -> np.ndarray:
    starts = list(range(SINGLES + 1))
    while len(starts) < BLOCKS:
        starts.append(starts[-1] + starts[-1] // 8)
    return np.array(starts, np.int32)


BLOCK_STARTS = _block_starts()


def block_of(number: AnyArray) -> AnyArray:
    if namespace(number) is np:
        return np.searchsorted(BLOCK_STARTS, number, side="right") - 1
    return jnp.searchsorted(BLOCK_STARTS, number, side="right", method="compare_all") - 1


@pytree
class Numbered:
    """Each design's values, summed in blocks of consecutive replication numbers.

    The first 64 replications have a block each, and each later block is an eighth of all before
    it. So the size is fixed, and a design that falls behind can catch up with the others.
    """

    sums: Float[Array, "k blocks"]
    counts: Int[Array, "k blocks"]
    latest: Float[Array, " k"]  # the value with the highest number
    slope_sums: Float[Array, "k partials blocks"]
    slope_counts: Int[Array, "k partials blocks"]
    whole: bool = static(default=True)  # False if its table has further runs, with no number

    @staticmethod
    def empty(size: int, like: AnyArray, partials: int = 0) -> "Numbered":
        xp = namespace(like)
        sums, counts = (xp.zeros((size, 1 + partials, BLOCKS), t) for t in (like.dtype, np.int32))
        return Numbered(sums[:, 0], counts[:, 0], sums[:, 0, 0], sums[:, 1:], counts[:, 1:])

    @staticmethod
    def of(
        size: int, index: np.ndarray, numbers: np.ndarray, values: np.ndarray, slopes: np.ndarray
    ) -> "Numbered":
        """The sums, on the host, of replications whose numbers ascend within each design.

        `slopes` has a column for each partial derivative, with NaN where one is missing.
        """
        empty = Numbered.empty(size, values, slopes.shape[1])
        sums, counts, latest, slope_sums, slope_counts = map(np.array, jax.tree.leaves(empty))
        blocks = block_of(numbers)
        np.add.at(sums, (index, blocks), values)
        np.add.at(counts, (index, blocks), 1)
        np.add.at(slope_sums.swapaxes(1, 2), (index, blocks), np.nan_to_num(slopes))
        np.add.at(slope_counts.swapaxes(1, 2), (index, blocks), ~np.isnan(slopes))
        latest[index] = values
        return Numbered(sums, counts, latest, slope_sums, slope_counts)  # type: ignore[arg-type]

    def merge(self, later: "Numbered | None") -> "Numbered":
        if later is None:
            return self
        xp = namespace(self.sums, later.sums)
        partials = self.slope_sums.shape[1]
        return Numbered(
            self.sums + later.sums,
            self.counts + later.counts,
            xp.where(xp.any(later.counts > 0, axis=-1), later.latest, self.latest),
            self.slope_sums + later.slope_sums[:, :partials],
            self.slope_counts + later.slope_counts[:, :partials],
        )

    def rescaled(
        self, origin: AnyArray | float, scale: AnyArray | float, slope_scale: AnyArray | float
    ) -> "Numbered":
        """As `Summary.rescaled`. `slope_scale` is one number, or has shape (k, partials)."""

        def by_block(factor: Any) -> Any:
            return factor[..., None] if np.ndim(factor) else factor

        sums = self.sums - by_block(origin) * self.counts.astype(self.sums.dtype)
        return dataclasses.replace(
            self,
            sums=sums * by_block(scale),
            latest=(self.latest - origin) * scale,
            slope_sums=self.slope_sums * by_block(slope_scale),
        )

    def values_only(self) -> "Numbered":
        sums = self.slope_sums[..., :0, :]
        counts = self.slope_counts[..., :0, :]
        return dataclasses.replace(self, slope_sums=sums, slope_counts=counts)


@pytree
class Summary:
    """What a set of replications showed. Scatter is the sum of squares about the mean.

    Each field has one entry for each design, or for each slot of a batch. With several variables
    the four fields of the gradient have a further axis, for the partial derivatives. Means are 0
    where the count is 0. Counts are integers, except in a relaxed rollout.
    """

    count: Int[Array, "*n"]
    value_mean: Float[Array, "*n"]
    value_scatter: Float[Array, "*n"]
    gradient_count: Int[Array, "..."]  # at most `count`: a replication may lack its gradient
    gradient_mean: Float[Array, "..."]
    gradient_scatter: Float[Array, "..."]
    cross_scatter: Float[Array, "..."]
    tails: Tails | None = None  # None where the noise is Gaussian by construction
    outputs: tuple["Summary", ...] = ()  # of the simulator's other outputs, the required ones first
    numbered: Numbered | None = None  # kept for common random numbers, and for KN
    # The designs whose means are exact, since the output has no noise. Merging forgets it.
    known: Bool[Array, "*n"] | None = None

    @staticmethod
    def empty(
        size: int, xp: ModuleType = jnp, gradient_shape: tuple[int, ...] = (), outputs: int = 0
    ) -> "Summary":
        none = xp.zeros(size, np.int32)
        zero = xp.zeros(size, float)
        shape = size, *gradient_shape
        flat = xp.zeros(shape, float)
        gradients = xp.zeros(shape, np.int32), flat, flat, flat
        others = tuple(Summary.empty(size, xp) for _ in range(outputs))
        return Summary(none, zero, zero, *gradients, Tails(zero, zero), others)

    @staticmethod
    def singles(
        values: Array,
        gradients: Array,
        has_gradient: Bool[ArrayLike, "..."],
        outputs: Sequence[Array] = (),
    ) -> "Summary":
        """One entry for each replication."""
        xp = namespace(values)
        zero = xp.zeros_like(values)
        one = xp.ones(values.shape, np.int32)
        paired = xp.where(has_gradient, xp.ones(gradients.shape, np.int32), 0)
        slopes = xp.where(has_gradient, gradients, 0)
        still = xp.zeros_like(gradients)
        others = tuple(Summary.singles(output, output, False) for output in outputs)
        return Summary(one, values, zero, paired, slopes, still, still, Tails(zero, zero), others)

    def merge(self, other: "Summary") -> "Summary":
        """Both sets of replications together, entry by entry. It keeps what `self` keeps."""
        value_step = other.value_mean - self.value_mean
        gradient_step = other.gradient_mean - self.gradient_mean
        share, weight = merge_weights(self.count, other.count, value_step)
        paired_share, paired_weight = merge_weights(
            self.gradient_count, other.gradient_count, value_step
        )
        scatter = self.value_scatter + other.value_scatter + weight * value_step * value_step
        slope_scatter = self.gradient_scatter + other.gradient_scatter
        cross = self.cross_scatter + other.cross_scatter
        tails = None
        if self.tails is not None:
            ours = self._tail_terms(-share * value_step, scatter)
            theirs = other._tail_terms((1 - share) * value_step, scatter)
            tails = Tails(ours.skew + theirs.skew, ours.peak + theirs.peak)
        return Summary(
            self.count + other.count,
            self.value_mean + share * value_step,
            scatter,
            self.gradient_count + other.gradient_count,
            self.gradient_mean + paired_share * gradient_step,
            slope_scatter + paired_weight * gradient_step * gradient_step,
            # Where some gradients are missing this leans toward no correlation, the safe side.
            cross + paired_weight * self.per_partial(value_step) * gradient_step,
            tails,
            tuple(kept.merge(other.outputs[n]) for n, kept in enumerate(self.outputs)),
            self.numbered and self.numbered.merge(other.numbered),
        )

    def grouped(self, group: Int[AnyArray, " n"], size: int) -> "Summary":
        """Merge the entries that share a `group`, into `size` entries."""
        groups = _Groups(group, size, on_host=isinstance(self.value_mean, np.ndarray))
        count, mean, step, weight = groups.centre(self.count, self.value_mean)
        paired, slope, slope_step, pairs = groups.centre(self.gradient_count, self.gradient_mean)
        scatter = groups.sum(self.value_scatter + weight * step * step)
        terms = self._tail_terms(step, scatter[group])
        return Summary(
            count,
            mean,
            scatter,
            paired,
            slope,
            groups.sum(self.gradient_scatter + pairs * slope_step * slope_step),
            groups.sum(self.cross_scatter + pairs * self.per_partial(step) * slope_step),
            Tails(groups.sum(terms.skew), groups.sum(terms.peak)),
            tuple(output.grouped(group, size) for output in self.outputs),
        )

    def rescaled(
        self, origin: ArrayLike, value_scale: ArrayLike, gradient_scale: ArrayLike
    ) -> "Summary":
        """The summary of `(value - origin) * value_scale` and `gradient * gradient_scale`."""
        xp = namespace(self.value_mean)
        by_partial = self.per_partial(value_scale) if np.ndim(value_scale) else value_scale  # type: ignore[arg-type]
        if np.ndim(gradient_scale):  # one for each partial derivative that is kept
            kept = xp.asarray(gradient_scale)[..., : self.gradient_mean.shape[-1]]
            gradient_scale = xp.broadcast_to(kept, self.gradient_mean.shape)
        return dataclasses.replace(
            self,
            value_mean=xp.where(self.count > 0, (self.value_mean - origin) * value_scale, 0),
            value_scatter=self.value_scatter * value_scale * value_scale,
            gradient_mean=self.gradient_mean * gradient_scale,
            gradient_scatter=self.gradient_scatter * gradient_scale * gradient_scale,
            cross_scatter=self.cross_scatter * by_partial * gradient_scale,
            tails=self.tails and Tails(self.tails.skew * xp.sign(value_scale), self.tails.peak),
            numbered=self.numbered and self.numbered.rescaled(origin, value_scale, gradient_scale),  # type: ignore[arg-type]
        )

    def with_offsets(self, offsets: Sequence[Any]) -> "Summary":
        """With a number added to the values of each other output."""
        pairs = zip(self.outputs, offsets, strict=False)
        outputs = tuple(output.rescaled(-offset, 1, 1) for output, offset in pairs)
        return dataclasses.replace(self, outputs=outputs)

    def keeping_gradients(self, keep: Bool[ArrayLike, "..."]) -> "Summary":
        """The summary with the gradients left out wherever `keep` is False."""
        xp = namespace(self.value_mean)
        return self._map_gradients(lambda field: xp.where(keep, field, 0))

    def values_only(self) -> "Summary":
        """Without gradients. Partial derivatives lose their columns, so that they cost nothing."""
        if not self.has_partials:
            return self.keeping_gradients(False)
        bare = self._map_gradients(lambda field: field[..., :0])
        return dataclasses.replace(bare, numbered=self.numbered and self.numbered.values_only())

    def shaped_like(self, table: "Summary") -> "Summary":
        """With the table's columns of partial derivatives, where one of the two has none."""
        wanted = table.gradient_mean.shape[1:]
        given = self.gradient_mean.shape[1:]
        if wanted == given:
            return self
        if given == (1,) and not wanted:
            return self._map_gradients(lambda field: field[:, 0])
        if math.prod(given) and given and math.prod(wanted):
            raise ValueError(
                f"a gradient must have shape {wanted}, one number for each numeric variable that "
                f"varies, not {given}"
            )
        xp = namespace(self.value_mean)
        blank = self._map_gradients(lambda field: xp.zeros((len(self.count), *wanted), field.dtype))
        kept = self.numbered if math.prod(wanted) else self.numbered and self.numbered.values_only()
        return dataclasses.replace(blank, numbered=kept)

    def with_partials(self) -> "Summary":
        """The gradient of one variable, as a column of partial derivatives."""
        return self if self.has_partials else self._map_gradients(lambda field: field[..., None])

    def without_tails(self) -> "Summary":
        outputs = tuple(output.without_tails() for output in self.outputs)
        return dataclasses.replace(self, tails=None, outputs=outputs)

    @property
    def seen(self) -> Bool[Array, "*n"]:
        """Where there are runs. In a relaxed rollout, less than half a run is none."""
        return 2 * self.count >= 1

    def with_known(self, values: AnyArray, is_flag: Bool[ArrayLike, ""] | bool) -> "Summary":
        """With the designs that have runs marked as `known`, if the runs show no noise.

        Zeros and ones (in `values`, the caller's means) may be an event that has yet to occur. They
        are taken as exact only after far more runs, and if they serve as a flag: as one of several
        objectives, or under a bound of 0 or 1.
        """
        xp = namespace(self.value_mean)
        seen = self.count > 0
        dof = degrees_of_freedom(self.count)
        # One design that never varies says little of the others, however often it is run.
        agreement = xp.sum(xp.minimum(dof, 4 * xp.minimum(xp.sum(dof > 0), 100) ** 2))
        is_binary = xp.all(~seen | (values == 0) | (values == 1))
        shown = (agreement >= _AGREEING) & (~is_binary | is_flag & (xp.sum(dof) >= _AGREEING_FLAGS))
        return dataclasses.replace(self, known=seen & shown & xp.all(self.value_scatter == 0))

    def only_seen(self) -> "Summary":
        """The summary without entries of under half a run, whose means are all noise."""
        if jnp.issubdtype(self.count.dtype, jnp.integer):
            return self
        return only_where(self.seen, self)

    @property
    def has_partials(self) -> bool:
        return np.ndim(self.gradient_mean) > np.ndim(self.value_mean)

    def per_partial(self, by_entry: Array) -> Array:
        """`by_entry`, shaped to combine with the fields of the gradient."""
        return by_entry[..., None] if self.has_partials else by_entry

    def checksum(self) -> Float[Array, "*n"]:
        """A number for each entry that is finite only if its replications were."""
        gradients = self.gradient_mean + self.gradient_scatter
        own = self.value_mean + self.value_scatter
        own = own + (gradients.sum(axis=-1) if self.has_partials else gradients)
        return sum((output.checksum() for output in self.outputs), own)

    def _map_gradients(self, function: Callable[[Array], Array]) -> "Summary":
        names = "gradient_count", "gradient_mean", "gradient_scatter", "cross_scatter"
        mapped: dict[str, Any] = {name: function(getattr(self, name)) for name in names}
        return dataclasses.replace(self, **mapped)

    def _tail_terms(self, step: Array, whole: Array) -> Tails:
        """This set's terms in the tails of a larger one (Pébay, 2008).

        `step` is its mean less that of the larger set, and `whole` is the scatter of that set.
        """
        xp = namespace(step)
        tails = self.tails
        if tails is None:  # what Gaussian replications give on average
            runs = self.count.astype(step.dtype)
            tails = Tails(0 * runs, 3 * degrees_of_freedom(runs) / xp.maximum(runs * (runs + 1), 1))
        size = xp.sqrt(xp.where(whole > 0, whole, 1))
        root = xp.sqrt(xp.where(self.value_scatter > 0, self.value_scatter, 1)) / size
        share = xp.where(self.value_scatter > 0, root * root, 0)
        shift = xp.where((self.count > 0) & (whole > 0), step, 0) / size
        cubes = tails.skew * share * root
        weight = self.count.astype(step.dtype) * shift * shift
        return Tails(
            cubes + shift * (3 * share + weight),
            tails.peak * share * share + shift * (4 * cubes + shift * (6 * share + weight)),
        )


@pytree
class Batch:
    """Replications to `tell`, summarised by slot. A design may fill several slots."""

    index: Int[Array, " slots"]
    summary: Summary

    @staticmethod
    def of(index: ArrayLike, values: ArrayLike, gradients: ArrayLike | None = None) -> "Batch":
        """Raw replications: the design's index, the value and the gradient of each.

        With several variables, `gradients` has a column for each numeric variable that varies.
        """
        for name, column in {"index": index, "values": values, "gradients": gradients}.items():
            checks.refuse_masked(name, column)
        index = jnp.atleast_1d(jnp.asarray(index))
        values = jnp.atleast_1d(jnp.asarray(values, float))
        slopes = values if gradients is None else jnp.atleast_1d(jnp.asarray(gradients, float))
        if not jnp.issubdtype(index.dtype, jnp.integer):
            raise TypeError("index must hold integers: positions in the designs, from 0")
        rows = slopes.shape[:1] if slopes.ndim == 2 else slopes.shape
        if not (index.shape == values.shape == rows == (index.size,) and index.size):
            raise ValueError(
                "index, values and gradients must be flat, not empty and equally long, but have "
                f"shapes {index.shape}, {values.shape} and {slopes.shape}"
            )
        index = index.astype(jnp.int32)
        return Batch(index, Summary.singles(values, slopes, gradients is not None))


def degrees_of_freedom(count: Array) -> Array:
    return namespace(count).maximum(count - 1, 0)


def merge_weights(count: Array, added: Array, like: Array) -> tuple[Array, Array]:
    """The added runs' share of the whole, and the weight of the means' gap in its scatter."""
    share = ratio(added.astype(like.dtype), count + added)
    return share, share * count.astype(like.dtype)


class _Groups(NamedTuple):
    """Sums and means within groups, along the first axis."""

    group: AnyArray
    size: int
    on_host: bool

    def sum(self, terms: Array) -> Array:
        if not self.on_host:
            return jax.ops.segment_sum(terms, self.group, self.size)
        sums = np.zeros((self.size, *terms.shape[1:]), terms.dtype)
        np.add.at(sums, self.group, terms)
        return cast(Array, sums)

    def centre(self, count: Array, mean: Array) -> tuple[Array, Array, Array, Array]:
        """Each group's count and mean, and each entry's step from that mean and weight."""
        xp = namespace(mean)
        weight = count.astype(mean.dtype)
        group_count = self.sum(count)
        # Averaging about a member keeps the scatter of identical replications at exactly 0.
        member = xp.where(group_count > 0, self._largest(xp.where(count > 0, mean, -np.inf)), 0)
        group_mean = member + ratio(self.sum(weight * (mean - member[self.group])), group_count)
        return group_count, group_mean, mean - group_mean[self.group], weight

    def _largest(self, terms: Array) -> Array:
        if not self.on_host:
            return jax.ops.segment_max(jax.lax.stop_gradient(terms), self.group, self.size)
        largest = np.full((self.size, *terms.shape[1:]), -np.inf)
        np.maximum.at(largest, self.group, terms)
        return cast(Array, largest)
