import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ocbag_jax._src.allocation.goals.verdict import probability_best
from ocbag_jax._src.fits.spline import kalman
from ocbag_jax._src.fits.spline.kalman import smooth


def dense_prior(x, roughness, sd):
    """The covariance of all values and then all gradients, integrated in closed form."""
    s, t = x[:, None], x[None, :]
    low, high = np.minimum(s, t), np.maximum(s, t)
    values = low**3 * (10 * high**2 - 5 * high * low + low**2) / 120
    mixed = np.where(s < t, s**3 * (4 * t - s), t**2 * (6 * s**2 - 4 * s * t + t**2)) / 24
    slopes = low**2 * (3 * high - low) / 6
    basis = np.block([[x**0, 0 * x], [x, x**0], [x**2 / 2, x]]).T
    return (
        roughness * np.block([[values, mixed], [mixed.T, slopes]]) + basis * np.square(sd) @ basis.T
    )


@jax.jit
def chain_of(evidence, model):
    filtered = kalman.run_filter(evidence, model)
    fitted = smooth(filtered, evidence, model.offsets, jnp.ones((2, len(evidence.value))))
    chain = fitted.gaussian
    # Unit shocks give a factor of the covariance that the draws have.
    factor = chain.deviations(jnp.eye(chain.num_shocks))
    look_ahead = chain.look_ahead(jnp.array([5]), jnp.array([9]), 0)
    return filtered.log_evidence, fitted, chain.gap_variance(5), factor, look_ahead


@pytest.mark.parametrize(
    ("roughness", "walk", "offsets", "bias"),
    [(0, 0, 0, 0), (30, 0, 0, 0), (3000, 0, 0, 0), (30, 0.1, 0, 0.5), (3, 0, 0.01, 0.2)],
)
def test_the_float32_smoother_equals_a_dense_gaussian_process(roughness, walk, offsets, bias):
    rng, k = np.random.default_rng(0), 14
    x = np.append(0, np.cumsum(rng.uniform(0.03, 0.25, k - 1)))
    weights = rng.uniform(1, 500, (2, k)) * (rng.random((2, k)) < 0.7)
    coupling = rng.normal(size=k) * 0.2 * (offsets == 0)
    readings = np.array([np.sin(x), np.cos(x)]) + 0.1 * rng.normal(size=(2, k))
    rows = np.diff(x, prepend=0), *np.zeros((4, k)), readings[0], weights[0], coupling
    evidence = kalman.Evidence(*map(jnp.array, (*rows, readings[1], weights[1])))
    model = kalman.Model(*jnp.array([roughness, 0.0, 0.0, walk, offsets, bias, bias / 2]))
    log_evidence, fitted, gap_variance, factor, look_ahead = chain_of(evidence, model)

    # The oracle's prior is narrower than the filter's flat one, or float64 would not hold it.
    sd, shorter = np.full(3, 300.0), np.minimum.outer(x, x)
    prior, root = dense_prior(x, roughness, sd), np.sqrt(weights.ravel())
    prior[:k, :k] += walk * shorter + offsets * np.eye(k)
    prior[k:, k:] += bias * (1 + shorter / 2)
    uncouple = np.block([[np.eye(k), -np.diag(coupling)], [np.zeros((k, k)), np.eye(k)]])
    read = root[:, None] * uncouple
    marginal = read @ prior @ read.T + np.eye(2 * k)
    gain = np.linalg.solve(marginal, read @ prior).T
    mean, posterior = gain @ (root * readings.ravel()), prior - gain @ read @ prior
    gaps, whitened = np.eye(k, 2 * k) - np.eye(2 * k)[5], root * readings.ravel()
    expected = (
        -(np.linalg.slogdet(marginal)[1] + whitened @ np.linalg.solve(marginal, whitened)) / 2
    )

    close = {"rtol": 2e-3, "atol": 1e-6}
    assert log_evidence + np.log(1e12 / sd.prod()) == pytest.approx(expected, abs=0.02)
    np.testing.assert_allclose(fitted.gaussian.mean, mean[:k], atol=2e-4)
    np.testing.assert_allclose(fitted.gaussian.variance, np.diag(posterior)[:k], **close)
    np.testing.assert_allclose(factor @ factor.T, posterior[:k, :k], **close)
    np.testing.assert_allclose(
        np.delete(gap_variance, 5), np.delete(np.diag(gaps @ posterior @ gaps.T), 5), **close
    )
    np.testing.assert_allclose(fitted.leverage, np.diag(read @ gain)[:k], atol=2e-3)
    with_gap = uncouple @ posterior @ gaps[9]
    np.testing.assert_allclose(
        look_ahead.covariance.ravel(), with_gap, atol=2e-3 * np.abs(with_gap).max()
    )
    np.testing.assert_allclose(
        look_ahead.variance.ravel(), np.diag(uncouple @ posterior @ uncouple.T), **close
    )


@pytest.mark.parametrize("roughness", [0.0, 0.3, 30.0])
def test_the_probability_of_being_best_is_close_to_monte_carlo_and_errs_low(roughness):
    x = np.linspace(0, 2, 40)
    mean, cov = 30 * (x - x[18]) ** 2, dense_prior(x, roughness, 0.6)[:40, :40]
    gaps, steps = np.eye(40) - np.eye(40)[18], np.diff(np.eye(40), axis=0, prepend=0)
    zeta, step = (np.diag(rows @ cov @ rows.T) + 1e-20 for rows in (gaps, steps))
    ours = probability_best(*map(jnp.array, (mean / np.sqrt(zeta), zeta, step, 18)))
    draws = np.random.default_rng(0).multivariate_normal(mean, cov, 100_000, check_valid="ignore")
    truth = np.mean(draws.argmin(1) == 18)
    assert 0.3 < truth < 0.99
    assert truth - 0.03 < ours < truth + 4 * np.sqrt(truth * (1 - truth) / 100_000)
