"""The helpers that make programs faster must leave their answers alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gammaln

from ocbag_jax._src.compiler.fusion import greatest, in_lanes, least, log1p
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
