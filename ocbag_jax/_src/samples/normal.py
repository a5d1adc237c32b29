"""Tails of the normal distribution, with derivatives that stay right far out in float32."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ocbag_jax._src.base.arrays import namespace
from ocbag_jax._src.compiler.fusion import log1p

Z_95 = 1.959964
_FAR = 4.0  # beyond this the continued fraction has converged
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@jax.custom_jvp
def tail(z: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Φ(−z)."""
    return 0.5 * jax.lax.erfc(z * math.sqrt(0.5))


tail.defjvps(lambda tangent, _, z: -tangent * jnp.exp(-0.5 * z * z - _LOG_ROOT_TWO_PI))


@jax.custom_jvp
def log_tail_and_hazard(z: Float[Array, "*n"]) -> tuple[Float[Array, "*n"], Float[Array, "*n"]]:
    """log Φ(−z) and φ(z) / Φ(−z). Far out they come from Laplace's continued fraction."""
    far = jnp.maximum(z, _FAR)
    fraction = far
    for term in range(40 if z.dtype == jnp.float64 else 8, 0, -1):
        fraction = far + term / fraction
    smaller = tail(jnp.abs(z))
    log_density = -0.5 * z * z - _LOG_ROOT_TWO_PI
    near = jnp.where(z < 0, 1 - smaller, smaller)
    hazard = jnp.where(z < _FAR, jnp.exp(log_density) / near, fraction)
    logarithm = jnp.log(jnp.where(z < _FAR, near, hazard))
    # Just under 1 the logarithm needs what the subtraction rounded away.
    lost = jnp.where(z < 0, 1 - near - smaller, 0)
    return jnp.where(z < _FAR, logarithm + lost, log_density - logarithm), hazard


@log_tail_and_hazard.defjvp
def _tangents(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    (z,) = primals
    (change,) = tangents
    logarithm, hazard = log_tail_and_hazard(z)
    return (logarithm, hazard), (-change * hazard, change * hazard_slope(z, hazard))


def hazard_slope(z: Float[Array, "*n"], hazard: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Far out, where hazard − z cancels, it is the asymptotic series."""
    small = 1 / jnp.maximum(z, _FAR) ** 2
    series = 1 - small * (1 - small * (6 - 50 * small))
    return jnp.where(z < (100 if z.dtype == jnp.float64 else 10), hazard * (hazard - z), series)


def hazard(z: Float[Array, "*n"]) -> Float[Array, "*n"]:
    return log_tail_and_hazard(z)[1]


def log_tail(z: Float[Array, "*n"]) -> Float[Array, "*n"]:
    return log_tail_and_hazard(z)[0]


def log_improvement(z: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """log(φ(z) − z Φ(−z)), the expected excess of a standard normal over z ≥ 0."""
    near = jnp.minimum(z, 20)
    factor = jnp.where(z < 20, 1 - near / hazard(near), 1 / (z * z + 3))
    return jnp.log(factor) - z * z / 2 - _LOG_ROOT_TWO_PI


def beyond(z: Float[Array, "*n"], level: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The point that a standard normal passes with probability `level`, given that it passes z."""
    near = -jax.scipy.special.ndtri(level * tail(jnp.minimum(z, 10)))
    far = jnp.sqrt(z * z - 2 * jnp.log(level))
    return jnp.where(z < 10, near, far - jnp.log(far / jnp.maximum(z, 10)) / far)


def from_student(t: Float[Array, "*n"], dof: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The normal score with about the tail of Student's `t` (Wallace, 1959)."""
    dof = jnp.maximum(dof, 0.5)
    square = jnp.clip(t * t / dof, 1e-12, 1e30)
    shrink = jnp.sqrt(log1p(square) / square) * (8 * dof + 1) / (8 * dof + 3)
    return jnp.clip(t, -1e15, 1e15) * shrink


def student_quantile(z: float, dof: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The inverse of `from_student`."""
    xp = namespace(dof)
    dof = xp.maximum(dof, 0.5)
    return xp.sqrt(dof * xp.expm1((z * (8 * dof + 3) / (8 * dof + 1)) ** 2 / dof))


def student_widening(dof: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The factor on a standard error that makes ± 1.96 of it a 95% interval."""
    return student_quantile(Z_95, dof) / Z_95
