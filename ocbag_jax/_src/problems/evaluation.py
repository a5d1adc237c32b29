"""A test function's means and slopes at the designs, in float64 whatever JAX's precision."""

import contextlib
import functools
import gc
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import AnyArray
from ocbag_jax._src.base.errors import SelectionWarning, SimulationError
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.jaxprs import constants_in
from ocbag_jax._src.designs.listing import Designs, coordinates_of
from ocbag_jax._src.problems.jax_inputs import as_argument, category_groups, real_variables
from ocbag_jax._src.problems.outputs import Reader


def means_and_slopes(
    mean: Callable[..., object], designs: Designs, reader: Reader, with_slopes: bool
) -> tuple[AnyArray, AnyArray, dict[str, AnyArray]]:
    """The means, their partial derivatives, and the means of any other outputs.

    They are NumPy arrays, unless they depend on values that an enclosing transformation traces.
    """
    members, groups = category_groups(designs)
    order, names = np.argsort(np.argsort(groups, kind="stable")), list[str]()
    with_slopes = with_slopes and bool(real_variables(designs, reader.sloped).any())

    def outputs(like: int, point: Array) -> tuple[Array, list[Array]]:
        parts = reader.split(mean(as_argument(designs, point, like)))
        names[:] = parts.outputs
        results = [jnp.asarray(result) for result in (parts.value, *parts.outputs.values())]
        if parts.gradient is not None or any(result.shape for result in results):
            shape = max((result.shape for result in results), key=len) or (2,)
            raise SimulationError(f"mean must return one number, not shape {shape}")
        real = [
            r if jnp.issubdtype(r.dtype, jnp.floating) else r.astype(point.dtype) for r in results
        ]
        return real[0], real[1:]

    def at_point(like: int, point: Array) -> list[Array]:
        if not with_slopes:
            (value, others), gradient = outputs(like, point), 0 * point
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
        warnings.warn(
            f"mean computes in {means.dtype}, which cannot resolve the differences in it: "
            "subtract a constant inside it"
            + f", or {checks.X64_ADVICE}"
            * (means.dtype != np.float64),
            SelectionWarning,
            stacklevel=4,
        )
    wide: dict = {
        name: np.asarray(other, np.float64) for name, other in zip(names, others, strict=True)
    }
    return np.array(means, np.float64), np.array(slopes, np.float64), wide


def _on_host(function: Callable[..., Any], designs: np.ndarray) -> list[np.ndarray] | None:
    converted: list[weakref.ref] = []

    def evaluate() -> list[np.ndarray] | None:
        program = jax.make_jaxpr(lambda x: function(x))(jnp.asarray(designs, float))
        converted.extend(map(weakref.ref, _converted_constants(program)))
        if checks.is_traced(program.consts):
            return None
        with jax.ensure_compile_time_eval():
            run = jax.jit(functools.partial(jax.core.eval_jaxpr, program))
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


def _converted_constants(program: Any) -> Iterator[np.ndarray]:
    """JAX's float64 views of NumPy arrays, in a traced program and those nested in it."""
    for constant in constants_in(program):
        wrapped = isinstance(constant, np.ndarray) and type(constant) is not np.ndarray
        if wrapped and constant.dtype == np.float64:
            yield constant
