"""What the drivers need from the thing that makes replications, and the truth that scores them."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ocbag_jax._src.base.arrays import AnyArray, namespace, only_where, take
from ocbag_jax._src.compiler.fusion import once
from ocbag_jax._src.problems.identity import Identity
from ocbag_jax._src.samples.summary import Numbered, Plan, Summary, block_of
from ocbag_jax._src.samples.variates import Stream

_VECTOR_WIDTH = 32  # replications simulated side by side in a single selection
Index = Int[Array, ""]
Count = Int[Array, ""]


class Simulator:
    """The interface of a problem's `simulator`. Each kind is a pytree."""

    # True when the noise is Gaussian and the gradients are right by construction.
    is_test_function: ClassVar[bool] = False
    output_names: tuple[str, ...] = ()  # of the other outputs in its summaries

    @property
    def calls_lapack(self) -> bool:
        """Whether its programs on a CPU call that library, which limits how they may be run."""
        return False

    @property
    def output_offsets(self) -> tuple[Float[ArrayLike, ""], ...]:
        """What is taken from each other output, to spare float32's digits."""
        return (0.0,) * len(self.output_names)

    def identity(self) -> Identity:
        """What a run log or a checkpoint knows this simulator by."""
        raise NotImplementedError

    def replicate(self, index: Index, stream: Stream, draw: Index, gradients: bool) -> Summary:
        """One replication at a design, whose noise depends on `stream` and `draw` alone."""
        raise TypeError("a Python simulator cannot run inside JAX: use select, or Selector")

    def draw(self, plan: Plan, stream: Stream, gradients: bool, vectorise: bool) -> Summary:
        """Summarise the replications of each slot of `plan`.

        With `vectorise`, several run side by side. That pays unless a `vmap` surrounds the call.
        """
        width = _VECTOR_WIDTH if vectorise else 1
        slots = len(plan.index)
        ends = jnp.cumsum(plan.counts)

        def add_chunk(done: Index, summary: Summary | None) -> Summary:
            numbers = done + jnp.arange(width, dtype=done.dtype)
            # Replications past the end get the slot past the end, and are dropped.
            slot = jnp.sum(numbers[:, None] >= ends[None, :], axis=1, dtype=jnp.int32)
            index = jnp.asarray(plan.index)[jnp.minimum(slot, slots - 1)]
            chunk = jax.vmap(lambda i, n: self.replicate(i, stream, n, gradients))(index, numbers)
            chunk = once(chunk)  # or two roundings of one value would look like noise
            if summary is None:
                return chunk.grouped(slot, slots)
            if vectorise:
                return summary.merge(chunk.grouped(slot, slots))
            return _added(summary, slot[0], chunk)

        return _repeat(add_chunk, ends[-1], width)

    def draw_pooled(self, plan: Plan, size: Count, stream: Stream, gradients: bool) -> Summary:
        """`draw` under `vmap`, for a caller that reads only the sum of the slots' scatters.

        `size` is the plan's. It comes apart, since it is often the same for every run.
        """
        return self.draw(plan, stream, gradients, vectorise=False)

    def draw_numbered(
        self, plan: Plan, first: Int[Array, " slots"], stream: Stream, gradients: bool, common: bool
    ) -> Summary:
        """`draw`, numbering each slot's replications from `first`, and keeping them by number.

        With `common`, replications of the same number have the same noise at every design.
        """
        slots = len(plan.index)
        ends = jnp.cumsum(plan.counts)

        def add_one(done: Index, summary: Summary | None) -> Summary:
            slot = jnp.minimum(jnp.sum(done >= ends, dtype=jnp.int32), slots - 1)
            number = (first + plan.counts - ends)[slot] + done
            index = plan.index[slot]
            single = self.replicate(index, stream.at(number), noise_draw(index, common), gradients)
            single = once(single)
            chunk = take(single, None)
            if summary is None or summary.numbered is None:
                numbered = Numbered.empty(slots, single.value_mean, single.gradient_mean.size)
                return dataclasses.replace(chunk.grouped(slot[None], slots), numbered=numbered)
            kept = summary.numbered
            block = block_of(number)
            numbered = Numbered(
                kept.sums.at[slot, block].add(single.value_mean),
                kept.counts.at[slot, block].add(1),
                kept.latest.at[slot].set(single.value_mean),
                kept.slope_sums.at[slot, :, block].add(jnp.ravel(single.gradient_mean)),
                kept.slope_counts.at[slot, :, block].add(jnp.ravel(single.gradient_count)),
            )
            summary = _added(dataclasses.replace(summary, numbered=None), slot, chunk)
            return dataclasses.replace(summary, numbered=numbered)

        return _repeat(add_one, ends[-1], 1)

    def padded(self, size: int) -> Self:
        """The same simulator, if it can be with arrays for `size` designs, to share a program."""
        return self

    def instance(self, key: PRNGKeyArray) -> tuple[Self, Float[Array, " k"]] | None:
        """For a random problem, the simulator that one selection faces and its regrets."""
        return None


