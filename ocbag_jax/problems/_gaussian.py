"""Known means plus Gaussian noise. A batch's mean and scatter are drawn directly."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ocbag_jax import _checks
from ocbag_jax._errors import SimulationError
from ocbag_jax._fusion import each, total
from ocbag_jax._pytree import pytree
from ocbag_jax.problems._evaluation import means_and_slopes
from ocbag_jax.problems._naming import Identity, digest
from ocbag_jax.problems._problem import Problem, check_function, regrets_of, smallest_gap
from ocbag_jax.statistics import variates
from ocbag_jax.statistics.plan import Plan
from ocbag_jax.statistics.summary import Batch, Summary, degrees_of_freedom, ratio
from ocbag_jax.statistics.variates import Stream

_DRAWS_IN_A_SLOT = 8


@pytree
class GaussianProblem(Problem):
    value_sd: Float[ArrayLike, "*k"]
    gradient_sd: Float[ArrayLike, "*k"]
    correlation: Float[ArrayLike, "*k"] | None

    def _truth(self, index: Int[Array, "*n"]) -> tuple[Array, Array]:
        """The mean, less `offset`, and its derivative."""
        raise NotImplementedError

    def _draw(self, plan: Plan, stream: Stream, gradients: bool, alone: bool) -> Batch:
        return self._draw_slots(plan, functools.partial(_standard_summary, stream), gradients)

    def _draw_for_pooling(self, plan: Plan, stream: Stream, gradients: bool) -> Batch:
        if self.correlation is not None or np.ndim(self.value_sd) or np.ndim(self.gradient_sd):
            return super()._draw_for_pooling(plan, stream, gradients)
        # With one noise level the slots' scatters sum to one chi-square, so draw that alone.
        dof = total(each(degrees_of_freedom, plan.counts))
        whole = _standard_summary(stream, np.uint32(len(plan.index)), dof + 1)

        def noise(slot: Array, count: Array) -> Summary:
            share = ratio(degrees_of_freedom(count).astype(whole.value_scatter.dtype), dof)
            return dataclasses.replace(
                _standard_summary(stream, slot, count),
                value_scatter=share * whole.value_scatter,
                gradient_scatter=share * whole.gradient_scatter,
                cross_scatter=share * whole.cross_scatter,
            )

        return self._draw_slots(plan, noise, gradients)

    def _draw_slots(self, plan: Plan, noise: Callable[..., Summary], gradients: bool) -> Batch:
        def draw_slot(slot: Array, index: Array, count: Array) -> Summary:
            summary = self._observe(index, noise(slot, count))
            return summary if gradients else summary.values_only()

        slots = np.arange(len(plan.index), dtype=np.uint32)
        return Batch(plan.index, each(draw_slot, slots, plan.index, plan.counts))

    def _observe(self, index: Array, noise: Summary) -> Summary:
        """Replications at `index`, from the summary of two independent standard noises."""

        def here(parameter: Any) -> Array:
            parameter = jnp.asarray(parameter, float)
            return parameter[index] if parameter.ndim else parameter

        other, other_scatter, cross = (
            noise.gradient_mean,
            noise.gradient_scatter,
            noise.cross_scatter,
        )
        if self.correlation is not None:
            shared = here(self.correlation)
            own = jnp.sqrt(1 - shared**2)
            other = shared * noise.value_mean + own * other
            mixed = shared**2 * noise.value_scatter + 2 * shared * own * cross
            other_scatter = jnp.maximum(mixed + own**2 * other_scatter, 0)
            cross = shared * noise.value_scatter + own * cross
        (mean, slope), sd, gradient_sd = (
            self._truth(index),
            here(self.value_sd),
            here(self.gradient_sd),
        )
        return Summary(
            noise.count,
            mean + sd * noise.value_mean,
            sd * sd * noise.value_scatter,
            noise.count,
            slope + gradient_sd * other,
            gradient_sd * gradient_sd * other_scatter,
            sd * gradient_sd * cross,
        )

    def _noise_name(self) -> str:
        correlation = 0 if self.correlation is None else self.correlation
        return f"noise {digest(self.value_sd, self.gradient_sd, correlation)}"


def _standard_summary(stream: Stream, slot: Any, count: Array) -> Summary:
    """The summary of `count` pairs of independent standard normals.

    The two means, the two scatters and the sample correlation are mutually independent, so the
    compiler drops the draws of whichever a policy does not read.
    """

    def bits(draw: int) -> tuple[Array, Array]:
        return stream.bits(slot * _DRAWS_IN_A_SLOT + draw)

    def chi_square(draw: int, dof: Array) -> Array:
        return variates.chi_square((*bits(draw), *bits(draw + 1)), dof)

    first, second = map(variates.normal, bits(0))
    stderr = jax.lax.rsqrt(jnp.maximum(count, 1).astype(first.dtype))
    scatter, other_scatter = chi_square(1, count - 1), chi_square(3, count - 1)
    along = variates.normal(bits(5)[0])
    correlation = along * jax.lax.rsqrt(along * along + chi_square(6, count - 2))
    cross = correlation * jnp.sqrt(scatter * other_scatter)
    return Summary(count, stderr * first, scatter, count, stderr * second, other_scatter, cross)


@pytree
class TabulatedProblem(GaussianProblem):
    means: Float[ArrayLike, " k"]
    slopes: Float[ArrayLike, " k"]

    def _truth(self, index: Int[Array, "*n"]) -> tuple[Array, Array]:
        return jnp.asarray(self.means, float)[index], jnp.asarray(self.slopes, float)[index]

    def _identity(self) -> Identity:
        curve = digest(self.offset, self.means, self.slopes)
        return Identity(f"function {curve}, {self._noise_name()}")


def tabulate(
    mean: Callable[[Array], Array],
    shared: dict[str, Any],
    value_sd: Any,
    gradient_sd: Any,
    correlation: Any,
) -> Problem:
    check_function("mean", mean)
    designs, has_gradients = shared["designs"], gradient_sd is not None
    noise = {
        "value_sd": _checks.non_negative("value_sd", value_sd),
        "gradient_sd": _checks.non_negative("gradient_sd", gradient_sd if has_gradients else 0),
        "correlation": None if correlation is None else _checks.finite("correlation", correlation),
    }
    for name, level in noise.items():
        if level is not None and level.shape not in ((), designs.shape):
            raise ValueError(
                f"{name} must be one number or {len(designs)}, not of shape {level.shape}"
            )
    known = correlation is not None and not _checks.is_traced(correlation)
    if known and np.abs(noise["correlation"]).max() > 1:
        raise ValueError(f"correlation must lie between -1 and 1, not {correlation}")

    means, slopes = means_and_slopes(mean, designs, has_gradients)
    shared = shared | {"regrets": regrets_of(means, shared["maximize"])}
    if not _checks.is_traced(means):
        for what, numbers in (("mean", means), ("the gradient of mean", slopes)):
            for index in np.flatnonzero(~np.isfinite(numbers))[:1]:
                raise SimulationError(
                    f"{what} is {numbers[index]} at design {designs[index]:g} (index {index})"
                )
        shared["offset"] = _offset(means, shared["regrets"])
        means = means - shared["offset"]
    return TabulatedProblem(
        **shared, **noise, has_gradients=has_gradients, means=means, slopes=slopes
    )


def _offset(means: np.ndarray, regrets: np.ndarray) -> np.ndarray:
    """0 unless float32 would blur the best means, and then a round number near them."""
    best, gap = means[np.argmin(regrets)], smallest_gap(regrets)
    step = 2.0 ** np.ceil(np.log2(2**13 * (gap if np.isfinite(gap) else 1)))
    return np.asarray(np.trunc(best / step) * step)
