import jax
import numpy as np
import pytest
from scipy import stats

import ocbag_jax as ocbag
from ocbag_jax import OCBAG, Problem, problems

SHUFFLED = Problem.from_function(lambda x: 0.3 * x, [2.0, 0, 3, 1])


def counts_and_regret(run):
    return {"counts": run.state.grid.in_callers_order(run.state.table.count), "regret": run.regret}


def test_records_are_of_each_macro_replication_and_the_shares_are_their_mean(tmp_path):
    curve = ocbag.estimate_pcs(SHUFFLED, "ocba", [200, 50], 300, record=counts_and_regret)
    counts = curve.records["counts"]
    assert counts.shape == (300, 2, 4)
    np.testing.assert_array_equal(counts.sum(axis=2), np.tile([200, 50], (300, 1)))
    np.testing.assert_allclose(curve.shares, counts.mean(axis=0) / [[200], [50]], rtol=1e-5)
    np.testing.assert_array_equal(np.mean(curve.records["regret"] == 0, axis=0), curve.pcs)
    assert np.argsort(-curve.shares[0]).tolist() == [1, 3, 0, 2]
    drawn = curve.plot(tmp_path / "shares.png").axes[1].lines[1].get_ydata()
    np.testing.assert_array_equal(drawn, curve.shares[::-1, 1])


@pytest.mark.slow
def test_a_policy_with_no_table_has_shares_and_a_record_changes_nothing():
    study = problems.random_quadratic(), OCBAG(), [50, 333], 4096
    plain = ocbag.estimate_pcs(*study)
    recorded = ocbag.estimate_pcs(*study, record=lambda run: run.regret)
    np.testing.assert_array_equal(recorded.pcs, plain.pcs)
    counts = ocbag.estimate_pcs(*study, record=counts_and_regret).records["counts"]
    shares = counts / counts.sum(axis=2, keepdims=True)
    stderr = shares.std(axis=0) * np.sqrt(5 / 4096)
    assert np.all(np.abs(plain.shares - shares.mean(axis=0)) < 4 * stderr + 1e-4)


def test_a_python_simulator_gives_shares_and_records_too():
    problem = Problem.from_callable(
        lambda x, rng: 100 - x + rng.normal(), [2.0, 0, 3, 1], True, true_means=[98, 100, 97, 99]
    )

    def record(run):
        return counts_and_regret(run) | {"means": run.recommendation.means}

    curve = ocbag.estimate_pcs(problem, "ocba", [40, 80], 3, record=record)
    np.testing.assert_allclose(curve.shares, curve.records["counts"].mean(axis=0) / [[40], [80]])
    np.testing.assert_allclose(curve.records["means"].mean(axis=0), [[98, 100, 97, 99]] * 2, atol=1)
    assert jax.tree.leaves(ocbag.estimate_pcs(problem, "ocba", [40], 1).records) == []


def test_records_are_refused_with_a_checkpoint_before_any_run(tmp_path):
    with pytest.raises(ValueError, match="leave out record or checkpoint"):
        ocbag.estimate_pcs(SHUFFLED, record=counts_and_regret, checkpoint=tmp_path / "study.json")
    assert not list(tmp_path.iterdir())
    with pytest.raises(TypeError, match="record must be a function"):
        ocbag.estimate_pcs(SHUFFLED, record="regret")


@pytest.mark.parametrize("right", [0, 1, 150, 200])
def test_the_interval_is_clopper_and_pearsons(right):
    zeros = dict.fromkeys(["budgets", "stderr", "opportunity_cost", "spent"], np.zeros(1))
    curve = ocbag.Curve(pcs=np.array([right / 200]), macro_reps=200, **zeros)
    expected = stats.binomtest(right, 200).proportion_ci()
    np.testing.assert_allclose([*curve.pcs_lower, *curve.pcs_upper], expected, atol=1e-9)
