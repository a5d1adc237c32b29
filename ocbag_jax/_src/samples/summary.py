"""Means and scatter of replications, merged pairwise (Chan, Golub and LeVeque, 1979).

The same code serves JAX arrays on a device and float64 NumPy arrays on the host.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import namespace, ratio
from ocbag_jax._src.base.pytree import pytree
from ocbag_jax._src.samples.tails import Tails


@pytree
class Summary:
    """What a set of replications showed. Scatter is the sum of squares about the mean.

    Each field has one entry for each design, or for each slot of a batch. Means are 0 where the
    count is 0. Counts are integers, except in a relaxed rollout.
    """

    count: Int[Array, "*n"]
    value_mean: Float[Array, "*n"]
    value_scatter: Float[Array, "*n"]
    gradient_count: Int[Array, "*n"]  # at most `count`: a replication may lack its gradient
    gradient_mean: Float[Array, "*n"]
    gradient_scatter: Float[Array, "*n"]
    cross_scatter: Float[Array, "*n"]
    tails: Tails | None = None  # None where the noise is Gaussian by construction

    @staticmethod
    def empty(size: int, xp: Any = jnp) -> "Summary":
        none, zero = xp.zeros(size, np.int32), xp.zeros(size, float)
        return Summary(none, zero, zero, none, zero, zero, zero, Tails(zero, zero))

    @staticmethod
    def singles(values: Any, gradients: Any, has_gradient: Any) -> "Summary":
        """One entry for each replication."""
        xp = values.__array_namespace__()
        zero, one = xp.zeros_like(values), xp.ones(values.shape, np.int32)
        paired = xp.where(has_gradient, one, 0)
        slopes = xp.where(has_gradient, gradients, 0)
        return Summary(one, values, zero, paired, slopes, zero, zero, Tails(zero, zero))

    def merge(self, other: "Summary") -> "Summary":
        """Both sets of replications together, entry by entry."""
        value_step = other.value_mean - self.value_mean
        gradient_step = other.gradient_mean - self.gradient_mean
        share, weight = _merge_weights(self.count, other.count, value_step)
        paired_share, paired_weight = _merge_weights(
            self.gradient_count, other.gradient_count, value_step
        )
        scatter = self.value_scatter + other.value_scatter + weight * value_step * value_step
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
            self.gradient_scatter
            + other.gradient_scatter
            + paired_weight * gradient_step * gradient_step,
            # Where some gradients are missing this leans toward no correlation, the safe side.
            self.cross_scatter + other.cross_scatter + paired_weight * value_step * gradient_step,
            tails,
        )

    def grouped(self, group: Any, size: int) -> "Summary":
        """Merge the entries that share a `group`, into `size` entries."""
        add = _GroupedOps(group, size, on_host=isinstance(self.value_mean, np.ndarray))
        count, mean, step, weight = add.centre(self.count, self.value_mean)
        paired, slope, slope_step, paired_weight = add.centre(
            self.gradient_count, self.gradient_mean
        )
        scatter = add(self.value_scatter + weight * step * step)
        terms = self._tail_terms(step, scatter[group])
        return Summary(
            count,
            mean,
            scatter,
            paired,
            slope,
            add(self.gradient_scatter + paired_weight * slope_step * slope_step),
            add(self.cross_scatter + paired_weight * step * slope_step),
            Tails(add(terms.skew), add(terms.peak)),
        )

    def rescaled(self, origin: Any, value_scale: Any, gradient_scale: Any) -> "Summary":
        """The summary of `(value - origin) * value_scale` and `gradient * gradient_scale`."""
        xp = self.value_mean.__array_namespace__()
        return Summary(
            self.count,
            xp.where(self.count > 0, (self.value_mean - origin) * value_scale, 0),
            self.value_scatter * value_scale * value_scale,
            self.gradient_count,
            self.gradient_mean * gradient_scale,
            self.gradient_scatter * gradient_scale * gradient_scale,
            self.cross_scatter * value_scale * gradient_scale,
            self.tails and Tails(self.tails.skew * xp.sign(value_scale), self.tails.peak),
        )

    def keeping_gradients(self, keep: Any) -> "Summary":
        """The summary with the gradients left out wherever `keep` is False."""
        xp = namespace(self.value_mean)
        names = "gradient_count", "gradient_mean", "gradient_scatter", "cross_scatter"
        kept = {name: xp.where(keep, getattr(self, name), 0) for name in names}
        return dataclasses.replace(self, **kept)

    def values_only(self) -> "Summary":
        return self.keeping_gradients(False)

    def without_tails(self) -> "Summary":
        return dataclasses.replace(self, tails=None)

    def checksum(self) -> Any:
        """A number for each entry that is finite only if its replications were."""
        return self.value_mean + self.value_scatter + self.gradient_mean + self.gradient_scatter

    def _tail_terms(self, step: Any, whole: Any) -> Tails:
        tails = self.tails or Tails.gaussian(self.count.astype(step.dtype))
        return tails.as_part(self.count, self.value_scatter, step, whole)


@pytree
class Batch:
    """Replications to `tell`, summarised by slot. A design may fill several slots."""

    index: Int[Array, " slots"]
    summary: Summary

    @staticmethod
    def of(index: ArrayLike, values: ArrayLike, gradients: ArrayLike | None = None) -> "Batch":
        """Raw replications: the design's index, the value and the gradient of each."""
        for name, column in {"index": index, "values": values, "gradients": gradients}.items():
            if checks.has_masked(column):
                raise ValueError(f"{name} has masked entries: leave those replications out")
        index, values = (
            jnp.atleast_1d(jnp.asarray(index)),
            jnp.atleast_1d(jnp.asarray(values, float)),
        )
        slopes = values if gradients is None else jnp.atleast_1d(jnp.asarray(gradients, float))
        if not jnp.issubdtype(index.dtype, jnp.integer):
            raise TypeError("index must hold integers: positions in the designs, from 0")
        if not (index.shape == values.shape == slopes.shape == (index.size,) and index.size):
            raise ValueError(
                "index, values and gradients must be flat, not empty and equally long, but have "
                f"shapes {index.shape}, {values.shape} and {slopes.shape}"
            )
        return Batch(
            index.astype(jnp.int32), Summary.singles(values, slopes, gradients is not None)
        )


