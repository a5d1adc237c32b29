"""Arrays and pytrees of them, both JAX's on a device and float64 NumPy ones on the host."""

import dataclasses
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

AnyArray: TypeAlias = jax.Array | np.ndarray
Flag: TypeAlias = jax.Array | np.bool_
ArrayT = TypeVar("ArrayT", bound=AnyArray)
T = TypeVar("T")


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise `numpy`."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def ratio(numerator: ArrayT, denominator: AnyArray) -> ArrayT:
    """`numerator / denominator`, for a numerator that is 0 whenever the denominator is."""
    xp = namespace(numerator, denominator)
    return numerator / xp.where(denominator > 0, denominator, 1).astype(numerator.dtype)


def root(square: ArrayT) -> ArrayT:
    """The square root, with a derivative of 0 at 0, where the true one is infinite."""
    xp = namespace(square)
    return xp.where(square > 0, xp.sqrt(xp.where(square > 0, square, 1)), square)


def rounded_outward(lower: ArrayT, upper: ArrayT) -> tuple[ArrayT, ArrayT]:
    """Bounds that also admit a value which misses them by rounding alone, as 3 × 0.1 does 0.3."""
    slack = 4 * np.finfo(lower.dtype).eps
    return lower - slack * abs(lower), upper + slack * abs(upper)


def static(**options: Any) -> Any:
    """A field that is part of the compiled program, not an array."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def take(tree: T, index: Any) -> T:
    """The entries at `index` along the first axis of every leaf."""
    if isinstance(index, jax.core.Tracer):
        return jax.tree.map(lambda leaf: _gather(leaf, index), tree)
    return jax.tree.map(lambda leaf: leaf[index], tree)


@jax.jit
def _gather(leaf: jax.Array, index: jax.Array) -> jax.Array:
    """Indexing is slow to trace, and this does it once for all the leaves of a shape."""
    return leaf[index]


def masked(present: Any, array: Any, otherwise: Any) -> Any:
    """`array`, with `otherwise` in the padding of its last axis. None means that there is none."""
    if present is None:
        return array
    return jnp.where(jnp.broadcast_to(present, np.shape(array) or present.shape), array, otherwise)


def only_where(kept: AnyArray, tree: T) -> T:
    """With zeros in the other entries along the first axis of every leaf."""
    where = namespace(kept, *jax.tree.leaves(tree)).where
    return jax.tree.map(lambda x: where(kept.reshape(-1, *[1] * (x.ndim - 1)), x, 0), tree)


def choose(condition: Any, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def length(tree: Any) -> int:
    return jax.tree.leaves(tree)[0].shape[0]


def turns_in(designs: np.ndarray) -> np.ndarray:
    """For runs that are sorted by design: each one's place among those of its own, from 0."""
    return np.arange(len(designs)) - np.searchsorted(designs, designs)
