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
from ocbag_jax._src.base.errors import SelectionWarning, SimulationError


def means_and_slopes(
    mean: Callable[[Array], Array], designs: Any, with_slopes: bool
) -> tuple[Any, Any]:
    """NumPy arrays, unless they depend on values that an enclosing transformation is tracing."""

    def value(x: Array) -> Array:
        result = jnp.asarray(mean(x))
        if result.shape:
            raise SimulationError(f"mean must return one number, not shape {result.shape}")
        return result if jnp.issubdtype(result.dtype, jnp.floating) else result.astype(x.dtype)

    at_each = jax.vmap(jax.value_and_grad(value) if with_slopes else lambda x: (value(x), 0 * x))
    try:
        found = None if checks.is_traced(designs) else _on_host(at_each, designs)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "JAX cannot trace mean: write it with jax.numpy (jnp.where for a branch), or use "
            "Problem.from_callable"
        ) from error
    if found is None:
        return at_each(jnp.asarray(designs, float))

    means, slopes = found
    varies = np.ptp(means) > 0 or np.any(slopes * np.ptp(designs))
    if varies and np.ptp(means) < 100 * np.spacing(np.abs(means).max()):
        warnings.warn(
            f"mean computes in {means.dtype}, which cannot resolve the differences in it: "
            "subtract a constant inside it"
            + f", or {checks.X64_MEND}"
            * (means.dtype != np.float64),
            SelectionWarning,
            stacklevel=4,
        )
    return means.astype(np.float64), slopes.astype(np.float64)


def _on_host(function: Callable[..., Any], designs: np.ndarray) -> list[np.ndarray] | None:
    converted: list[weakref.ref] = []

    def evaluate() -> list[np.ndarray] | None:
        program = jax.make_jaxpr(lambda x: function(x))(jnp.asarray(designs, float))
        converted.extend(map(weakref.ref, _converted_constants(program)))
        if checks.is_traced(program.consts):
            return None
        with jax.ensure_compile_time_eval():
            run = jax.jit(functools.partial(jax.core.eval_jaxpr, program.jaxpr))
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
    for constant in getattr(program, "consts", ()):
        wrapped = isinstance(constant, np.ndarray) and type(constant) is not np.ndarray
        if wrapped and constant.dtype == np.float64:
            yield constant
    for equation in getattr(program, "eqns", ()):
        for nested in jax.tree.leaves(list(equation.params.values())):
            yield from _converted_constants(nested)
