"""Code that serves both JAX arrays on a device and float64 NumPy arrays on the host."""

from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

AnyArray: TypeAlias = jax.Array | np.ndarray
Flag: TypeAlias = jax.Array | np.bool_
ArrayT = TypeVar("ArrayT", bound=AnyArray)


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
