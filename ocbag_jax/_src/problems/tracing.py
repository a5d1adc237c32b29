"""A user's JAX function: the designs as it takes them, its traced program, and its float64 values.

A problem runs this program and never the Python function again. Two programs are equal only if
they lower to the same text and hold the same constants, so an edited function can never meet a
program compiled for the old one.
"""

import contextlib
import functools
import gc
import hashlib
import itertools
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import AnyArray
from ocbag_jax._src.base.checks import SelectionWarning, SimulationError
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.jaxprs import Jaxpr, constants_in, with_fences
from ocbag_jax._src.designs.listing import Designs, are_names, coordinates_of, variables_of
from ocbag_jax._src.designs.table import DesignTable
from ocbag_jax._src.problems.outputs import Reader

# Part of the key of JAX's own caches, so that an inner `jit` or loop body is traced afresh too.
_TRACE_NUMBER = jax.make_user_context(0)
_trace_numbers = itertools.count(1)


def category_groups(designs: Designs) -> tuple[list[int], np.ndarray]:
    """A design for each combination of categories, and the combination of every design.

    JAX cannot trace a string, so a function is traced once for each combination.
    """
    columns = [n for n, variable in enumerate(variables_of(designs)) if variable.kind == "category"]
    if not columns:
        return [0], np.zeros(len(designs), np.int32)
    codes = coordinates_of(designs)[:, columns]
    _, first, group = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    return first.tolist(), group.astype(np.int32).ravel()


def as_argument(designs: Designs, point: Float[Array, " variables"], like: int) -> object:
    """The design at `point`, with the categories of the design at index `like`."""
    variables = variables_of(designs)
    if not isinstance(designs, DesignTable):
        return point[0] if designs.ndim == 1 else _typed(point, variables[0].kind)
    values = {
        variable.name: variable.value(designs.coordinates[like, column])
        if variable.kind == "category"
        else _typed(point[column], variable.kind)
        for column, variable in enumerate(variables)
    }
    return values["design"] if are_names(designs) else values


def _typed(coordinate: Array, kind: str) -> Array:
    return jnp.rint(coordinate).astype(int) if kind == "integer" else coordinate


