import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ocbag_jax as ocbag
from ocbag_jax._src.fits.kriging import belief, learning, posterior
from ocbag_jax._src.fits.kriging.kernel import Points, correlation, correlation_times
from ocbag_jax._src.fits.linalg import inverse_root
from ocbag_jax._src.policies.kriging import kriging_data
from tests.oracles.all_designs import rows

LENGTHS = np.array([0.7, 1.6])


def matern(a, b):
    r = np.sqrt(5 * np.sum(((a[:, None] - b[None]) / LENGTHS) ** 2, axis=2))
    return (1 + r + r * r / 3) * np.exp(-r)


def dense_correlation(x, step=1e-4):
    """Of all values and then each partial derivative, by central differences."""
    stencils = [[(1, 0)], *([(0.5 / step, step * e), (-0.5 / step, -step * e)] for e in np.eye(2))]
    return np.block(
        [
            [sum(u * v * matern(x + s, x + t) for u, s in a for v, t in b) for b in stencils]
            for a in stencils
        ]
    )


def data_of(size, visited, mean):
    rng = np.random.default_rng(0)
    x = np.vstack([[[-1, -1], [1, 1]], rng.uniform(-1, 1, (size - 2, 2))])
    index = np.repeat(np.arange(visited), rng.integers(2, 30, visited))
    values, slopes = jax.vmap(jax.value_and_grad(mean))(x[index])
    batch = ocbag.Batch.of(
        index, values + 0.1 * rng.normal(size=len(index)), slopes + rng.normal(size=slopes.shape)
    )
    return x, jax.jit(lambda state: kriging_data(ocbag.tell(state, batch)))(ocbag.init(x))


@pytest.mark.parametrize("size", [3, 20, 70])
def test_the_inverse_root_equals_numpys(size):
    factor = np.random.default_rng(0).normal(size=(size, 2 * size))
    expected = np.linalg.inv(np.linalg.cholesky(factor @ factor.T))
    np.testing.assert_allclose(jax.jit(inverse_root)(factor @ factor.T), expected, atol=1e-5)


def test_the_kernels_derivatives_equal_finite_differences():
    x, weights = np.random.default_rng(0).uniform(-1, 1, (2, 6, 2)), np.arange(18.0)
    points, expected = Points(jnp.array(x[0]), jnp.zeros((6, 0), int)), dense_correlation(x[0])
    np.testing.assert_allclose(
        correlation(points, points, jnp.log(LENGTHS), (3, 3)), expected, atol=2e-3
    )
    product = correlation_times(points, jnp.log(LENGTHS), jnp.array(weights.reshape(3, 6)))
    np.testing.assert_allclose(product.ravel(), expected @ weights, atol=0.05)


@pytest.mark.parametrize("amplitude", [0.0, 0.3])
def test_the_float32_posterior_equals_a_dense_gaussian_process(amplitude):
    x, data = data_of(25, 15, lambda x: jnp.sin(2 * x[0]) + x[1] ** 2)

    @jax.jit
    def believe(amplitude):
        found = posterior.condition(data, posterior.Model(amplitude, jnp.log(LENGTHS)))
        return belief.believe(data, found, jnp.int32(4))[0], found.deviance

    (fit, gap_variance), deviance = believe(amplitude)
    basis, w = (
        rows(x).transpose(1, 0, 2).reshape(75, 6),
        np.sqrt(np.float64(data.precision)).ravel(),
    )
    prior = amplitude * dense_correlation(x) + posterior.TREND_SD**2 * basis @ basis.T
    marginal, readings = np.eye(75) + np.outer(w, w) * prior, w * np.ravel(data.readings)
    gain = np.linalg.solve(marginal, w[:, None] * prior).T
    covariance = (prior - gain @ (w[:, None] * prior))[:25, :25]
    gaps = np.eye(25) - np.eye(25)[4]
    np.testing.assert_allclose(fit.mean, (gain @ readings)[:25], atol=3e-4)
    np.testing.assert_allclose(fit.variance, np.diag(covariance), rtol=0.01)
    np.testing.assert_allclose(
        gap_variance, np.diag(gaps @ covariance @ gaps.T), rtol=0.01, atol=1e-6
    )
    expected = np.linalg.slogdet(marginal)[1] + readings @ np.linalg.solve(marginal, readings)
    assert deviance == pytest.approx(expected, rel=1e-3)


def test_a_variable_that_does_not_matter_gets_the_longer_length():
    _, data = data_of(25, 25, lambda x: jnp.sin(5 * x[0]))
    short, long = np.exp(jax.jit(learning.learn)(data).models.log_lengths[1])
    assert long > 3 * short