def noise_draw(index: Index, common: bool) -> Index:
    """The `draw` of a numbered replication: its design's own, or one that all designs share."""
    return jnp.zeros_like(index) if common else index + 1


def _added(summary: Summary, slot: Index, single: Summary) -> Summary:
    """With one more replication in a slot. Among few slots, masking is cheaper than indexing."""
    slots = len(summary.count)
    if slots > 64:
        merged = take(summary, slot[None]).merge(single)
        return jax.tree.map(lambda whole, new: whole.at[slot].set(new[0]), summary, merged)
    here = jnp.arange(slots, dtype=slot.dtype) == slot
    return summary.merge(only_where(here, single))


def _repeat(add: Callable[[Index, Summary | None], Summary], total: Index, stride: int) -> Summary:
    """Call `add(done, summary)` until `total` are done. `add(0, None)` shows the summary's form."""
    zero = jnp.zeros((), jnp.int32)
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: add(zero, None)))
    return jax.lax.while_loop(
        lambda carry: carry[0] < total,
        lambda carry: (carry[0] + stride, add(*carry)),
        (zero, empty),
    )[1]


def check_function(name: str, function: object) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {function!r:.80}; it comes before designs")


def regrets_of(means: AnyArray, maximize: bool, feasible: AnyArray | None = None) -> AnyArray:
    """Each design's distance from the best feasible mean. Means that differ by rounding alone tie.

    An infeasible design counts as worse than the best by the whole range of the means.
    """
    xp = namespace(means, feasible)
    losses = -means if maximize else means
    feasible = xp.ones(len(means), bool) if feasible is None else feasible
    lowest = xp.min(xp.where(feasible | ~xp.any(feasible), losses, xp.inf))
    regrets = losses - lowest
    best = xp.abs(lowest)
    # The other means show the size of the terms that were rounded, unless they are penalties.
    size = best + xp.minimum(xp.median(xp.abs(regrets)), 1 + 1000 * best)
    regrets = xp.where(regrets <= 4 * xp.finfo(means.dtype).eps * size, 0, regrets)
    extent = xp.ptp(losses)
    return xp.where(feasible, regrets, xp.where(extent > 0, extent, 1))


def drawn_regrets(losses: Float[Array, " k"]) -> Float[Array, " k"]:
    """Each design's distance from the best, in one instance of a random problem."""
    # A fused multiply-add can leave a residue in the best mean less itself.
    is_best = jnp.arange(len(losses)) == jnp.argmin(losses)
    return jnp.where(is_best, 0, jnp.maximum(losses - jnp.min(losses), 0))


def smallest_gap(regrets: AnyArray) -> float:
    """Between the best mean and the next; infinite when all tie."""
    return float(np.min(regrets[regrets > 0], initial=np.inf))
