"""Joining arrays in a way that the GPU compiler gets right.

XLA may put a concatenation inside a Triton fusion with a reduction. That fails to compile, or gives
wrong numbers, depending on the shapes (jax-ml/jax 39157, 39486 and 40588). No compiler option of
ours reaches a user's own `jit`, so barriers in the program keep each concatenation out of such
fusions. It takes one on each side, since a fusion grows both ways. The linter refuses
`jnp.stack` and its kin in the package.
"""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

T = TypeVar("T")

# Set while we trace a CPU's program whose compiling takes far longer than its running. It needs no
# fences. A CPU's study keeps them, since XLA then repeats less work: experiment 2 gains 8%.
SMALL = jax.make_user_context(False)


def concatenate(arrays: Sequence[ArrayLike], axis: int = 0) -> Array:
    return fenced(jnp.concatenate(fenced(list(arrays)), axis))


def stack(arrays: Sequence[ArrayLike], axis: int = 0) -> Array:
    return fenced(jnp.stack(fenced(list(arrays)), axis))


def append(array: ArrayLike, entry: ArrayLike) -> Array:
    return concatenate([jnp.ravel(array), jnp.ravel(entry)])


def vstack(arrays: Sequence[ArrayLike]) -> Array:
    return concatenate([jnp.atleast_2d(array) for array in arrays])


def fenced(arrays: T) -> T:
    """The same arrays. On a GPU, nothing that makes them is fused with anything that uses them."""
    return arrays if SMALL.value else fence(arrays)


@jax.jit
def fence(arrays: T) -> T:
    return jax.lax.platform_dependent(arrays, cuda=_barriers, rocm=_barriers, default=lambda x: x)


@jax.custom_jvp
def _barriers(arrays: T) -> T:
    """One for them all, or XLA would join two products that share an operand by a concatenation."""
    return jax.lax.optimization_barrier(arrays)


@_barriers.defjvp
def _tangents(primals: tuple[T], tangents: tuple[T]) -> tuple[T, T]:
    # One each, since JAX cannot transpose a barrier of which only some operands are linear.
    return _barriers(*primals), jax.tree.map(_barrier_if_real, *tangents)


def _barrier_if_real(tangent: Array) -> Array:
    return tangent if tangent.dtype == jax.dtypes.float0 else jax.lax.optimization_barrier(tangent)
