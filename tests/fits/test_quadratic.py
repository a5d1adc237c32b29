import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy import stats

import ocbag_jax as ocbag
from ocbag_jax import allocation
from ocbag_jax._src.base.arrays import take
from ocbag_jax._src.fits.quadratic.gls import Moments, fit_moments
from ocbag_jax._src.samples.summary import Summary
from tests.oracles.quadratic import contrast, dense_gls
from tests.support import DESIGNS


@given(seed=st.integers(0, 2**16), supports=st.integers(2, 6), log_ratio=st.floats(-5, 5))
def test_the_float32_fit_equals_dense_gls(seed, supports, log_ratio):
    rng = np.random.default_rng(seed)
    x, values, slopes = np.linspace(2, 5, 6) + rng.uniform(0, 0.3, 6), *rng.normal(size=(2, 6))
    counts = rng.permutation(np.arange(6) < supports) * rng.integers(1, 1000, 6)
    data = x, counts, values, slopes, 2.0, 10**log_ratio
    fit, (beta, covariance) = ocbag.fit_quadratic(*data), dense_gls(*data)
    rows, c = np.vander(x, 3, increasing=True), contrast(x[0], x[3])
    np.testing.assert_allclose(fit.mean(x), rows @ beta, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(fit.variance(x), np.diag(rows @ covariance @ rows.T), rtol=2e-3)
    np.testing.assert_allclose(fit.gap_variance(x[0], x[3]), c @ covariance @ c, rtol=2e-3)


@pytest.mark.parametrize("gradient_var", [1e-9, 1e9])
def test_a_far_noisier_channel_does_not_blur_the_other(gradient_var):
    data = DESIGNS, np.full(11, 5), (DESIGNS - 0.23) ** 2, 2 * (DESIGNS - 0.23), 1.0, gradient_var
    c = contrast(0.4, 0.2)
    found = ocbag.fit_quadratic(*data).gap_variance(0.4, 0.2)
    assert found == pytest.approx(c @ dense_gls(*data)[1] @ c, rel=1e-3, abs=0)


@pytest.mark.parametrize("variances", [(0, 1), (1, 0), (0, 0)])
def test_two_supports_show_the_curvature_when_a_channel_has_no_noise(variances):
    fit = ocbag.fit_quadratic([-1, 0.4], [3, 700], [1.69, 0.01], [-2.6, 0.2], *variances)
    np.testing.assert_allclose([fit.curvature, fit.gradient(0.3)], [1, 0], atol=1e-2)


def test_constant_work_updates_equal_the_fit_from_the_table():
    rng = np.random.default_rng(1)
    index = np.repeat(np.arange(11), rng.integers(2, 9, 11))
    table = Summary.singles(*jnp.array(rng.normal(size=(2, len(index)))), True).grouped(index, 11)
    x = jnp.array(DESIGNS)
    running = Moments.of(x, Summary.empty(11))
    for rank in rng.permutation(11):
        running = running.add(x[rank], take(table, rank))
    fits = (
        jax.tree.leaves(fit_moments(moments, True)) for moments in (running, Moments.of(x, table))
    )
    np.testing.assert_allclose(*fits, rtol=1e-4, atol=1e-6)


def test_apcs_is_differentiable_in_the_data(float64):
    def pcs(counts, values, slopes, value_var):
        fit = ocbag.fit_quadratic(DESIGNS, counts, values, slopes, value_var, 2.0)
        return allocation.apcs([0.4, 0.6], [-1, 1], allocation.compare(fit, DESIGNS), 50)

    data = jnp.arange(1.0, 12), jnp.array((DESIGNS - 0.23) ** 2), jnp.array(2 * DESIGNS - 0.4), 1.5
    check_grads(jax.jit(pcs), data, order=1, eps=1e-6, rtol=1e-5)


@pytest.mark.parametrize(
    ("optimum", "best", "rivals"),
    [(0.23, 0.2, [0.4, 0]), (-2, -1, [-0.8, 1]), (0.95, 1, [0.8, -1])],
)
def test_rivals(optimum, best, rivals):
    fit = ocbag.fit_quadratic(
        DESIGNS, np.ones(11), (DESIGNS - optimum) ** 2, 2 * (DESIGNS - optimum)
    )
    comparison = allocation.compare(fit, DESIGNS)
    np.testing.assert_allclose([comparison.best, *comparison.rivals], [best, *rivals], atol=1e-6)


def test_designs_that_float32_cannot_resolve_are_refused():
    fit = ocbag.fit_quadratic(DESIGNS + 1e6, np.ones(11), DESIGNS**2)
    with pytest.raises(ValueError, match="cannot resolve designs"):
        allocation.compare(fit, DESIGNS + 1e6)


def test_the_reported_pcs_and_lack_of_fit_equal_scipy():
    rng = np.random.default_rng(2)
    index = np.repeat([0, 3, 10], 12)
    x = DESIGNS[index]
    raw = np.array([(x - 0.23) ** 2, 2 * (x - 0.23)]) + rng.normal(size=(2, 36)) * [[0.5], [1]]
    chosen = ocbag.recommend(
        ocbag.OCBAG(), ocbag.tell(ocbag.init(DESIGNS), ocbag.Batch.of(index, *raw))
    )

    means, variances = raw.reshape(2, 3, 12).mean(2), raw.reshape(2, 3, 12).var(2, ddof=1).mean(1)
    beta, covariance = dense_gls(x[::12], 12, *means, *variances)
    curve = np.polynomial.Polynomial(beta)
    best = np.argmin(curve(DESIGNS))
    contrasts = (contrast(DESIGNS[best + side], DESIGNS[best]) for side in (-1, 1))
    apcs = 1 - sum(stats.t.sf(c @ beta / np.sqrt(c @ covariance @ c), 33) for c in contrasts)
    misfit = 12 * ((means - [curve(x[::12]), curve.deriv()(x[::12])]) ** 2).sum(1) @ (1 / variances)
    assert chosen.best_index == best
    assert chosen.pcs == pytest.approx(apcs, abs=1e-3)
    assert chosen.fit_p_value == pytest.approx(stats.f.sf(misfit / 3, 3, 33), abs=1e-3)
