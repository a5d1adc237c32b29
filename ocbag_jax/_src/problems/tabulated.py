"""A test function, evaluated once at every design."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import AnyArray, namespace
from ocbag_jax._src.base.errors import SimulationError
from ocbag_jax._src.base.pytree import pytree, static
from ocbag_jax._src.designs.listing import Designs, label
from ocbag_jax._src.problems.gaussian import GaussianSimulator
from ocbag_jax._src.problems.identity import Identity, digest
from ocbag_jax._src.problems.jax_inputs import real_variables
from ocbag_jax._src.problems.outputs import Reader
from ocbag_jax._src.problems.regrets import smallest_gap
from ocbag_jax._src.problems.simulator import Index
from ocbag_jax._src.samples.summary import Summary


class Output(NamedTuple):
    means: Float[ArrayLike, " k"]
    sds: Float[ArrayLike, " k"]


@pytree
class TabulatedFunction(GaussianSimulator):
    means: Float[ArrayLike, " k"]
    slopes: Float[ArrayLike, "k ..."]
    offset: Float[ArrayLike, ""]  # already taken from `means`
    outputs: tuple[Output, ...]
    names: tuple[str, ...] = static()  # of `outputs`

    @property
    def output_names(self) -> tuple[str, ...]:
        return self.names

    def truth(self, index: Int[Array, "*n"]) -> tuple[Array, Array]:
        return jnp.asarray(self.means, float)[index], jnp.asarray(self.slopes, float)[index]

    def other_outputs(self, index: Index, noise: Callable[[int], Summary]) -> tuple[Summary, ...]:
        def observed(number: int, output: Output) -> Summary:
            mean, sd = (jnp.asarray(column, float)[index] for column in output)
            found = noise(number).values_only().rescaled(0, sd, 0)
            return found.without_tails().rescaled(-mean, 1, 0)

        return tuple(observed(*pair) for pair in enumerate(self.outputs))

    def identity(self) -> Identity:
        curve = digest(self.offset, self.means, self.slopes, *(a for o in self.outputs for a in o))
        return Identity(f"function {curve}, {self.noise_name()}")


def tabulate(
    evaluated: tuple[AnyArray, AnyArray, dict[str, AnyArray]],
    regrets: AnyArray,
    designs: Designs,
    reader: Reader,
    gradient_shape: tuple[int, ...],
    noise: tuple[object, object, object],
) -> TabulatedFunction:
    """`evaluated` is from `means_and_slopes`; `noise` is (value_sd, gradient_sd, correlation)."""
    (means, slopes, others), (value_sd, gradient_sd, correlation) = evaluated, noise
    size, offset = len(designs), np.zeros(())
    if not checks.is_traced(means):
        for what, numbers in {
            "mean": means,
            "the gradient of mean": slopes.sum(1),
            **others,
        }.items():
            for index in np.flatnonzero(~np.isfinite(numbers))[:1]:
                raise SimulationError(
                    f"{what} is {numbers[index]} at design {label(designs, index)} (index {index})"
                )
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

    partials = tuple(real_variables(designs, reader.sloped).tolist()) if gradient_shape else None
    return TabulatedFunction(
        value_sd=sd_of(reader.objective),
        gradient_sd=_gradient_sd(gradient_sd, size, reader, gradient_shape),
        correlation=correlation,
        partials=partials,
        means=means - offset,
        slopes=slopes if gradient_shape else slopes.sum(axis=1),
        offset=offset,
        outputs=tuple(
            Output(column, sd_of(name) + np.zeros(size)) for name, column in others.items()
        ),
        names=tuple(others),
    )


def _by_design(name: str, level: AnyArray, size: int) -> AnyArray:
    if level.shape not in ((), (size,)):
        raise ValueError(f"{name} must be one number or {size}, not of shape {level.shape}")
    return level


def _gradient_sd(given: object, size: int, reader: Reader, shape: tuple[int, ...]) -> AnyArray:
    """One number, or an entry for each design and each partial derivative that is kept."""
    if isinstance(given, Mapping):
        names = [variable.name for variable in reader.variables]
        real = {variable.name for variable in reader.variables if variable.kind == "real"}
        if not real <= given.keys() <= set(names):
            raise ValueError(
                f"gradient_sd must have an entry for each of {', '.join(sorted(real))}"
            )
        given = [given.get(name, 0) for name in names]
    level, width = (
        checks.non_negative("gradient_sd", 0 if given is None else given),
        len(reader.variables),
    )
    if (width == 1 and level.shape != (1,)) or not level.ndim:
        return _by_design("gradient_sd", level, size)
    if level.shape not in ((width,), (size,), (size, width)):
        raise ValueError(
            f"gradient_sd must be one number, one for each of the {width} variables or of the "
            f"{size} designs, or a table of both, not of shape {level.shape}"
        )
    rows = level[:, None] if level.shape == (size,) != (width,) else level
    kept = namespace(level).broadcast_to(rows, (size, width))[:, np.array(reader.sloped, int)]
    return kept if shape else kept.sum(axis=1)


def offset_for(means: AnyArray, regrets: AnyArray) -> np.ndarray:
    """0 unless float32 would blur the best means, and then a round number near them."""
    best, gap = means[np.argmin(regrets)], smallest_gap(regrets)
    step = 2.0 ** np.ceil(np.log2(2**13 * (gap if np.isfinite(gap) else 1)))
    return np.asarray(np.trunc(best / step) * step)
