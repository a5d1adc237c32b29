"""The derivatives of optimal shares, from the conditions that they meet and not from a solver."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ocbag_jax._src.compiler.fusion import batched_like, known_zero
from ocbag_jax._src.fits.linalg import dot, inverse_root

Shares = Float[Array, " n"]
Slopes = Callable[[Shares], Shares]
# From the slopes' linear map and a change in them, the move that levels them again and sums to 0.
Leveller = Callable[[Slopes, Shares], Shares]


def at_optimum(slopes: Slopes, shares: Shares, leveller: Leveller) -> Shares:
    """The same `shares`, at which `slopes` are all equal, with derivatives that keep them so.

    They are in whatever `slopes` closes over, in both modes and to any order.
    """

    def solved(slopes: Slopes, shares: Shares) -> Shares:
        if jax.__version_info__ >= (0, 12):
            return shares
        # Inside a `scan`, JAX 0.10 drops a custom rule after its first use. So for second
        # derivatives to be right there, a Newton step of length 0 carries the first.
        values, linear = jax.linearize(slopes, shares)
        move = leveller(linear, values - jax.lax.stop_gradient(values))
        return shares + known_zero(jnp.where(jnp.isfinite(move), move, 0))

    return jax.lax.custom_root(slopes, shares, solved, lambda *change: -leveller(*change))


def by_newton(linear: Slopes, change: Shares, free: Array) -> Shares:
    """A `Leveller` for a few shares, of which only the `free` move."""
    units = batched_like(free[0], jnp.eye(len(change), dtype=change.dtype))
    # A column at a time, since XLA's GPU compiler fails on some products under a second `vmap`.
    hessian = jax.lax.map(linear, units)
    step = functools.partial(newton_step, hessian, free=free)
    # The step is linear, and goes through `jvp` so that the fences of its products transpose.
    return jax.jvp(step, (jnp.zeros_like(change),), (change,))[1]


def newton_step(hessian: Array, gradient: Array, free: Array, gain: Array | float = 0.0) -> Array:
    """The Newton step in the `free` shares that adds `gain` to their sum."""
    ones = free.astype(hessian.dtype)
    diagonal = jnp.abs(jnp.diag(hessian))
    # Adding a constant changes no step of a fixed sum, and makes the matrix definite.
    scale = jax.lax.stop_gradient(jnp.min(jnp.where(free, diagonal, jnp.max(diagonal)))) + 1e-30
    # Where several allocations are equally good, the damping picks the shortest step.
    damping = 100 * jnp.finfo(hessian.dtype).eps * diagonal
    matrix = jnp.outer(ones, ones) * (hessian + scale) + jnp.diag(jnp.where(free, damping, 1))
    root = inverse_root(matrix)
    along, level = (dot(dot(root, side), root) for side in (ones * gradient, ones))
    return level * (jnp.sum(along) + gain) / jnp.maximum(jnp.sum(level), 1e-30) - along
