import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads

from ocbag_jax import allocation
from tests.oracles import published


@given(st.integers(0, 10**6), st.sampled_from([1e-6, 1, 1e6]))
def test_the_rate_optimal_shares_are_scipys(seed, unit):
    rng = np.random.default_rng(seed)
    means, variances = rng.normal(size=5), rng.lognormal(size=5)
    shares, rate = published.rate_optimal(means, variances)
    found = allocation.rate_optimal(unit * means, unit**2 * variances)
    np.testing.assert_allclose(found.shares, shares, atol=1e-4)
    np.testing.assert_allclose(found.rate, rate, rtol=1e-4)
    assert allocation.decay_rate(rng.dirichlet(np.ones(5)), means, variances) < rate


def test_the_rate_is_the_slope_of_the_log_error():
    means, shares = np.array([0, 0.3, 0.5, 1, 2]), np.array([0.3, 0.3, 0.2, 0.1, 0.1])
    errors = [
        published.pfs(means, (budget * shares) ** -0.5) * budget**0.5 for budget in (1e4, 2e4)
    ]
    slope = np.log(errors[0] / errors[1]) / 1e4
    assert allocation.decay_rate(shares, means, 1.0) == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("means", [[0, 0.3, 0.7, 0.5], [0, 0.3, 0.3, 0.3]], ids=["apart", "alike"])
def test_the_derivatives_match_differences(means, float64):
    arguments = np.array(means), np.array([1, 2, 0.5, 3])
    check_grads(jax.jit(allocation.rate_optimal), arguments, 1, eps=1e-6, atol=1e-6)


def test_a_tie_or_an_empty_share_has_rate_0_and_finite_derivatives():
    means = np.array([0.0, 0, 1, 2, 3])
    found = allocation.rate_optimal(means, 1.0)
    np.testing.assert_allclose([*found.shares, found.rate], [0.5, 0.5, 0, 0, 0, 0], atol=1e-6)
    slopes = jax.jit(jax.jacfwd(allocation.rate_optimal))(means, 1.0)
    assert np.isfinite(slopes.shares).all()
    assert allocation.decay_rate([0, 0, 1], [0, 1, 2], 1.0) == 0
    with pytest.raises(ValueError, match="shares must list 3"):
        allocation.decay_rate([1], [0, 1, 2], 1.0)
