"""The parts of a fit that guard against odd designs and heavy tails."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from ocbag_jax._src.fits import odd_designs
from ocbag_jax._src.fits.heavy_tails import excess_kurtosis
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
    fit = mean, leverage / precision, y - mean, precision * one, leverage, 0.4 * one, 1e4 * one
    found = odd_designs.weigh_odd_designs(odd_designs.Fitted(*map(jnp.array, fit)))
    height = mean - mean.min()
    usual = min((odd_designs.OFFSET_SIZE * height.max()) ** 2 + 4 / precision, 1.6)
    for design, offset_var in enumerate(usual + height**2 + (y - mean) ** 2):
        others = np.arange(9) != design
        weights = basis[design] @ np.linalg.pinv(basis[others])
        miss, variance = y[design] - weights @ y[others], (1 + weights @ weights) / precision
        odd, plain = stats.norm.logpdf(miss, scale=np.sqrt([variance + offset_var, variance]))
        chance = special.expit(odd - plain + np.log(odd_designs.ODD_DESIGNS / 9))
        np.testing.assert_allclose(found.chance[design], chance, rtol=0.02)
    assert np.argmax(found.chance) == 6
