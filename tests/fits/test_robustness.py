"""The noise model, and the parts of a fit that guard against odd designs and heavy tails."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import ocbag_jax as ocbag
from ocbag_jax._src.designs.geometry import log_scale
from ocbag_jax._src.fits.hypotheses import EXPECTED_OUTLIERS, Fitted, Gaussian, weigh_outliers
from ocbag_jax._src.fits.noise import Noise, excess_kurtosis
from ocbag_jax._src.fits.points import Points
from ocbag_jax._src.fits.readings import Readings
from ocbag_jax._src.samples.summary import Summary


@given(seed=st.integers(0, 999), cut=st.integers(0, 60), scale=st.sampled_from([1e-9, -1, 1e12]))
def test_merged_tails_equal_scipys_skewness_and_kurtosis(seed, cut, scale):
    rng = np.random.default_rng(seed)
    index, values = np.arange(60) % 3, rng.lognormal(size=60)
    first, second = (
        Summary.singles(values[part], values[part], False).grouped(index[part], 3)
        for part in (slice(cut), slice(cut, None))
    )
    tails = first.merge(second).rescaled(0, scale, 1).tails
    columns = scale * values.reshape(20, 3)
    np.testing.assert_allclose(tails.skew * 20**0.5, stats.skew(columns), atol=1e-9)
    np.testing.assert_allclose(tails.peak * 20, stats.kurtosis(columns, fisher=False))


def test_gaussian_noise_seldom_shows_an_excess_and_a_rare_event_does():
    values, index = np.random.default_rng(0).normal(size=4000 * 50), np.repeat(np.arange(4000), 50)
    values[0] = 100
    table = Summary.singles(values, values, False).grouped(index, 4000)
    excess = excess_kurtosis(jax.tree.map(jnp.asarray, table))
    assert excess[0] > 35
    assert np.mean(excess[1:] > 0) < 0.01 + 3 * np.sqrt(0.01 / 4000)


def test_the_chance_of_an_odd_design_equals_that_from_refitting_without_it():
    x, precision = np.linspace(-1, 1, 9), 25.0
    y = x * x + np.random.default_rng(0).normal(size=9) / 5 - (np.arange(9) == 6)
    basis = np.vander(x, 3)
    hat = basis @ np.linalg.pinv(basis)
    mean, leverage, one = hat @ y, np.diag(hat), np.ones(9)
    fit = Fitted(Gaussian(mean, leverage / precision), y - mean, precision * one, leverage)
    noise = Noise(0.4 * one[None], None, 1e4 * one, None)
    readings = types.SimpleNamespace(noise=noise, points=Points(one[:, None], None))
    found = weigh_outliers(fit, readings, one > 0)
    height = mean - mean.min()
    usual = min(height.max() ** 2 / 4 + 4 / precision, 1.6)
    for design, offset_var in enumerate(usual + height**2 + (y - mean) ** 2):
        others = np.arange(9) != design
        weights = basis[design] @ np.linalg.pinv(basis[others])
        miss, variance = y[design] - weights @ y[others], (1 + weights @ weights) / precision
        odd, plain = stats.norm.logpdf(miss, scale=np.sqrt([variance + offset_var, variance]))
        chance = special.expit(odd - plain + np.log(EXPECTED_OUTLIERS / 9))
        np.testing.assert_allclose(found.chance[design], chance, rtol=0.02)
    assert np.argmax(found.chance) == 6


@jax.jit
def noise_of(values, gradients):
    """Among 30 designs, which take the rows in turn."""
    index = jnp.arange(len(values)) % 30
    state = ocbag.tell(ocbag.init(np.linspace(-1, 1, 30)), ocbag.Batch.of(index, values, gradients))
    readings = Readings.of(state.grid, state.table)
    noise, square = readings.noise, readings.unit**2
    return noise._replace(variance=noise.variance * square, seen_var=noise.seen_var * square)


@pytest.mark.parametrize(
    ("sds", "pooled"), [(np.ones(30), True), (np.geomspace(0.1, 10, 30), False)]
)
def test_the_noise_model_tells_even_noise_from_uneven(sds, pooled):
    noise = np.random.default_rng(0).multivariate_normal([0, 0], [[1, -0.9], [-0.9, 1]], 180).T
    found = noise_of(*noise * np.tile(sds, 6))
    error = np.sqrt(np.mean(np.log(found.variance[0] / sds**2) ** 2))
    # As good as pooling, or better than each design alone.
    assert error < (4 * np.sqrt(2 / 150) if pooled else np.sqrt(2 / 5))
    assert (found.dof.min() > 50) == pooled
    assert np.mean(found.correlation) == pytest.approx(-0.9, abs=4 * 0.19 / 150**0.5)


def test_a_design_that_has_missed_the_rare_events_is_not_taken_for_quiet():
    losses = (
        np.isin(np.arange(180), [3, 50, 77, 140]) + np.random.default_rng(0).normal(size=180) / 20
    )
    assert noise_of(losses, losses).variance[0].min() > 0.5 * losses.var()


@pytest.mark.parametrize(
    ("values", "by_ratios"),
    [
        (10.0 ** np.arange(-6, 1), True),
        ([1, 2, 5, 10, 20, 50], True),
        ([0, 1e-4, 1e-3, 1e-2], True),
        (np.arange(1, 40), False),
        (np.linspace(0.1, 100, 9), False),
        ([-1, 1, 10, 100], False),
        ([1, 100], False),
    ],
)
def test_only_values_that_are_spaced_by_ratios_get_a_log_scale(values, by_ratios):
    found = log_scale(np.array(values, float)[:, None], np.dtype(float))
    assert (found is not None) == by_ratios
    if by_ratios:
        np.testing.assert_allclose(
            found.positions[:, 0], np.linspace(-1, 1, len(values)), atol=0.07
        )


@pytest.mark.parametrize(("low", "high"), [(0, 1), (0.95, -0.05), (100, 300)])
def test_the_variance_of_two_outcomes_follows_from_the_rate(low, high):
    events = np.random.default_rng(0).random((6, 30)) < np.linspace(0, 0.6, 30)
    values = np.where(events, high, low).ravel()
    rates = (events.sum(axis=0) + 1) / 8
    expected = (high - low) ** 2 * rates * (1 - rates)
    noise = noise_of(values, values)
    np.testing.assert_allclose(noise.seen_var, expected, rtol=1e-3)
    assert np.all((expected < 1.001 * noise.variance[0]) & (noise.variance[0] < 1.5 * expected))
