"""A simulator written in JAX, with its pathwise gradient by autodiff."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import AnyArray, pytree, static
from ocbag_jax._src.base.checks import SelectionWarning, SimulationError
from ocbag_jax._src.designs.geometry import padded_rows
from ocbag_jax._src.designs.listing import Designs, coordinates_of, label
from ocbag_jax._src.problems import tracing
from ocbag_jax._src.problems.identity import Identity, identify
from ocbag_jax._src.problems.outputs import Reader
from ocbag_jax._src.problems.simulator import Index, Simulator, check_function, smallest_gap
from ocbag_jax._src.problems.tracing import Program, Traced
from ocbag_jax._src.samples.summary import Summary
from ocbag_jax._src.samples.variates import Stream

MAX_COMBINATIONS = 256  # of categories, each of which is traced and compiled
_FORWARD_MODE_UP_TO = 3  # variables; it stores no path, but takes a pass for each
# From a function and a point to its value, its other outputs and its gradient.
Mode = Callable[[Callable, Array], tuple[Array, list[Array], Array]]


@dataclasses.dataclass(frozen=True)
class _Unkeyed:
    """Carries the simulator's name in a static field, without making it part of a program's key."""

    identity: Identity = dataclasses.field(compare=False, repr=False)


@pytree
class JaxSimulator(Simulator):
    points: Float[ArrayLike, "k variables"]
    groups: Int[ArrayLike, " k"]  # each design's combination of categories
    numbers: dict[bool, tuple[Array, ...]]  # that the programs take, without gradients and with
    programs: tuple[Program, Program | str] = static()  # a string says why there is no gradient
    output_names: tuple[str, ...] = static()
    known_as: _Unkeyed = static()
    sloped: bool = static()  # False when it gives no gradient and has no real variable to follow

    @staticmethod
    def of(
        simulate: Callable[..., object], designs: Designs, reader: Reader, gradients: bool
    ) -> "JaxSimulator":
        check_function("simulate", simulate)
        points = coordinates_of(designs)
        if not checks.is_traced(points):
            for column in points.T:
                checks.resolvable(np.unique(column))
        model = _Model(simulate, designs, reader)
        plain, numbers = model.trace(None)
        if not tracing.is_repeatable((plain, numbers), model.trace(None)):
            raise TypeError(
                "simulate draws random numbers outside JAX, which compiling would freeze: draw "
                "them from its key, or use Problem.from_callable"
            )
        sloped, sloped_numbers = model.trace_with_gradient() if gradients else (plain, numbers)
        return JaxSimulator(
            points * 1.0,
            model.groups,
            {False: numbers, True: sloped_numbers},
            (plain, sloped),
            model.output_names,
            _Unkeyed(identify(simulate)),
            model.returns_gradient or bool(reader.real.any()),
        )

    @property
    def calls_lapack(self) -> bool:
        return self.programs[0].calls_lapack

    def replicate(self, index: Index, stream: Stream, draw: Index, gradients: bool) -> Summary:
        program = self.programs[gradients]
        if isinstance(program, str):
            raise TypeError(f"JAX cannot differentiate simulate, so give gradient=None: {program}")
        point = jnp.asarray(self.points, float)[index]
        group = jnp.asarray(self.groups)[index]
        return program(self.numbers[gradients], point, group.astype(jnp.int32), stream.key(draw))

    def padded(self, size: int) -> "JaxSimulator":
        points = padded_rows(self.points, size, "edge")
        return dataclasses.replace(self, points=points, groups=padded_rows(self.groups, size))

    def identity(self) -> Identity:
        return self.known_as.identity


class _Model:
    """The user's function, as one from a point and a key to the summary of a replication."""

    def __init__(self, simulate: Callable[..., object], designs: Designs, reader: Reader) -> None:
        self.simulate = simulate
        self.designs = designs
        self.reader = reader
        self.output_names = reader.required
        self.returns_gradient = False
        self.members, self.groups = tracing.category_groups(designs)
        if len(self.members) > MAX_COMBINATIONS:
            raise ValueError(
                f"a JAX simulator is compiled for each set of categories, and these designs "
                f"have {len(self.members):,}; the limit is {MAX_COMBINATIONS}. Use from_callable"
            )

    def trace_with_gradient(self) -> tuple[Program | str, tuple[Array, ...]]:
        """In place of the program, the reason why there is none: other policies can still run."""
        # A custom_vjp has no forward mode, and a while loop has no reverse mode.
        few = len(self.reader.variables) <= _FORWARD_MODE_UP_TO
        for mode in (_forward, _reverse) if few else (_reverse, _forward):
            try:
                return self.trace(mode)
            except SimulationError:
                raise
            except (NotImplementedError, TypeError, ValueError) as error:
                reason = str(error).splitlines()[0]
        return reason, ()

    def trace(self, mode: Mode | None) -> Traced:
        """With no `mode` of differentiation, the program gives no gradient."""

        def replicate(point: Array, group: Index, key: PRNGKeyArray) -> Summary:
            branches = [functools.partial(self._replicate, m, mode) for m in self.members]
            if len(branches) == 1:
                return branches[0](point, key)
            return jax.lax.switch(group, branches, point, key)

        point = jax.ShapeDtypeStruct((len(self.reader.variables),), checks.float_dtype())
        inputs = point, jax.ShapeDtypeStruct((), np.int32), tracing.abstract_key()
        try:
            return tracing.trace(replicate, *inputs)
        except (jax.errors.JAXTypeError, AttributeError) as error:
            raise TypeError(
                f"JAX cannot trace simulate(x, key): {str(error).splitlines()[0]} For a simulator "
                "in plain Python, simulate(x, rng), use Problem.from_callable"
            ) from error

    def _replicate(self, like: int, mode: Mode | None, point: Array, key: PRNGKeyArray) -> Summary:
        traced = checks.is_traced(self.designs)
        where = "" if traced else f" at design {label(self.designs, like)} (index {like})"

        def number(part: object) -> Array:
            if isinstance(part, tuple | list | str | None) or np.size(part) != 1:  # type: ignore[arg-type]
                shapes = jax.tree.map(lambda leaf: f"shape {np.shape(leaf)}", part)
                raise SimulationError(
                    f"simulate must return a number or a pair (value, gradient), "
                    f"not {shapes}{where}"
                )
            return jnp.asarray(part).astype(point.dtype).reshape(())

        def measured(point: Array) -> tuple[Array, tuple[list[Array], list[Array | None]]]:
            output = self.simulate(tracing.as_argument(self.designs, point, like), key)
            parts = self.reader.split(output, where)
            required = self.reader.required
            kept = {n: o for n, o in parts.outputs.items() if n in required or _is_number(o)}
            self.output_names = tuple(kept)
            self.returns_gradient = parts.gradient is not None
            partials = self.reader.partials(parts.gradient if mode else None, where)
            given = [None if partial is None else number(partial) for partial in partials]
            return number(parts.value), (list(map(number, kept.values())), given)

        # Unless the simulator gives its own gradient, the compiler drops this first pass.
        value, (outputs, given) = measured(point)
        known = np.array([partial is not None for partial in given], bool)
        slopes = jnp.array([0 * value if p is None else p for p in given], point.dtype)
        if mode and not self.returns_gradient:
            known = self.reader.real
            if known.any():
                value, outputs, gradient = mode(measured, point)
                slopes = gradient[np.array(self.reader.sloped)]
        shape = self.reader.gradient_shape
        if not len(known):
            return Summary.singles(value, jnp.zeros(shape, value.dtype), False, outputs)
        return Summary.singles(value, slopes.reshape(shape), known.reshape(shape), outputs)


