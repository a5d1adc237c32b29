"""Matrix products at full precision, and the inverse of a Cholesky factor.

The factorisation is plain arithmetic, not a call to LAPACK or cuSOLVER. So it vectorises under
`vmap`, and lowers alike for every platform. On a CPU a batched LAPACK call also waits on XLA's own
threads, and deadlocks when those are all running such programs, as they are in a study.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ocbag_jax._src.base.arrays import AnyArray
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.fusion import batched_like, once

_UNROLLED = 6  # the longest axis that is written out as single numbers
_BLOCK = 16  # rows, in a strip of a large matrix


def dot(left: AnyArray, right: AnyArray) -> Array:
    """The matrix product at full precision. A GPU or TPU would use fewer bits than float32 has."""
    return _fenced_product(jnp.matmul, left, right)


def _fenced_product(multiply: Callable[..., Array], left: AnyArray, right: AnyArray) -> Array:
    """A product between barriers, since XLA's GPU compiler may fuse in a reshape, and then fail."""
    return joining.fenced(multiply(*joining.fenced((left, right)), precision="highest"))


def applied(matrix: Float[Array, "m n"], stack: Float[Array, "n ..."]) -> Float[Array, "m ..."]:
    """The product along the first axis. A short one is unrolled, and so fuses."""
    if len(stack) > _UNROLLED:
        return _fenced_product(functools.partial(jnp.tensordot, axes=1), matrix, stack)
    columns = jnp.expand_dims(matrix.T, range(2, stack.ndim + 1))
    first, *others = (column * row[None] for column, row in zip(columns, stack, strict=True))
    return sum(others, first)


def inverse_root(matrix: Float[Array, "n n"], unroll: bool = True) -> Float[Array, "n n"]:
    """L⁻¹, where L Lᵀ is the positive definite `matrix`.

    It is Gaussian elimination in place: the columns that are done hold those of the inverse. A
    large matrix goes by strips of rows, and one product brings each up to date in its turn. To
    `unroll` a tiny one pays under a wide `vmap`, and takes long to compile.
    """
    size = len(matrix)
    if unroll and size <= _UNROLLED:
        return _unrolled(matrix)
    if size <= 2 * _BLOCK:
        return _by_rows(matrix)
    whole = -(-size // _BLOCK) * _BLOCK
    rows = jnp.arange(whole, dtype=jnp.int32)
    padded = jnp.pad(matrix, (0, whole - size)) + jnp.diag((rows >= size).astype(matrix.dtype))

    def eliminate(done: Array, start: Array) -> tuple[Array, None]:
        strip = jax.lax.dynamic_slice_in_dim(padded, start, _BLOCK)
        above = jax.lax.dynamic_slice_in_dim(done, start, _BLOCK, axis=1)
        strip = jnp.where((rows >= start)[None, :], strip, 0) - dot(once(above.T), done)
        root = _by_rows(jax.lax.dynamic_slice_in_dim(strip, start, _BLOCK, axis=1))
        strip = jax.lax.dynamic_update_slice_in_dim(dot(root, strip), root, start, axis=1)
        done = jax.lax.dynamic_update_slice_in_dim(done, jnp.zeros_like(above), start, axis=1)
        return jax.lax.dynamic_update_slice_in_dim(done, strip, start, axis=0), None

    return jax.lax.scan(eliminate, jnp.zeros_like(padded), rows[::_BLOCK])[0][:size, :size]


def log_determinant(root: Float[Array, "n n"]) -> Float[Array, ""]:
    """The log determinant of the matrix whose `inverse_root` is `root`."""
    return -2 * jnp.sum(jnp.log(jnp.diag(root)))


def _unrolled(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """`_by_rows` on single numbers. Under `vmap`, arrays this short would defeat SIMD."""
    size = len(matrix)
    eps = jnp.finfo(matrix.dtype).eps
    work = [[matrix[i, j] for j in range(size)] for i in range(size)]
    result = []
    for row in range(size):
        scale = once(jax.lax.rsqrt(jnp.maximum(work[row][row], eps * jnp.abs(matrix[row, row]))))
        scaled = [scale if j == row else entry * scale for j, entry in enumerate(work[row])]
        for i in range(row + 1, size):
            work[i] = [(0 if j == row else work[i][j]) - scaled[i] * scaled[j] for j in range(size)]
        zero = batched_like(scale, jnp.zeros_like(scale))
        result.append(joining.stack(scaled[: row + 1] + [zero] * (size - 1 - row)))
    return joining.stack(result)


def _by_rows(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """`inverse_root`, a row at a time. Its masks multiply: LLVM does not vectorise a selection."""
    size = len(matrix)
    dtype = matrix.dtype

    def eliminate(work: Array, step: tuple) -> tuple[Array, Array]:
        row, least, others, later = step
        line = jax.lax.dynamic_index_in_dim(work, row, keepdims=False)
        pivot = jax.lax.dynamic_index_in_dim(line, row, keepdims=False)
        scaled = once((line * others + (1 - others)) * jax.lax.rsqrt(jnp.maximum(pivot, least)))
        return work * others[None] - jnp.outer(scaled * later, scaled), scaled * (1 - later)

    # Rounding can leave nothing of a pivot whose column the others explain.
    least = jnp.finfo(dtype).eps * jnp.abs(jnp.diag(matrix))
    masks = 1 - np.eye(size, dtype=dtype), 1 - np.tri(size, dtype=dtype)
    return jax.lax.scan(eliminate, matrix, (np.arange(size, dtype=np.uint32), least, *masks))[1]
