import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ocbag_jax as ocbag
from ocbag_jax import allocation, policies, problems
from ocbag_jax._src.samples import normal
from tests.oracles import published
from tests.support import assert_same_rate

DESIGNS = np.array([3.0, 1, 4, 0, 2])  # not in order, as known variances then are not
STEPS = np.arange(1.0, 11)
TWINS = {
    policies.AOAP: published.aoap,
    policies.MCEI: published.mcei,
    policies.GCEI: published.gcei,
}
seeds = st.integers(0, 10**6)


@jax.jit
def state_of(means, variances, counts):
    state = ocbag.init(DESIGNS)
    means, scatter, counts = (
        x[state.grid.order] for x in (means, variances * (counts - 1), counts)
    )
    table = dataclasses.replace(state.table, count=counts, value_mean=means, value_scatter=scatter)
    return dataclasses.replace(state, data=table, spent=counts.sum())


@jax.jit
def planned(policy, state, size):
    return ocbag.ask(policy, state, size).by_design(len(DESIGNS))


def random_table(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(0, 0.5, 5), rng.uniform(0.3, 4, 5), rng.integers(5, 60, 5).astype(np.int32)


@pytest.mark.parametrize("rule", TWINS)
@given(seeds, st.sampled_from([1, 9]))
def test_a_rule_places_each_run_as_its_twin_does(rule, seed, size):
    means, variances, counts = random_table(seed)
    expected = counts.copy()
    for _ in range(size):
        expected[TWINS[rule](means, variances, expected)] += 1
    found = planned(rule(), state_of(means, variances, counts), size)
    np.testing.assert_array_equal(counts + found, expected)


def test_known_variances_stand_in_for_the_samples_own_in_the_callers_order_and_units():
    means, variances, counts = random_table(1)
    expected = planned(policies.GCEI(), state_of(means, variances, counts), 40)
    selector = ocbag.Selector(DESIGNS, policies.GCEI(variances=1e6 * variances), confirm=0)
    selector.tell_summary(DESIGNS, 1e3 * means + 7, 5.0, counts)
    assert np.sum(selector.ask(40)[:, None] == DESIGNS, axis=0).tolist() == expected.tolist()


def test_wrong_variances_are_refused():
    with pytest.raises(ValueError, match="variances must be above zero"):
        policies.AOAP(variances=[1, 0])
    with pytest.raises(ValueError, match="one number or 5"):
        ocbag.Selector(DESIGNS, "mcei:variances=[1]")


@pytest.mark.parametrize("rule", [*TWINS, policies.BudgetAdaptiveOCBA])
def test_designs_that_tie_exactly_get_the_runs(rule):
    state = state_of(np.array([1.0, 0, 1, 1, 0]), np.full(5, 0.25), np.full(5, 20, np.int32))
    found = planned(rule(), state, 200)
    assert found[1] + found[4] == 200
    assert min(found[1], found[4]) > 80


@given(seeds, st.sampled_from([1, 300, 10_000]))
def test_budget_adaptive_ocba_aims_at_its_twins_shares(seed, size):
    means, variances, counts = random_table(seed)
    shares = published.budget_adaptive_shares(means, variances, counts.sum() + size)
    found = planned(policies.BudgetAdaptiveOCBA(), state_of(means, variances, counts), size)
    expected = size * allocation.shares_toward(shares, counts, size)
    np.testing.assert_allclose(found, expected, atol=1.01, rtol=1e-3)


@pytest.mark.parametrize("seed", [0, 3])
def test_top_two_thompson_runs_each_design_as_often_as_its_twin(seed):
    table = random_table(seed)
    size = 4000

    def one_run(seed):
        return planned(
            policies.TopTwoThompson(), dataclasses.replace(state_of(*table), seed=seed), 1
        )

    found = jax.vmap(one_run)(np.arange(size, dtype=np.uint32)).mean(axis=0)
    expected = published.top_two_thompson(*table, size, np.random.default_rng(0))
    assert_same_rate(found, expected, size, size)


def test_a_normal_beyond_a_point_has_the_truncated_law():
    z, level = np.meshgrid([-8.0, -1, 0, 3, 9.9, 10.1, 40], [0.01, 0.5, 0.99])
    expected = stats.truncnorm.isf(level, z, np.inf)
    np.testing.assert_allclose(jax.jit(normal.beyond)(z, level), expected, atol=2e-4)


@pytest.mark.parametrize("batch", [None, pytest.param(1, marks=pytest.mark.slow)])
def test_halving_keeps_the_better_half_as_its_twin_does(batch):
    study = problems.monotone(sd=11 - STEPS), policies.SequentialHalving(batch=batch), [600], 4000
    curve = ocbag.estimate_pcs(*study, record=lambda run: run.state.table.count)
    stages = [15] * 5 + [45] * 2 + [95, 170, 170]
    assert np.all(np.sort(curve.records[:, 0]) == stages)
    expected = published.halving_pcs(STEPS, 11 - STEPS, 600, 20_000, np.random.default_rng(0))
    assert_same_rate(curve.pcs, expected, 4000, 20_000)


@pytest.mark.slow
@pytest.mark.parametrize("rule", TWINS)
def test_the_shares_converge_to_the_rate_optimal_ones(rule, optimised):
    sds = np.array([1.5, 1, 2, 0.7, 1])
    curve = ocbag.estimate_pcs(problems.monotone(5, 0.3, sds), rule(variances=sds**2), [50_000], 16)
    best = allocation.rate_optimal(0.3 * np.arange(5), sds**2).shares
    np.testing.assert_allclose(curve.shares[0], best, atol=0.02)


@pytest.mark.slow
def test_the_default_is_level_with_gcei_where_the_best_design_is_noisiest(optimised):
    def problem(kind):
        return {
            "monotone": problems.monotone(sd=11 - STEPS),
            "slippage": problems.slippage(sd=np.geomspace(2, 0.5, 10)),
        }[kind]

    kinds = {"kind": ["monotone", "slippage"]}
    table = ocbag.sweep(problem, ["default", "gcei"], [600], 4000, parameters=kinds)
    for row in table.rows[1::2]:
        assert row["difference"] < 0.015 + 2 * row["difference_stderr"]


def test_the_usual_configurations():
    np.testing.assert_allclose(problems.slippage(3, gap=0.2).regrets, [0, 0.2, 0.2])
    np.testing.assert_allclose(problems.monotone(3, gap=2).regrets, [0, 2, 4])
    assert not problems.monotone().grid.ordered
    problem = problems.random_means(2000, spread=3.0)
    drawn = jax.jit(problem.instance)(jax.random.key(0)).regrets
    assert np.std(drawn) == pytest.approx(3, abs=4 * 3 / np.sqrt(2 * 2000))