class Program:
    """The static part of a traced function. Its numbers are passed in, so that they may vary."""

    def __init__(self, jaxpr: Jaxpr, outputs: jax.tree_util.PyTreeDef) -> None:
        self._jaxpr = jaxpr
        self._outputs = outputs
        inputs = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in jaxpr.invars]
        text = jax.jit(self._flat, keep_unused=True).lower(*inputs).as_text()
        digest = hashlib.sha256(f"{outputs} {text}".encode())
        # The text leaves out a large constant, on some versions of JAX.
        for constant in constants_in(jaxpr):
            digest.update(np.asarray(_kept(constant)).tobytes())
        self.fingerprint = digest.hexdigest()
        self.calls_lapack = "lapack_" in text
        # The text does not say which Python function a callback calls.
        self._key = self.fingerprint, id(self) if "callback" in text else None

    def __call__(self, numbers: Sequence[Array], *inputs: Array) -> PyTree:
        dtypes = (variable.aval.dtype for variable in self._jaxpr.invars)
        typed = map(_as_input, numbers, dtypes)
        return jax.tree.unflatten(self._outputs, self._flat(*typed, *inputs))

    def _flat(self, *inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(self._jaxpr, (), *inputs)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key


Traced = tuple[Program, tuple[Array, ...]]


def trace(function: Callable[..., PyTree], *inputs: object) -> Traced:
    """The program of `function`, and the numbers to call it with.

    Those are the arrays that it closes over and the floats at its top level. So closures that
    differ only in such numbers share one compiled program.
    """
    from jax.extend import core  # it loads Pallas, which a Python simulator need not wait for

    with _TRACE_NUMBER(next(_trace_numbers)), _without_mesh():
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    numbers = list(jaxpr.consts)
    variables = list(jaxpr.constvars)
    new_variable = core.gensym()

    def hoisted(atom: core.Var | core.Literal) -> core.Var | core.Literal:
        if not isinstance(atom, core.Literal) or not jnp.issubdtype(atom.aval.dtype, jnp.floating):  # type: ignore[attr-defined]
            return atom
        variables.append(new_variable(atom.aval))
        numbers.append(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return variables[-1]

    equations = [eqn.replace(invars=list(map(hoisted, eqn.invars))) for eqn in jaxpr.eqns]
    invars = [*variables, *jaxpr.invars]
    debug_info = jaxpr.debug_info.with_unknown_names()
    opened = core.Jaxpr((), invars, jaxpr.outvars, equations, jaxpr.effects, debug_info)
    return Program(with_fences(opened), jax.tree.structure(shapes)), tuple(map(_kept, numbers))


def _without_mesh() -> contextlib.AbstractContextManager:
    """A program may later run on any mesh. Unlike `set_mesh`, this also works under `jit`."""
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def is_repeatable(first: Traced, second: Traced) -> bool:
    """Whether two traces of one function agree, as they do unless it draws numbers outside JAX."""
    if first[0].fingerprint != second[0].fingerprint:
        return False
    known = (pair for pair in zip(first[1], second[1], strict=True) if not checks.is_traced(pair))
    return all(np.asarray(a).tobytes() == np.asarray(b).tobytes() for a, b in known)


def abstract_key() -> jax.ShapeDtypeStruct:
    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    return jax.ShapeDtypeStruct(key.shape, key.dtype)  # without the mesh that a user may have set


def _kept(number: Array) -> Array:
    """A copy, since the user may change an array in place. A key is kept as its bits."""
    if jax.dtypes.issubdtype(getattr(number, "dtype", float), jax.dtypes.prng_key):
        number = jax.random.key_data(number)
    return number if checks.is_traced(number) else cast(Array, np.array(number))


def _as_input(number: Array, dtype: np.dtype) -> Array:
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        impl = jax.random.key_impl(jnp.zeros((), dtype))
        return jax.random.wrap_key_data(jnp.asarray(number), impl=impl)
    return jnp.asarray(number, dtype)


def means_and_slopes(
    mean: Callable[..., object], designs: Designs, reader: Reader, with_slopes: bool
) -> tuple[AnyArray, AnyArray, dict[str, AnyArray]]:
    """The means, their partial derivatives, and the means of any other outputs.

    They are NumPy arrays, unless they depend on values that an enclosing transformation traces.
    """
    members, groups = category_groups(designs)
    order = np.argsort(np.argsort(groups, kind="stable"))
    names: list[str] = []  # of the other outputs, which tracing finds

    def outputs(like: int, point: Array) -> tuple[Array, list[Array]]:
        parts = reader.split(mean(as_argument(designs, point, like)))
        names[:] = parts.outputs
        results = [jnp.asarray(result) for result in (parts.value, *parts.outputs.values())]
        if parts.gradient is not None or any(result.shape for result in results):
            shape = max((result.shape for result in results), key=len) or (2,)
            raise SimulationError(f"mean must return one number, not shape {shape}")
        value, *others = (
            r if jnp.issubdtype(r.dtype, jnp.floating) else r.astype(point.dtype) for r in results
        )
        return value, others

    def at_point(like: int, point: Array) -> list[Array]:
        if not with_slopes:
            value, others = outputs(like, point)
            gradient = 0 * point
        else:
            (value, others), gradient = jax.value_and_grad(outputs, 1, has_aux=True)(like, point)
        return [value, gradient[np.array(reader.sloped, int)], *others]

    def at_each(points: Array) -> list[Array]:
        parts = [
            jax.vmap(functools.partial(at_point, like))(points[np.flatnonzero(groups == group)])
            for group, like in enumerate(members)
        ]
        return [joining.concatenate(columns)[order] for columns in zip(*parts, strict=True)]

    points = coordinates_of(designs)
    try:
        found = None if checks.is_traced(points) else _on_host(at_each, points)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "JAX cannot trace mean: write it with jax.numpy (jnp.where for a branch), or use "
            "Problem.from_callable"
        ) from error
    means, slopes, *others = found or at_each(jnp.asarray(points, float))
    if found is None:
        return means, slopes, dict(zip(names, others, strict=True))

    varies = np.ptp(means) > 0 or (np.any(slopes) and len(means) > 1)
    if varies and np.ptp(means) < 100 * np.spacing(np.abs(means).max()):
        advice = "" if means.dtype == np.float64 else f", or {checks.X64_ADVICE}"
        message = (
            f"mean computes in {means.dtype}, which cannot resolve the differences in it: "
            f"subtract a constant inside it{advice}"
        )
        warnings.warn(message, SelectionWarning, stacklevel=4)
    means, slopes, *others = (np.array(part, np.float64) for part in found)
    return means, slopes, dict(zip(names, others, strict=True))


def _on_host(function: Callable[..., Any], designs: np.ndarray) -> list[np.ndarray] | None:
    """The function's values in float64. None if it closes over values that are traced."""
    converted: list[weakref.ref] = []  # JAX's float64 views of NumPy arrays

    def evaluate() -> list[np.ndarray] | None:
        program = jax.make_jaxpr(lambda x: function(x))(jnp.asarray(designs, float))
        for constant in constants_in(program):
            is_view = isinstance(constant, np.ndarray) and type(constant) is not np.ndarray
            if is_view and constant.dtype == np.float64:
                converted.append(weakref.ref(constant))
        if checks.is_traced(program.consts):
            return None
        with jax.ensure_compile_time_eval():
            run = jax.jit(functools.partial(jax.core.eval_jaxpr, program))  # type: ignore[arg-type]
            return [np.asarray(part) for part in run(program.consts, jnp.asarray(designs, float))]

    if checks.float_dtype() == np.float64:
        return evaluate()
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(RuntimeError):  # the CPU backend can be switched off
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        # JAX remembers its conversion of a NumPy array for as long as any trace holds it, whatever
        # the precision. So the caller's traces can spoil the first try, and ours must not linger.
        for _ in range(2):
            try:
                with jax.enable_x64(True):
                    found = evaluate()
                break
            except jax.errors.JAXTypeError:
                raise
            except (TypeError, RuntimeError):
                jax.clear_caches()
        else:  # something in the function is tied to float32
            return evaluate()
    for release in (gc.collect, jax.clear_caches):
        if any(constant() is not None for constant in converted):
            release()
    return found
