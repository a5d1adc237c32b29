"""The least and the greatest entry, with derivatives that rounding cannot turn into NaN.

JAX differentiates `jnp.min` by counting the entries that equal it. XLA may compute those entries a
second time, in a kernel that rounds otherwise, and then none does. Use these on computed numbers.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array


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
