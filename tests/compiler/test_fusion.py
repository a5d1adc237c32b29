"""The helpers that make programs faster must leave their answers alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gammaln

from ocbag_jax._src.compiler.fusion import greatest, in_lanes, known_zero, least, log1p
from ocbag_jax._src.fits.noise import _log_gamma


def test_log1p_and_its_slope_equal_numpys():
    x = np.append(0, np.logspace(-20, 30, 2000)).astype(np.float32)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log1p)))(x)
    np.testing.assert_allclose(values, np.log1p(np.float64(x)), rtol=2e-6)
    np.testing.assert_allclose(slopes, 1 / (1 + np.float64(x)), rtol=5e-6)


def test_differences_of_log_gamma_equal_scipys():
    x = np.linspace(1.5, 60, 200)
    errors = jax.jit(_log_gamma)(x) - gammaln(x)
    assert np.ptp(errors) < 2e-4


@pytest.mark.parametrize("size", [1, 8, 11, 16])
def test_spare_lanes_reach_neither_a_result_nor_a_derivative(size):
    def roots(x):
        return in_lanes(lambda row: row**0.5, x)

    x = np.arange(1, size + 1, dtype=np.float32)
    found, slopes = jax.jit(lambda x: (roots(x), jax.jacrev(roots)(x)))(x)
    np.testing.assert_allclose(found, x**0.5, rtol=1e-6)
    np.testing.assert_allclose(slopes, np.diag(0.5 / x**0.5), rtol=1e-6)


@pytest.mark.parametrize("axis", [None, 0, 1])
def test_the_extremes_and_their_slopes_equal_jaxs(axis):
    def both(low, high):
        def spread(x):
            return high(x, axis) - 2 * low(x, axis)

        return jax.jit(lambda x: (spread(x), jax.jacrev(spread)(x)))(x)

    x = np.random.default_rng(0).normal(size=(3, 5))
    jax.tree.map(np.testing.assert_allclose, both(least, greatest), both(jnp.min, jnp.max))


def change_in_sine(x):
    return known_zero(jnp.sin(x) - jax.lax.stop_gradient(jnp.sin(x)))


def test_a_known_zero_is_never_computed():
    def has_sine(function):
        return " sine(" in jax.jit(function).lower(np.ones(3)).compile().as_text()

    assert has_sine(jnp.sin)
    assert not has_sine(jax.vmap(change_in_sine))
    np.testing.assert_array_equal(jax.jit(change_in_sine)(np.ones(3)), 0)


def test_a_known_zero_keeps_its_derivatives_inside_a_scan():
    def total(x, weight):
        def step(carry, factor):
            return carry + weight * change_in_sine(factor * x), None

        return jax.lax.scan(step, 0.0, jnp.array([1.0, 2.0]))[0]

    # The inner derivative does not pass through the zero, so a custom rule would be gone by then.
    mixed = jax.grad(jax.grad(total, 1))(0.3, 1.0)
    second = jax.grad(jax.grad(total))(0.3, 1.0)
    np.testing.assert_allclose(mixed, np.cos(0.3) + 2 * np.cos(0.6), rtol=1e-5)
    np.testing.assert_allclose(second, -np.sin(0.3) - 4 * np.sin(0.6), rtol=1e-5)
