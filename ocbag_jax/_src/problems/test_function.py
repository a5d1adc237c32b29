"""Known means plus Gaussian noise. A batch's mean and scatter are drawn directly."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import AnyArray, namespace, pytree, ratio, static
from ocbag_jax._src.base.checks import SimulationError
from ocbag_jax._src.compiler.fusion import each, total
from ocbag_jax._src.designs.geometry import padded_rows
from ocbag_jax._src.designs.listing import Designs, label
from ocbag_jax._src.problems.identity import Identity, digest
from ocbag_jax._src.problems.outputs import Reader
from ocbag_jax._src.problems.simulator import Count, Index, Simulator, smallest_gap
from ocbag_jax._src.samples import variates
from ocbag_jax._src.samples.summary import Plan, Summary, degrees_of_freedom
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
    # To make errors common: the mean and deviation of each design's standard noises.
    tilt: Float[ArrayLike, "2 k channels"] | None = dataclasses.field(default=None, kw_only=True)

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

    def draw_pooled(self, plan: Plan, size: Count, stream: Stream, gradients: bool) -> Summary:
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

    def _observe_slot(self, index: Index, noise: Callable, gradients: bool) -> Summary:
        """`noise(channel)` gives independent standard noises."""
        standard = noise(0)
        width = len(self.partials or ())
        if self.partials is not None:
            columns = jax.vmap(noise)(jnp.arange(1, width + 1, dtype=jnp.uint32))
            # Each column's sample correlation, carried over to the one shared set of values.
            scatter = jnp.broadcast_to(standard.value_scatter, width)
            carried = jnp.sqrt(ratio(scatter, columns.value_scatter))
            standard = dataclasses.replace(
                standard,
                gradient_count=columns.gradient_count,
                gradient_mean=columns.gradient_mean,
                gradient_scatter=columns.gradient_scatter,
                cross_scatter=columns.cross_scatter * carried,
            )
        partials = slice(1, width + 1) if self.partials else 1
        summary = self.observe(index, self._tilted(standard, index, 0, partials))

        def of_output(number: int) -> Summary:
            return self._tilted(noise(width + 1 + number), index, max(width, 1) + 1 + number, 0)

        outputs = self.other_outputs(index, of_output)
        summary = dataclasses.replace(summary, outputs=outputs)
        return summary if gradients else summary.keeping_gradients(False)

    def _tilted(self, noise: Summary, index: Index, value: int, partials: int | slice) -> Summary:
        """`value` and `partials` are the channels of its two parts."""
        if self.tilt is None:
            return noise
        means, sds = jnp.asarray(self.tilt)[:, index]
        noise = noise.rescaled(0, sds[value], sds[partials]).rescaled(-means[value], 1, 1)
        return dataclasses.replace(noise, gradient_mean=noise.gradient_mean + means[partials])

    def observe(self, index: Array, noise: Summary) -> Summary:
        """Replications at `index`, from the summary of independent standard noises."""

        def here(parameter: ArrayLike) -> Array:
            array = jnp.asarray(parameter, float)
            return array[index] if array.ndim else array

        def wide(by_design: Array) -> Array:
            return noise.per_partial(by_design) if by_design.ndim else by_design

        other = noise.gradient_mean
        other_scatter = noise.gradient_scatter
        cross = noise.cross_scatter
        if self.correlation is not None:
            shared = wide(here(self.correlation))
            scatter = wide(noise.value_scatter)
            # The root has no derivative at a correlation of ±1.
            own = jnp.sqrt(jnp.maximum(1 - shared**2, 1e-12))
            other = shared * wide(noise.value_mean) + own * other
            mixed = shared**2 * scatter + 2 * shared * own * cross
            other_scatter = jnp.maximum(mixed + own**2 * other_scatter, 0)
            cross = shared * scatter + own * cross
        mean, slope = self.truth(index)
        sd = here(self.value_sd)
        gradient_sd = here(self.gradient_sd)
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
    scatter = chi_square(1, count - 1)
    other_scatter = chi_square(3, count - 1)
    along = variates.normal(bits(5)[0])
    correlation = along * jax.lax.rsqrt(along * along + chi_square(6, count - 2))
    cross = correlation * jnp.sqrt(scatter * other_scatter)
    return Summary(count, stderr * first, scatter, count, stderr * second, other_scatter, cross)


class Output(NamedTuple):
    means: Float[ArrayLike, " k"]
    sds: Float[ArrayLike, " k"]
    offset: Float[ArrayLike, ""]  # already taken from `means`


@pytree
class TabulatedFunction(GaussianSimulator):
    means: Float[ArrayLike, " k"]
    slopes: Float[ArrayLike, "k ..."]
    offset: Float[ArrayLike, ""]  # already taken from `means`
    outputs: tuple[Output, ...]
    output_names: tuple[str, ...] = static()

    def truth(self, index: Int[Array, "*n"]) -> tuple[Array, Array]:
        return jnp.asarray(self.means, float)[index], jnp.asarray(self.slopes, float)[index]

    def other_outputs(self, index: Index, noise: Callable[[int], Summary]) -> tuple[Summary, ...]:
        def observed(number: int, output: Output) -> Summary:
            mean, sd = (jnp.asarray(column, float)[index] for column in output[:2])
            found = noise(number).values_only().rescaled(0, sd, 0)
            return found.without_tails().rescaled(-mean, 1, 0)

        return tuple(observed(*pair) for pair in enumerate(self.outputs))

    @property
    def output_offsets(self) -> tuple[Float[ArrayLike, ""], ...]:
        return tuple(output.offset for output in self.outputs)

    def padded(self, size: int) -> Self:
        if type(self) is not TabulatedFunction:  # a prior's own program has the number of designs
            return self
        return jax.tree.map(lambda x: padded_rows(x, size) if np.ndim(x) else x, self)

    def identity(self) -> Identity:
        others = (part for o in self.outputs for part in (np.add(o.means, o.offset), o.sds))
        curve = digest(self.offset, self.means, self.slopes, *others)
        return Identity(f"function {curve}, {self.noise_name()}")


def tabulate(
    evaluated: tuple[AnyArray, AnyArray, dict[str, AnyArray]],
    regrets: AnyArray,
    designs: Designs,
    reader: Reader,
    noise: tuple[object, object, object],
    offsets: Mapping[str, np.ndarray],
) -> TabulatedFunction:
    """`evaluated` is from `means_and_slopes`; `noise` is (value_sd, gradient_sd, correlation)."""
    means, slopes, others = evaluated
    value_sd, gradient_sd, correlation = noise
    size = len(designs)
    offset = np.zeros(())
    if not checks.is_traced(means):
        columns = {"mean": means, "the gradient of mean": slopes.sum(1), **others}
        for what, numbers in columns.items():
            for index in np.flatnonzero(~np.isfinite(numbers))[:1]:
                where = f"design {label(designs, index)} (index {index})"
                raise SimulationError(f"{what} is {numbers[index]} at {where}")
        offset = offset_for(means, regrets)
    if correlation is not None:
        correlation = _by_design("correlation", checks.finite("correlation", correlation), size)
        if not checks.is_traced(correlation) and np.abs(correlation).max() > 1:
            raise ValueError(f"correlation must lie between -1 and 1, not {noise[2]}")

    def sd_of(name: str | None) -> AnyArray:
        if isinstance(value_sd, Mapping) and name not in value_sd:
            raise ValueError(f"value_sd is a dictionary, but has no entry for the output {name!r}")
        level = value_sd[name] if isinstance(value_sd, Mapping) else value_sd
        return _by_design("value_sd", checks.non_negative("value_sd", level), size)

    def output(name: str) -> Output:
        return Output(others[name] - offsets[name], sd_of(name) + np.zeros(size), offsets[name])

    return TabulatedFunction(
        value_sd=sd_of(reader.objective),
        gradient_sd=_gradient_sd(gradient_sd, size, reader),
        correlation=correlation,
        partials=tuple(reader.real.tolist()) if reader.gradient_shape else None,
        means=means - offset,
        slopes=slopes if reader.gradient_shape else slopes.sum(axis=1),
        offset=offset,
        outputs=tuple(map(output, others)),
        output_names=tuple(others),
    )


def _by_design(name: str, level: AnyArray, size: int) -> AnyArray:
    if level.shape not in ((), (size,)):
        raise ValueError(f"{name} must be one number or {size}, not of shape {level.shape}")
    return level


def _gradient_sd(given: object, size: int, reader: Reader) -> AnyArray:
    """One number, or an entry for each design and each partial derivative that is kept."""
    if isinstance(given, Mapping):
        real = sorted(variable.name for variable in reader.variables if variable.kind == "real")
        if not set(real) <= given.keys() <= set(reader.names):
            raise ValueError(f"gradient_sd must have an entry for each of {', '.join(real)}")
        given = [given.get(name, 0) for name in reader.names]
    level = checks.non_negative("gradient_sd", 0 if given is None else given)
    width = len(reader.variables)
    if (width == 1 and level.shape != (1,)) or not level.ndim:
        return _by_design("gradient_sd", level, size)
    if level.shape not in ((width,), (size,), (size, width)):
        raise ValueError(
            f"gradient_sd must be one number, one for each of the {width} variables or of the "
            f"{size} designs, or a table of both, not of shape {level.shape}"
        )
    rows = level[:, None] if level.shape == (size,) != (width,) else level
    kept = namespace(level).broadcast_to(rows, (size, width))[:, np.array(reader.sloped, int)]
    return kept if reader.gradient_shape else kept.sum(axis=1)


def offset_for(means: AnyArray, regrets: AnyArray) -> np.ndarray:
    """0 unless float32 would blur the best means, and then a round number near them."""
    best = means[np.argmin(regrets)]
    gap = smallest_gap(regrets)
    step = 2.0 ** np.ceil(np.log2(2**13 * (gap if np.isfinite(gap) else 1)))
    return np.asarray(np.trunc(best / step) * step)
