"""Helpers that steer XLA's CPU compiler toward fast and sound code."""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ocbag_jax._src.base.arrays import length, pytree, static, take
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.joining import SMALL

T = TypeVar("T")

# Under vmap a short trailing axis defeats SIMD, so axes up to this length are unrolled.
SHORT_AXIS = 3
LANES = 16  # of float32, in the widest vector registers


@pytree
class Stacked(Generic[T]):
    """A tree of like arrays. A small program keeps them as one, which takes fewer kernels."""

    arrays: Any
    structure: Any = static(default=None)

    @staticmethod
    def of(tree: Any) -> "Stacked":
        leaves, structure = jax.tree.flatten(tree)
        return Stacked(joining.stack(leaves), structure) if SMALL.value else Stacked(tree)

    @property
    def tree(self) -> T:
        if self.structure is None:
            return self.arrays
        return jax.tree.unflatten(self.structure, jnp.unstack(self.arrays))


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


def known_zero(x: Array) -> Array:
    """An `x` that is 0 and has derivatives. XLA is told so, and computes only those."""
    return _known_zero_primitive().bind(x)


@functools.cache
def _known_zero_primitive() -> Any:
    """Not a `custom_jvp`, since JAX 0.10 can drop such a rule inside a `scan`."""
    from jax.extend import core  # it loads Pallas, which a Python simulator need not wait for

    zero = core.Primitive("known_zero")
    zero.def_impl(jnp.zeros_like)
    zero.def_abstract_eval(lambda x: x)
    ad.defjvp(zero, lambda tangent, x: tangent)
    batching.defvectorized(zero)
    mlir.register_lowering(zero, mlir.lower_fun(jnp.zeros_like, multiple_results=False))
    return zero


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
    vary, at every level of nesting. And under a user's `shard_map` or explicit axes, JAX refuses a
    constant where it expects a value that varies. XLA removes the selection.
    """
    leaves = jax.tree.map(jnp.asarray, tree)
    return jax.tree.map(lambda x: jax.lax.select(True, x, jnp.full_like(x, example)), leaves)


@jax.custom_batching.custom_vmap
def added_by_all(totals: Array, index: Array, amounts: Array) -> Array:
    """`totals.at[index].add(amounts)`. Under `vmap`, all the rows add to the one `totals`.

    Rows with an index each are slow to add, so beyond 256 of those, only the first eighth count.
    """
    return totals.at[index].add(amounts)


@added_by_all.def_vmap
def _add_rows(size: int, batched: list[bool], totals: Array, index: Array, amounts: Array) -> Any:
    if not batched[1]:
        return totals.at[index].add(jnp.sum(amounts, axis=0)), False
    rows = max(size // 8, 256)
    return totals.at[index[:rows]].add(amounts[:rows]), False


def each(function: Callable[..., T], *trees: Any) -> T:
    """`vmap(function)(*trees)`, unrolled when the axis is short."""
    if length(trees) > SHORT_AXIS:
        return jax.vmap(function)(*trees)
    results = [function(*take(trees, row)) for row in range(length(trees))]
    return jax.tree.map(lambda *leaves: joining.stack(leaves), *results)


def in_lanes(function: Callable[..., T], tree: Any) -> T:
    """`vmap(function)(tree)`, padded to whole vectors. What is left over would go one by one."""
    if SMALL.value:
        return jax.vmap(function)(tree)
    size = length(tree)
    spare = -size % (LANES if size > LANES // 2 else LANES // 2)
    padded = take(tree, np.arange(size + spare, dtype=np.int32) % size)
    return take(jax.vmap(function)(padded), slice(size))


def total(array: Any) -> Any:
    """The sum of a vector, unrolled when it is short."""
    if len(array) > SHORT_AXIS:
        return jnp.sum(array, dtype=array.dtype)
    return functools.reduce(jnp.add, array)


def least(array: Array, axis: int | None = None) -> Array:
    return _extreme(jnp.ravel(array) if axis is None else array, axis or 0, False)


def greatest(array: Array, axis: int | None = None) -> Array:
    return _extreme(jnp.ravel(array) if axis is None else array, axis or 0, True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _extreme(array: Array, axis: int, highest: bool) -> Array:
    if array.ndim == 1 and len(array) <= SHORT_AXIS:
        return functools.reduce(jnp.maximum if highest else jnp.minimum, array)
    return (jnp.max if highest else jnp.min)(array, axis)


@_extreme.defjvp
def _tangent(axis: int, highest: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """By the index. JAX's own rule counts the entries that equal the extreme one.

    XLA may compute those a second time with other rounding. Then none does, which gives NaN.
    """
    (array,) = primals
    where = (jnp.argmax if highest else jnp.argmin)(array, axis, keepdims=True)
    change = jnp.take_along_axis(tangents[0], where, axis).squeeze(axis)
    return _extreme(array, axis, highest), change


def map_where(function: Callable[[Any], T], rows: Any, wanted: Array | None) -> T:
    """`lax.map`, which skips the rows that are not `wanted`, if any, and gives zeros for them."""
    if wanted is None:
        return jax.lax.map(function, rows)
    return jax.lax.map(lambda pair: only_if(pair[0], function, pair[1]), (wanted, rows))


def only_if(wanted: Array, function: Callable[[Any], T], argument: Any) -> T:
    """`function(argument)`, or zeros of its shapes at no cost."""
    traced = jax.jit(function)  # so that its shapes cost no second trace
    shapes = traced.eval_shape(argument)
    return jax.lax.cond(wanted, traced, lambda _: jax.tree.map(jnp.zeros_like, shapes), argument)