def _forward(function: Callable, point: Array) -> tuple[Array, list[Array], Array]:
    def along(direction: Array) -> tuple[Array, Array, tuple]:
        return jax.jvp(function, (point,), (direction,), has_aux=True)

    if len(point) == 1:
        value, slope, (outputs, _) = along(jnp.ones_like(point))
        return value, outputs, slope[None]
    axes = jnp.eye(len(point), dtype=point.dtype)
    value, gradient, (outputs, _) = jax.vmap(along, out_axes=(None, 0, None))(axes)
    return value, outputs, gradient


def _reverse(function: Callable, point: Array) -> tuple[Array, list[Array], Array]:
    (value, (outputs, _)), gradient = jax.value_and_grad(function, has_aux=True)(point)
    return value, outputs, gradient


def _is_number(output: Any) -> bool:
    is_numeric = isinstance(output, int | float | np.number | np.ndarray | jax.Array)
    return is_numeric and np.size(output) == 1


def warn_if_unresolved(true_means: AnyArray | None, regrets: AnyArray | None) -> None:
    """Warn when JAX's precision cannot tell the best true mean from the next."""
    if true_means is None or regrets is None or checks.is_traced(true_means):
        return
    best = np.asarray(true_means, np.float64)[np.argmin(regrets)]
    dtype = checks.float_dtype()
    if smallest_gap(regrets) < 4 * np.finfo(dtype).eps * abs(best):
        warnings.warn(unresolved_values(dtype, best), SelectionWarning, stacklevel=3)


def unresolved_values(dtype: np.dtype, level: float) -> str:
    return (
        f"{dtype} cannot resolve the differences between the best designs at values near "
        f"{level:.3g}. Subtract a constant inside the simulator, or {checks.X64_ADVICE}."
    )
