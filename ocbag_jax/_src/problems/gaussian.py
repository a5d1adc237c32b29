"""Known means plus Gaussian noise. A batch's mean and scatter are drawn directly."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.base.pytree import pytree, static
from ocbag_jax._src.compiler.fusion import each, total
from ocbag_jax._src.problems.identity import digest
from ocbag_jax._src.problems.simulator import Index, Simulator
from ocbag_jax._src.samples import variates
from ocbag_jax._src.samples.plan import Plan
from ocbag_jax._src.samples.summary import Summary, degrees_of_freedom
from ocbag_jax._src.samples.variates import Stream

_DRAWS_IN_A_SLOT = 8
_CHANNEL_STRIDE = 2**20  # of draws, between the partial derivatives and outputs of one slot


@pytree
class GaussianSimulator(Simulator):
    is_test_function = True
    value_sd: Float[ArrayLike, "*k"]
    gradient_sd: Float[ArrayLike, "..."]  # one number, or an entry for each design and partial
    correlation: Float[ArrayLike, "*k"] | None
    # With several variables, which partial derivatives there are. Integers have none.
    partials: tuple[bool, ...] | None = static()

    def truth(self, index: Int[Array, "*n"]) -> tuple[Array, Array]:
        """The mean, less `offset`, and its gradient."""
        raise NotImplementedError

    def other_outputs(self, index: Index, noise: Callable[[int], Summary]) -> tuple[Summary, ...]:
        """`noise(n)` is the standard noise of the n-th of them."""
        return ()

    def replicate(self, index: Index, stream: Stream, draw: Index, gradients: bool) -> Summary:
        def noise(channel: ArrayLike) -> Summary:
            first, second = map(variates.normal, stream.bits(_in_channel(draw, channel)))
            return Summary.singles(first, second, True)

        return self._observe_slot(index, noise, gradients)

    def draw(self, plan: Plan, stream: Stream, gradients: bool, vectorise: bool) -> Summary:
        return self._draw_slots(plan, functools.partial(_standard_summary, stream), gradients)

    def draw_pooled(
        self, plan: Plan, size: Int[Array, ""], stream: Stream, gradients: bool
    ) -> Summary:
        uneven = np.ndim(self.value_sd) or np.ndim(self.gradient_sd)
        if uneven or self.correlation is not None or self.partials is not None:
            return super().draw_pooled(plan, size, stream, gradients)
        # With one noise level the slots' scatters sum to one chi-square, so draw that alone.
        dof = total(each(degrees_of_freedom, plan.counts))
        pooled = functools.partial(_standard_summary, stream, np.uint32(len(plan.index)))
        # Both give the same numbers. The first leaves out the draws that only a small batch needs.
        whole = jax.lax.cond(
            size - len(plan.index) > variates.SERIES_FROM_DOF + 1,
            lambda count: pooled(count, 0, large=True),
            lambda count: pooled(count, 0),
            dof + 1,
        )

        def noise(slot: Array, count: Array, channel: ArrayLike) -> Summary:
            share = ratio(degrees_of_freedom(count).astype(whole.value_scatter.dtype), dof)
            return dataclasses.replace(
                _standard_summary(stream, slot, count, channel),
                value_scatter=share * whole.value_scatter,
                gradient_scatter=share * whole.gradient_scatter,
                cross_scatter=share * whole.cross_scatter,
            )

        return self._draw_slots(plan, noise, gradients)

    def _draw_slots(self, plan: Plan, noise: Callable[..., Summary], gradients: bool) -> Summary:
        def draw_slot(slot: Array, index: Array, count: Array) -> Summary:
            return self._observe_slot(index, functools.partial(noise, slot, count), gradients)

        return each(draw_slot, np.arange(len(plan.index), dtype=np.uint32), plan.index, plan.counts)

    def _observe_slot(
        self, index: Index, noise: Callable[[ArrayLike], Summary], gradients: bool
    ) -> Summary:
        """`noise(channel)` gives independent standard noises."""
        standard, width = noise(0), len(self.partials or ())
        if self.partials is not None:
            columns = jax.vmap(noise)(jnp.arange(1, width + 1, dtype=jnp.uint32))
            # Each column's sample correlation, carried over to the one shared set of values.
            carried = jnp.sqrt(
                ratio(jnp.broadcast_to(standard.value_scatter, width), columns.value_scatter)
            )
            standard = dataclasses.replace(
                standard,
                gradient_count=columns.gradient_count,
                gradient_mean=columns.gradient_mean,
                gradient_scatter=columns.gradient_scatter,
                cross_scatter=columns.cross_scatter * carried,
            )
        summary = self.observe(index, standard)
        outputs = self.other_outputs(index, lambda number: noise(width + 1 + number))
        summary = dataclasses.replace(summary, outputs=outputs)
        return summary if gradients else summary.keeping_gradients(False)

    def observe(self, index: Array, noise: Summary) -> Summary:
        """Replications at `index`, from the summary of independent standard noises."""

        def here(parameter: ArrayLike) -> Array:
            array = jnp.asarray(parameter, float)
            return array[index] if array.ndim else array

        def wide(by_design: Array) -> Array:
            return noise.per_partial(by_design) if by_design.ndim else by_design

        other, other_scatter, cross = (
            noise.gradient_mean,
            noise.gradient_scatter,
            noise.cross_scatter,
        )
        if self.correlation is not None:
            shared, scatter = wide(here(self.correlation)), wide(noise.value_scatter)
            # The root has no derivative at a correlation of ±1.
            own = jnp.sqrt(jnp.maximum(1 - shared**2, 1e-12))
            other = shared * wide(noise.value_mean) + own * other
            mixed = shared**2 * scatter + 2 * shared * own * cross
            other_scatter = jnp.maximum(mixed + own**2 * other_scatter, 0)
            cross = shared * scatter + own * cross
        (mean, slope), sd, gradient_sd = (
            self.truth(index),
            here(self.value_sd),
            here(self.gradient_sd),
        )
        summary = Summary(
            noise.count,
            mean + sd * noise.value_mean,
            sd * sd * noise.value_scatter,
            noise.gradient_count,
            slope + gradient_sd * other,
            gradient_sd * gradient_sd * other_scatter,
            wide(sd) * gradient_sd * cross,
        )
        if self.partials is None or all(self.partials):
            return summary
        return summary.keeping_gradients(np.broadcast_to(self.partials, slope.shape))

    def noise_name(self) -> str:
        correlation = 0 if self.correlation is None else self.correlation
        return f"noise {digest(self.value_sd, self.gradient_sd, correlation)}"


def _in_channel(draw: ArrayLike, channel: ArrayLike) -> Array:
    if isinstance(channel, int) and not channel:
        return jnp.asarray(draw)
    return jnp.asarray(draw).astype(jnp.uint32) + jnp.asarray(channel, jnp.uint32) * _CHANNEL_STRIDE


def _standard_summary(
    stream: Stream, slot: ArrayLike, count: Array, channel: ArrayLike, large: bool = False
) -> Summary:
    """The summary of `count` pairs of independent standard normals.

    The two means, the two scatters and the sample correlation are mutually independent, so the
    compiler drops the draws of whichever a policy does not read.
    """

    def bits(draw: int) -> tuple[Array, Array]:
        return stream.bits(_in_channel(slot * _DRAWS_IN_A_SLOT + draw, channel))

    def chi_square(draw: int, dof: Array) -> Array:
        return variates.chi_square((*bits(draw), *bits(draw + 1)), dof, large)

    first, second = map(variates.normal, bits(0))
    stderr = jax.lax.rsqrt(jnp.maximum(count, 1).astype(first.dtype))
    scatter, other_scatter = chi_square(1, count - 1), chi_square(3, count - 1)
    along = variates.normal(bits(5)[0])
    correlation = along * jax.lax.rsqrt(along * along + chi_square(6, count - 2))
    cross = correlation * jnp.sqrt(scatter * other_scatter)
    return Summary(count, stderr * first, scatter, count, stderr * second, other_scatter, cross)
