"""Random variates as plain elementwise arithmetic, so that they fuse with the code around them.

On CPUs `jax.random` runs its cipher as a loop that XLA cannot fuse, and its chi-square rejects
and retries. Either costs more than a whole round of OCBAG.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.fusion import once

Bits = UInt32[Array, "*n"]

_GOLDEN = np.uint32(0x9E3779B9)  # 2³² over the golden ratio
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))

# The Cornish-Fisher series of the cube root of a chi-square: with s = sqrt(2 / (9 dof)), the
# quantile at normal score z is dof (1 + Σ_j s^(j+1) p_j(z))³. Row j holds p_j, highest power
# first, in powers of z² (times z for even j). The first two rows are Wilson and Hilferty's rule.
_CUBE_ROOT_SERIES = (
    (1.0,),
    (-1.0,),
    (-1 / 12, 1 / 4),
    (1 / 15, 4 / 15, -7 / 15),
    (-1 / 32, -5 / 12, -15 / 32),
    (1 / 315, 2 / 7, 134 / 105, 121 / 105),
    (301 / 28800, -1519 / 28800, -3641 / 3200, -79349 / 28800),
)
SERIES_FROM_DOF = 8
_FIXED_DRAWS = 131_071  # beyond it they repeat. It is a prime, so that rows do not

# With w = −log(1 − x²), √2 erfinv(x) / x is a smooth function of w (Giles, 2012). This is its
# minimax ratio of quintics, highest power first. It is within 1e-8 of it for every float32 uniform.
_NUMERATOR = (3.51198726e-05, 9.08152879e-04, 0.0109380839, 0.0839289916, 0.43215225, 1.25331415)
_DENOMINATOR = (1.33002089e-06, 1.81578831e-04, 1.85226735e-03, 0.0322008678, 0.0830084774, 1.0)


class Stream(NamedTuple):
    """A counter-based source of bits: each (`step`, `draw`) gives two independent words."""

    first: Bits
    second: Bits
    step: Bits

    @staticmethod
    def of(key: PRNGKeyArray) -> "Stream":
        first, second = jax.random.bits(key, (2,), jnp.uint32)
        return Stream(first, second, jnp.zeros((), jnp.uint32))

    def fork(self, number: int) -> "Stream":
        """An independent stream."""
        return self._replace(second=self.second + np.uint32(number))

    def at(self, step: ArrayLike) -> "Stream":
        return self._replace(step=jnp.asarray(step).astype(jnp.uint32))

    def bits(self, draw: ArrayLike) -> tuple[Bits, Bits]:
        return threefry(self.first, self.second, self.step, jnp.asarray(draw).astype(jnp.uint32))

    def key(self, draw: ArrayLike) -> PRNGKeyArray:
        return jax.random.wrap_key_data(joining.stack(self.bits(draw), -1), impl="threefry2x32")

    def normals(self, *shape: int) -> Array:
        return normal(self.bits(jnp.arange(math.prod(shape)).reshape(shape))[0])

    def uniforms(self, *shape: int) -> Array:
        return uniform(self.bits(jnp.arange(math.prod(shape)).reshape(shape))[1])


class FixedStream(NamedTuple):
    """Draws that are the same at every call. They are constants, so they need no cipher."""

    path: tuple[int, ...] = ()

    def fork(self, number: int) -> "FixedStream":
        return FixedStream((*self.path, number))

    def at(self, step: int) -> "FixedStream":
        return FixedStream((*self.path, 0, step))

    def normals(self, *shape: int) -> Array:
        generator = np.random.default_rng([0, *self.path])
        return _latin_hypercube(generator, generator.standard_normal, shape)

    def uniforms(self, *shape: int) -> Array:
        generator = np.random.default_rng([1, *self.path])
        return _latin_hypercube(generator, lambda n: generator.uniform(1e-7, 1 - 1e-7, n), shape)


def _latin_hypercube(generator: np.random.Generator, draw: Callable, shape: tuple) -> Array:
    """Constants, of which each row has one from every stratum of the distribution."""
    rows = -(-min(math.prod(shape), _FIXED_DRAWS) // shape[-1])
    strata = np.sort(draw(rows * shape[-1])).reshape(-1, rows)
    shuffled = generator.permuted(generator.permuted(strata, axis=1).T, axis=1)
    constants = jnp.asarray(shuffled.ravel()[:_FIXED_DRAWS], float)
    # Without the barrier, XLA works on the constants while it compiles, and slowly.
    return jnp.resize(jax.lax.optimization_barrier(constants), shape)


Draws = Stream | FixedStream


def seed_key(seed: int) -> PRNGKeyArray:
    """A key that uses all 64 bits of the seed, whatever JAX's settings."""
    words = np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)
    return jax.random.wrap_key_data(jax.device_put(words), impl="threefry2x32")