def degrees_of_freedom(count: Any) -> Any:
    return count.__array_namespace__().maximum(count - 1, 0)


def _merge_weights(count: Any, added: Any, like: Any) -> tuple[Any, Any]:
    share = ratio(added.astype(like.dtype), count + added)
    return share, share * count.astype(like.dtype)


class _GroupedOps:
    """Sums and means within groups."""

    def __init__(self, group: Any, size: int, on_host: bool) -> None:
        self.group, self.size, self.on_host = group, size, on_host

    def __call__(self, terms: Any) -> Any:
        if self.on_host:
            return np.bincount(self.group, terms, self.size).astype(terms.dtype)
        return jax.ops.segment_sum(terms, self.group, self.size)

    def centre(self, count: Any, mean: Any) -> tuple[Any, Any, Any, Any]:
        """Each group's count and mean, and each entry's step from that mean and weight."""
        xp = mean.__array_namespace__()
        weight, group_count = count.astype(mean.dtype), self(count)
        # Averaging about a member keeps the scatter of identical replications at exactly 0.
        member = xp.where(group_count > 0, self._largest(xp.where(count > 0, mean, -np.inf)), 0)
        group_mean = member + ratio(self(weight * (mean - member[self.group])), group_count)
        return group_count, group_mean, mean - group_mean[self.group], weight

    def _largest(self, terms: Any) -> Any:
        if not self.on_host:
            return jax.ops.segment_max(jax.lax.stop_gradient(terms), self.group, self.size)
        largest = np.full(self.size, -np.inf)
        np.maximum.at(largest, self.group, terms)
        return largest
