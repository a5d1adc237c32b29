"""Tails of the normal distribution, with derivatives that stay right far out in float32."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Z_95 = 1.959964
_FAR = 4.0  # beyond this the continued fraction has converged
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@jax.custom_jvp
def tail(z: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Φ(−z)."""
    return 0.5 * jax.lax.erfc(z * math.sqrt(0.5))


tail.defjvps(lambda tangent, _, z: -tangent * jnp.exp(-0.5 * z * z - _LOG_ROOT_TWO_PI))


def hazard(z: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """φ(z) / Φ(−z). Far out it is Laplace's continued fraction, which has no cancellation."""
    near, far = jnp.clip(z, -40, _FAR), jnp.maximum(z, _FAR - 1)
    fraction = far
    for term in range(40 if z.dtype == jnp.float64 else 12, 0, -1):
        fraction = far + term / fraction
    direct = jnp.exp(-0.5 * near * near - _LOG_ROOT_TWO_PI) / tail(near)
    return jnp.where(z < _FAR, direct, fraction)


@jax.custom_jvp
def log_tail(z: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """log Φ(−z)."""
    far = -0.5 * z * z - _LOG_ROOT_TWO_PI - jnp.log(hazard(z))
    near = jnp.where(z < 0, jnp.log1p(-tail(-z)), jnp.log(tail(z)))
    return jnp.where(z < _FAR, near, far)


log_tail.defjvps(lambda tangent, _, z: -tangent * hazard(z))


def from_student(t: Float[Array, "*n"], dof: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The normal score with about the tail of Student's `t` (Wallace, 1959)."""
    dof = jnp.maximum(dof, 0.5)
    square = jnp.clip(t * t / dof, 1e-12, 1e30)
    shrink = jnp.sqrt(jnp.log1p(square) / square) * (8 * dof + 1) / (8 * dof + 3)
    return jnp.clip(t, -1e15, 1e15) * shrink


def student_quantile(z: float, dof: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The inverse of `from_student`."""
    dof = jnp.maximum(dof, 0.5)
    return jnp.sqrt(dof * jnp.expm1((z * (8 * dof + 3) / (8 * dof + 1)) ** 2 / dof))


def student_widening(dof: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The factor on a standard error that makes ± 1.96 of it a 95% interval."""
    return student_quantile(Z_95, dof) / Z_95
