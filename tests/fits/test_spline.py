import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from ocbag_jax._src.allocation.probability import probability_best
from ocbag_jax._src.fits.spline import covariance, kalman
from ocbag_jax._src.fits.spline.noise import estimate_noise
from ocbag_jax._src.samples.summary import Summary


def dense_prior(x, roughness, sd):
    """The covariance of all values and then all gradients, integrated in closed form."""
    s, t = x[:, None], x[None, :]
    low, high = np.minimum(s, t), np.maximum(s, t)
    values = low**3 * (10 * high**2 - 5 * high * low + low**2) / 120
    mixed = np.where(s < t, s**3 * (4 * t - s), t**2 * (6 * s**2 - 4 * s * t + t**2)) / 24
    slopes = low**2 * (3 * high - low) / 6
    basis = np.block([[x**0, 0 * x], [x, x**0], [x**2 / 2, x]]).T
    return roughness * np.block([[values, mixed], [mixed.T, slopes]]) + sd**2 * basis @ basis.T


@pytest.mark.parametrize("roughness", [0.0, 30.0, 3000.0])
def test_the_float32_smoother_equals_a_dense_gaussian_process(roughness):
    rng, k, best = np.random.default_rng(0), 14, 5
    x = np.append(0, np.cumsum(rng.uniform(0.03, 0.25, k - 1)))
    weights = rng.uniform(1, 500, (2, k)) * (rng.random((2, k)) < 0.7)
    coupling, readings = (
        rng.normal(size=k) * 0.2,
        np.array([np.sin(x), np.cos(x)]) + 0.1 * rng.normal(size=(2, k)),
    )
    rows = (
        np.diff(x, prepend=0),
        np.ones(k),
        np.zeros(k),
        np.zeros(k),
        readings[0],
        weights[0],
        coupling,
        readings[1],
        weights[1],
    )
    model = kalman.Model(jnp.array(roughness), jnp.array(kalman.EVEN))
    filtered = kalman.run_filter(kalman.Evidence(*map(jnp.array, rows)), model, (10.0,) * 3)
    spread = covariance.spread(filtered, best)

    prior, root = dense_prior(x, roughness, 10.0), np.sqrt(weights.ravel())
    read = root[:, None] * np.block(
        [[np.eye(k), -np.diag(coupling)], [np.zeros((k, k)), np.eye(k)]]
    )
    marginal = read @ prior @ read.T + np.eye(2 * k)
    gain = prior @ read.T @ np.linalg.inv(marginal)
    mean, posterior = gain @ (root * readings.ravel()), prior - gain @ read @ prior
    gaps, steps = np.eye(k, 2 * k) - np.eye(2 * k)[best], np.diff(np.eye(k, 2 * k), axis=0)
    evidence = stats.multivariate_normal(cov=marginal).logpdf(root * readings.ravel())

    close = {"rtol": 1e-3, "atol": 1e-7}
    assert filtered.log_evidence - np.log(1000) - k * np.log(2 * np.pi) == pytest.approx(
        evidence, abs=0.01
    )
    np.testing.assert_allclose(np.concatenate(kalman.smoothed(filtered)), mean, atol=1e-4)
    np.testing.assert_allclose(
        [*spread.state[0][0], *spread.state[1][1]], np.diag(posterior), **close
    )
    np.testing.assert_allclose(spread.gap, np.diag(gaps @ posterior @ gaps.T), **close)
    np.testing.assert_allclose(spread.step[1:], np.diag(steps @ posterior @ steps.T), **close)
    with_gap = covariance.covariance_with(spread, jnp.array(gaps[9, :k]))
    np.testing.assert_allclose(
        np.concatenate(with_gap), posterior @ gaps[9], atol=1e-3 * np.abs(posterior @ gaps[9]).max()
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


@pytest.mark.parametrize(
    ("sds", "pooled"), [(np.ones(30), True), (np.geomspace(0.1, 10, 30), False)]
)
def test_the_noise_model_tells_even_noise_from_uneven(sds, pooled):
    rng, index = np.random.default_rng(0), np.repeat(np.arange(30), 6)
    noise = rng.multivariate_normal([0, 0], [[1, -0.9], [-0.9, 1]], len(index)).T * sds[index]
    found = estimate_noise(
        jnp.full(30, 2 / 29), Summary.singles(*jnp.array(noise), True).grouped(index, 30)
    )
    error = np.sqrt(np.mean(np.log(found.value_var / sds**2) ** 2))
    assert error < (
        4 * np.sqrt(2 / 150) if pooled else np.sqrt(2 / 5)
    )  # pooled, or better than alone
    assert (found.dof.min() > 100) == pooled
    assert np.mean(found.correlation) == pytest.approx(-0.9, abs=4 * 0.19 / 150**0.5)