@jax.jit
def threefry(key0: Bits, key1: Bits, x0: Bits, x1: Bits) -> tuple[Bits, Bits]:
    """Threefry-2x32 with 20 rounds (Salmon and others, 2011): JAX's own cipher, unrolled."""
    keys = (key0, key1, key0 ^ key1 ^ np.uint32(0x1BD11BDA))
    x0 = x0 + key0
    x1 = x1 + key1
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            x0 = x0 + x1
            x1 = x0 ^ ((x1 << rotation) | (x1 >> (32 - rotation)))
        x0 = x0 + keys[group % 3]
        x1 = x1 + (keys[(group + 1) % 3] + group)
    return x0, x1


def uniform(bits: Bits) -> Float[Array, "*n"]:
    """Strictly inside (0, 1)."""
    dtype = jnp.result_type(float)
    if dtype == jnp.float64:
        return (bits.astype(dtype) + 0.5) * 2.0**-32
    return ((bits >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23


def evenly_varying(spent: ArrayLike) -> Float[Array, "*n"]:
    """A number in [0, 1) that stands in for a random one: a low-discrepancy sequence in `spent`."""
    turn = jnp.asarray(spent).astype(jnp.uint32) * _GOLDEN + np.uint32(2**31)
    return (turn >> 16).astype(jnp.int32).astype(float) * 2.0**-16


def normal(bits: Bits) -> Float[Array, "*n"]:
    x = once(2 * uniform(bits) - 1)
    if x.dtype == jnp.float64:
        return once(math.sqrt(2) * jax.lax.erf_inv(x))
    # `erf_inv` without its log1p, which took a fifth of a study. Both factors here are exact.
    # Each `once` ends a kernel, since a CPU overlaps the steps of a short loop better.
    w = once(-jnp.log((1 - x) * (1 + x)))
    return x * _polynomial(_NUMERATOR, w) / _polynomial(_DENOMINATOR, w)


@functools.partial(jax.jit, static_argnames="large")
def chi_square(bits: tuple[Bits, ...], dof: Array, large: bool = False) -> Float[Array, "*n"]:
    """A chi-square variate with integer `dof`, and 0 when that is not positive.

    Below 8 degrees of freedom it is exact: two for each exponential and one for a squared normal.
    From 8 on it inverts the distribution function, to within 1e-5 in probability. `large` promises
    that `dof` is at least 8.
    """
    z = normal(bits[0])
    product = math.prod(jnp.where(dof >= 2 * pair, uniform(bits[pair]), 1) for pair in (1, 2, 3))
    few = jnp.where((dof > 0) & (dof & 1 == 1), z * z, 0) - 2 * jnp.log(product)
    many = chi_square_quantile(z, jnp.maximum(dof, SERIES_FROM_DOF).astype(z.dtype))
    return once(many if large else jnp.where(dof < SERIES_FROM_DOF, few, many))


def chi_square_quantile(z: Float[Array, "*n"], dof: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The chi-square quantile at normal score `z`, for 8 or more degrees of freedom."""
    s = jnp.sqrt((2 / 9) / dof)
    series = jnp.zeros_like(z)
    for order, coefficients in reversed(list(enumerate(_CUBE_ROOT_SERIES))):
        term = _polynomial(coefficients, z * z)
        series = s * (series + (term if order % 2 else term * z))
    return dof * jnp.maximum(1 + series, 0) ** 3


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Any:
    """Horner's rule, written out: `jnp.polyval` is a loop, which does not fuse."""
    return functools.reduce(lambda total, coefficient: total * x + coefficient, coefficients)  # type: ignore[arg-type, return-value]
