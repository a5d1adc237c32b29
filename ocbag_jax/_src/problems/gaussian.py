"""Known means plus Gaussian noise. A batch's mean and scatter are drawn directly."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.base.errors import SimulationError
from ocbag_jax._src.base.pytree import pytree
from ocbag_jax._src.compiler.fusion import each, total
from ocbag_jax._src.problems.evaluation import means_and_slopes
from ocbag_jax._src.problems.identity import Identity, digest
from ocbag_jax._src.problems.regrets import regrets_of, smallest_gap
from ocbag_jax._src.problems.simulator import Simulator, check_function
from ocbag_jax._src.samples import variates
from ocbag_jax._src.samples.plan import Plan
from ocbag_jax._src.samples.summary import Summary, degrees_of_freedom
from ocbag_jax._src.samples.variates import Stream

_DRAWS_IN_A_SLOT = 8


@pytree
class GaussianSimulator(Simulator):
    is_test_function = True
    value_sd: Float[ArrayLike, "*k"]
    gradient_sd: Float[ArrayLike, "*k"]
    correlation: Float[ArrayLike, "*k"] | None

    def truth(self, index: Int[Array, "*n"]) -> tuple[Array, Array]:
        """The mean, less `offset`, and its derivative."""
        raise NotImplementedError

    def draw(self, plan: Plan, stream: Stream, gradients: bool, vectorise: bool) -> Summary:
        return self._draw_slots(plan, functools.partial(_standard_summary, stream), gradients)

    def draw_pooled(self, plan: Plan, stream: Stream, gradients: bool) -> Summary:
        if self.correlation is not None or np.ndim(self.value_sd) or np.ndim(self.gradient_sd):
            return super().draw_pooled(plan, stream, gradients)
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

    def _draw_slots(self, plan: Plan, noise: Callable[..., Summary], gradients: bool) -> Summary:
        def draw_slot(slot: Array, index: Array, count: Array) -> Summary:
            summary = self.observe(index, noise(slot, count))
            return summary if gradients else summary.values_only()

        slots = np.arange(len(plan.index), dtype=np.uint32)
        return each(draw_slot, slots, plan.index, plan.counts)

    def observe(self, index: Array, noise: Summary) -> Summary:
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
            self.truth(index),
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

    def noise_name(self) -> str:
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
class TabulatedFunction(GaussianSimulator):
    means: Float[ArrayLike, " k"]
    slopes: Float[ArrayLike, " k"]
    offset: Float[ArrayLike, ""]  # already taken from `means`

    def truth(self, index: Int[Array, "*n"]) -> tuple[Array, Array]:
        return jnp.asarray(self.means, float)[index], jnp.asarray(self.slopes, float)[index]

    def identity(self) -> Identity:
        curve = digest(self.offset, self.means, self.slopes)
        return Identity(f"function {curve}, {self.noise_name()}")


def tabulate(
    mean: Callable[[Array], Array],
    designs: Any,
    maximize: bool,
    value_sd: Any,
    gradient_sd: Any,
    correlation: Any,
) -> tuple[TabulatedFunction, Any, Any]:
    """Evaluate `mean` at the designs. Gives the simulator, its offset and the regrets."""
    check_function("mean", mean)
    has_gradients = gradient_sd is not None
    noise = {
        "value_sd": checks.non_negative("value_sd", value_sd),
        "gradient_sd": checks.non_negative("gradient_sd", gradient_sd if has_gradients else 0),
        "correlation": None if correlation is None else checks.finite("correlation", correlation),
    }
    for name, level in noise.items():
        if level is not None and level.shape not in ((), designs.shape):
            raise ValueError(
                f"{name} must be one number or {len(designs)}, not of shape {level.shape}"
            )
    known = correlation is not None and not checks.is_traced(correlation)
    if known and np.abs(noise["correlation"]).max() > 1:
        raise ValueError(f"correlation must lie between -1 and 1, not {correlation}")

    means, slopes = means_and_slopes(mean, designs, has_gradients)
    regrets, offset = regrets_of(means, maximize), np.zeros(())
    if not checks.is_traced(means):
        for what, numbers in (("mean", means), ("the gradient of mean", slopes)):
            for index in np.flatnonzero(~np.isfinite(numbers))[:1]:
                raise SimulationError(
                    f"{what} is {numbers[index]} at design {designs[index]:g} (index {index})"
                )
        offset = _offset(means, regrets)
        means = means - offset
    return TabulatedFunction(**noise, means=means, slopes=slopes, offset=offset), offset, regrets


def _offset(means: np.ndarray, regrets: np.ndarray) -> np.ndarray:
    """0 unless float32 would blur the best means, and then a round number near them."""
    best, gap = means[np.argmin(regrets)], smallest_gap(regrets)
    step = 2.0 ** np.ceil(np.log2(2**13 * (gap if np.isfinite(gap) else 1)))
    return np.asarray(np.trunc(best / step) * step)
