"""Helpers that change no result, and steer XLA's CPU compiler toward fast and sound code.

JAX differentiates `jnp.min` by counting the entries that equal it. XLA may compute those entries a
second time, in a kernel that rounds otherwise, and then none does. Use these on computed numbers.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ocbag_jax._src.base.arrays import length, take
from ocbag_jax._src.compiler import joining

T = TypeVar("T")

# Under vmap a short trailing axis defeats SIMD, so axes up to this length are unrolled.
SHORT_AXIS = 3
LANES = 16  # of float32, in the widest vector registers


def once(tree: T) -> T:
    """The same numbers, computed once however many results use them.

    XLA copies cheap operations into every kernel that needs them, a whole cipher included, and
    JAX 0.10 drops `optimization_barrier` before that happens. It never copies a division.
    """
    return jax.tree.map(lambda x: _divided(x) if jnp.issubdtype(x.dtype, jnp.floating) else x, tree)


@jax.custom_jvp
def _divided(x: jax.Array) -> jax.Array:
    # XLA does not see that this is 1, and LLVM does, so no division is left in the kernel.
    bits = jax.lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}"))
    return x / ((bits | 1) & 1).astype(x.dtype)


_divided.defjvps(lambda tangent, _, x: tangent)


def log1p(x: jax.Array) -> jax.Array:
    """For x ≥ 0, to within 2e-6 of itself in float32. XLA's own is not vectorised."""
    if x.dtype == jnp.float64:
        return jnp.log1p(x)
    small = jnp.minimum(x, 0.04)
    series = small * (1 - small * (1 / 2 - small * (1 / 3 - small / 4)))
    return jnp.where(x < 0.04, series, jnp.log(1 + x))


def batched_like(example: jax.Array, tree: T) -> T:
    """The same numbers, which `vmap` takes to vary wherever the scalar `example` does.

    A loop whose first carry is a constant is otherwise traced again for each part that comes to
    vary, at every level of nesting. XLA removes the selection.
    """
    return jax.tree.map(
        lambda x: jax.lax.select(True, jnp.asarray(x), jnp.full_like(x, example)), tree
    )


def each(function: Callable[..., T], *trees: Any) -> T:
    """`vmap(function)(*trees)`, unrolled when the axis is short."""
    if length(trees) > SHORT_AXIS:
        return jax.vmap(function)(*trees)
    results = [function(*take(trees, row)) for row in range(length(trees))]
    return jax.tree.map(lambda *leaves: joining.stack(leaves), *results)


def in_lanes(function: Callable[..., T], tree: Any) -> T:
    """`vmap(function)(tree)`, padded to whole vectors. What is left over would go one by one."""
    size = length(tree)
    spare = -size % (LANES if size > LANES // 2 else LANES // 2)
    padded = take(tree, np.arange(size + spare, dtype=np.int32) % size)
    return take(jax.vmap(function)(padded), slice(size))


def combine(
    operation: Callable[[Any, Any], Any], reduction: Callable[[Any], Any], array: Any
) -> Any:
    """`reduction(array)`, as a chain of `operation` when the axis is short."""
    if len(array) > SHORT_AXIS:
        return reduction(array)
    result = array[0]
    for row in range(1, len(array)):
        result = operation(result, array[row])
    return result


def total(array: Any) -> Any:
    return combine(jnp.add, lambda whole: jnp.sum(whole, dtype=whole.dtype), array)


def largest(array: Any) -> Any:
    return combine(jnp.maximum, jnp.max, array)


def smallest(array: Any) -> Any:
    return combine(jnp.minimum, jnp.min, array)


def least(array: Array, axis: int | None = None) -> Array:
    return _least(jnp.ravel(array), 0) if axis is None else _least(array, axis)


def greatest(array: Array, axis: int | None = None) -> Array:
    return -least(-array, axis)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _least(array: Array, axis: int) -> Array:
    return jnp.min(array, axis)


@_least.defjvp
def _tangent(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (array,), (tangent,) = primals, tangents
    where = jnp.argmin(array, axis, keepdims=True)
    return _least(array, axis), jnp.take_along_axis(tangent, where, axis).squeeze(axis)
