import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import special, stats

import ocbag_jax as ocbag
from ocbag_jax._src.samples import normal, variates
from ocbag_jax._src.samples.summary import Summary

LEVEL = 1e-4  # of each distribution test


def test_the_cipher_is_threefry():
    key, counter = np.array([123, 2**32 - 5], np.uint32), np.arange(20, dtype=np.uint32)
    ours = variates.threefry(*key, counter[:10], counter[10:])
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counter))


@pytest.mark.parametrize("dof", [*range(1, 13), 20, 98, 1000, 10**6])
def test_chi_square_has_its_distribution(dof):
    stream, draws = variates.Stream.of(jax.random.key(dof)), jnp.arange(400_000)
    sample = variates.chi_square((*stream.bits(draws), *stream.at(1).bits(draws)), jnp.int32(dof))
    assert stats.kstest(np.float64(sample), stats.chi2(dof).cdf).pvalue > LEVEL


def test_the_chi_square_series_is_within_its_stated_error(float64):
    z, dof = np.linspace(-6, 6, 241)[:, None], np.array([*range(8, 200), 10**4, 10**7], float)
    quantile = variates.chi_square_quantile(*map(jnp.asarray, np.broadcast_arrays(z, dof)))
    assert np.abs(stats.chi2.cdf(quantile, dof) - stats.norm.cdf(z)).max() < 1e-5


@pytest.mark.parametrize("count", [2, 3, 12])
def test_a_batch_drawn_directly_is_distributed_as_its_replications(count):
    problem = ocbag.Problem.from_function(lambda x: 3 * x, [1.0], 2.0, 0.5, correlation=-0.6)
    plan = ocbag.Plan(jnp.zeros(20_000, jnp.int32), jnp.full(20_000, count, jnp.int32))
    drawn = jax.jit(ocbag.Problem.sample)(problem, plan, jax.random.key(0)).summary
    raw = np.random.default_rng(0).multivariate_normal(
        [3, 3], [[4, -0.6], [-0.6, 0.25]], (20_000, count)
    )
    mean, centred = raw.mean(1), raw - raw.mean(1, keepdims=True)
    for ours, theirs in [
        (drawn.value_mean + problem.offset, mean[:, 0]),
        (drawn.value_mean + problem.offset + 4 * drawn.gradient_mean, mean @ [1, 4]),
        (drawn.value_scatter, (centred[..., 0] ** 2).sum(1)),
        (drawn.gradient_scatter, (centred[..., 1] ** 2).sum(1)),
        (drawn.cross_scatter, centred.prod(2).sum(1)),
    ]:
        assert stats.ks_2samp(ours, theirs).pvalue > LEVEL


def test_every_float32_normal_is_scipys_quantile():
    bits = np.arange(2**23, dtype=np.uint32) << 9
    quantiles = special.ndtri((np.arange(2**23) + 0.5) / 2**23)
    np.testing.assert_allclose(jax.jit(variates.normal)(bits), quantiles, rtol=2e-6)


@pytest.mark.parametrize("counts", [(2, 0, 1), (3, 2, 4), (35, 0, 64)])
def test_scatter_drawn_for_pooling_sums_to_the_right_chi_square(counts):
    problem = ocbag.Problem.from_function(lambda x: x, [0.0, 1.0, 2.0], 2.0, 0.5)

    def pooled(key, counts):
        plan = ocbag.Plan(jnp.arange(3), counts)
        drawn = problem.simulator.draw_pooled(plan, plan.size, variates.Stream.of(key), True)
        return drawn.value_scatter.sum() / 4, drawn.gradient_scatter.sum() / 0.25

    keys = jax.random.split(jax.random.key(0), 20_000)
    both = jax.jit(jax.vmap(pooled, (0, None)))(keys, jnp.array(counts))
    dof = sum(max(count - 1, 0) for count in counts)
    for scatter, freedom in [(both[0], dof), (both[1], dof), (both[0] + both[1], 2 * dof)]:
        assert stats.kstest(scatter, stats.chi2(freedom).cdf).pvalue > LEVEL


def test_the_log_tail_and_its_derivatives_are_right_far_out_in_float32():
    z = np.array([-8, -1, 0, 1, 3.9, 4.1, 9.3, 30, 100, 1000])
    hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
    first = jax.grad(normal.log_tail)
    value, slope, bend = (
        jax.jit(jax.vmap(f))(jnp.array(z)) for f in (normal.log_tail, first, jax.grad(first))
    )
    np.testing.assert_allclose(value, special.log_ndtr(-z), rtol=2e-5)
    np.testing.assert_allclose(slope, -hazard, rtol=2e-5)
    np.testing.assert_allclose(bend, -hazard * (hazard - z), rtol=1e-4)


@pytest.mark.parametrize("dof", [4.0, 10.0, 300.0])
def test_student_scores(dof):
    t = np.array([-2.0, 0.5, 2, 3])
    ours = normal.tail(normal.from_student(jnp.array(t), jnp.array(dof)))
    np.testing.assert_allclose(ours, stats.t.sf(t, dof), rtol=0.02)
    assert normal.student_quantile(1.96, jnp.array(dof)) == pytest.approx(
        stats.t.ppf(0.975, dof), 0.01
    )


@given(seed=st.integers(0, 2**16), cut=st.integers(1, 39))
def test_merged_summaries_equal_numpy_however_the_data_are_cut(seed, cut):
    rng = np.random.default_rng(seed)
    group, values, slopes = (
        rng.permutation(np.arange(40) % 3),
        1e8 + rng.normal(size=40),
        rng.normal(size=40),
    )
    first, second = (
        Summary.singles(values[part], slopes[part], True).grouped(group[part], 3)
        for part in (slice(cut), slice(cut, None))
    )
    merged = first.merge(second)
    for design in range(3):
        mine = group == design
        scatter = np.cov(values[mine], slopes[mine]) * (mine.sum() - 1)
        ours = merged.value_scatter, merged.cross_scatter, merged.gradient_scatter
        np.testing.assert_allclose(
            [x[design] for x in ours], scatter[np.triu_indices(2)], atol=1e-5
        )
        assert merged.value_mean[design] == pytest.approx(values[mine].mean(), abs=1e-7)


def test_identical_replications_have_no_scatter_at_all():
    same = jnp.full(7, 0.1)
    assert Summary.singles(same, same, True).grouped(jnp.zeros(7, int), 1).gradient_scatter[0] == 0
