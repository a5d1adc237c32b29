"""Joining arrays in a way that the GPU compiler gets right.

XLA may put a concatenation inside a Triton fusion with a reduction. That fails to compile, or gives
wrong numbers, depending on the shapes (jax-ml/jax 39157, 39486 and 40588). No compiler option of
ours reaches a user's own `jit`, so a barrier in the program keeps each concatenation out of such
fusions. The linter refuses `jnp.stack` and its kin in the package.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


def concatenate(arrays: Sequence[ArrayLike], axis: int = 0) -> Array:
    return fenced(jnp.concatenate(arrays, axis))


def stack(arrays: Sequence[ArrayLike], axis: int = 0) -> Array:
    return fenced(jnp.stack(arrays, axis))


def append(array: ArrayLike, entry: ArrayLike) -> Array:
    return concatenate([jnp.ravel(array), jnp.ravel(entry)])


def vstack(arrays: Sequence[ArrayLike]) -> Array:
    return concatenate([jnp.atleast_2d(array) for array in arrays])


@jax.jit
def fenced(array: Array) -> Array:
    return jax.lax.platform_dependent(
        array, cuda=jax.lax.optimization_barrier, rocm=jax.lax.optimization_barrier, default=_same
    )


def _same(array: Array) -> Array:
    return array
