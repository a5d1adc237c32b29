"""The PCS, the chances of being best and the expected loss, against a million draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ocbag_jax._src.allocation.goals.verdict import DRAWS, judge
from ocbag_jax._src.fits.posterior import Posterior


@jax.jit
def verdict_of(mean, factor, own_var, tolerance):
    posterior, best = Posterior.of_factor(mean, factor, own_var, 1e6), jnp.argmin(mean)
    return judge(posterior, best, posterior.gap_variances(best), tolerance)


@given(seed=st.integers(0, 999), tolerance=st.sampled_from([0.0, 0.3]))
def test_the_verdict_equals_monte_carlo(seed, tolerance):
    rng = np.random.default_rng(seed)
    mean, factor, own_var = rng.normal(size=6), rng.normal(size=(6, 2)) / 2, rng.random(6) / 2
    draws = rng.multivariate_normal(mean, factor @ factor.T + np.diag(own_var), 50_000)
    losses = draws[:, mean.argmin()] - draws.min(axis=1)
    found, stderr = verdict_of(mean, factor, own_var, tolerance), 0.5 / np.sqrt(DRAWS)
    assert found.pcs == pytest.approx(np.mean(losses <= tolerance), abs=2 * stderr)
    shares = np.bincount(draws.argmin(axis=1), minlength=6) / len(draws)
    np.testing.assert_allclose(found.probability_best, shares, atol=3 * stderr)
    assert found.probability_best.sum() == pytest.approx(1, abs=1e-5)
    assert found.expected_loss == pytest.approx(
        losses.mean(), abs=4 * losses.std() / np.sqrt(DRAWS) + 1e-3
    )


def test_the_expected_loss_has_students_tails():
    posterior = Posterior.of_factor(jnp.array([0, 1.5]), np.zeros((2, 0)), 0.5, 4.0)
    found = jax.jit(judge)(posterior, 0, posterior.gap_variances(0), 0.0)
    losses = np.maximum(np.random.default_rng(0).standard_t(4, 10**6) - 1.5, 0)
    assert found.expected_loss == pytest.approx(losses.mean(), abs=2 * losses.std() / DRAWS**0.5)


def test_one_close_rival_gives_the_normal_tail_and_its_derivative_however_far_out():
    def error(gap):
        return (
            1
            - verdict_of(
                jnp.array([0, 1, 0, 0, 0, 0]) * gap + 99 * (np.arange(6) > 1),
                np.zeros((6, 2)),
                np.full(6, 0.5),
                0.0,
            ).pcs
        )

    for gap in (0.5, 2.0, 3.5):
        value, slope = jax.value_and_grad(error)(gap)
        assert value == pytest.approx(stats.norm.sf(gap), rel=2e-3)
        assert slope == pytest.approx(-stats.norm.pdf(gap), rel=2e-3)
