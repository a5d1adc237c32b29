"""The terms of a quadratic in several variables, and their partial derivatives."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ocbag_jax._src.compiler import joining


def quadratic_rows(
    x: Float[Array, "n d"], pairs: tuple[np.ndarray, np.ndarray], channels: int
) -> Float[Array, "channels n terms"]:
    """r = (1, x, x_i x_j for each of the `pairs`), then its first `channels − 1` derivatives."""
    (size, dimension), (i, j) = x.shape, pairs
    values = joining.concatenate([jnp.ones((size, 1), x.dtype), x, x[:, i] * x[:, j]], axis=1)
    axes = np.eye(dimension, dtype=x.dtype)[: channels - 1, None, :]
    linear = jnp.broadcast_to(
        np.pad(axes, ((0, 0), (0, 0), (1, 0))), (channels - 1, size, dimension + 1)
    )
    second = axes[..., i] * x[None, :, j] + x[None, :, i] * axes[..., j]
    return joining.concatenate([values[None], joining.concatenate([linear, second], axis=2)])
