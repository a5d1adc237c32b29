import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import ocbag_jax as ocbag
from ocbag_jax import OCBAG, Problem, SelectionWarning
from tests.support import BEST, DESIGNS, bowl, noisy_bowl

PROBLEM = Problem.from_function(bowl, DESIGNS, 0.3, 0.3)


@pytest.mark.parametrize(
    ("cost", "budget", "runs"),
    [(0, 4, 4), (0, 5, 5), (0, 333, 333), (1, 333, 166), (0.1, 110, 100)],
)
def test_any_budget_works_and_none_is_overspent(cost, budget, runs):
    problem = Problem.from_function(bowl, DESIGNS, gradient_cost=cost)
    result = ocbag.select(problem, OCBAG(), budget)
    assert result.counts.sum() == runs
    assert result.spent == pytest.approx(runs * (1 + cost))
    assert result.spent <= budget
    assert ocbag.select(problem, ocbag.OSD(), budget + 2).counts.sum() == budget + 2


def test_the_default_policy_gives_a_whole_result():
    result = ocbag.select(PROBLEM)
    assert (result.best_index, result.stopped_by, result.warnings) == (BEST, "budget", ())
    assert result.policy.startswith("SplineOCBAG")
    assert np.all(np.abs(result.means - bowl(DESIGNS)) < result.upper - result.lower)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["best_design"] == DESIGNS[BEST]
    assert "Best design: 0.2 (index 6)" in repr(result)
    assert "<table>" in result._repr_html_()
    figure = result.plot()
    assert figure.axes[1].get_ylabel() == "replications"
    pyplot.close(figure)
    np.testing.assert_array_equal(ocbag.select(PROBLEM).means, result.means)
    assert not np.array_equal(ocbag.select(PROBLEM, seed=2**40).means, result.means)


@pytest.mark.slow
def test_confidence_stops_early_and_a_tolerance_lets_a_tie_stop():
    result = ocbag.select(PROBLEM, budget=10**6, confidence=0.95)
    assert (result.stopped_by, result.pcs >= 0.95, result.spent < 2000) == (
        "confidence",
        True,
        True,
    )
    tie = Problem.from_function(lambda x: (x - 0.1) ** 2, DESIGNS, 0.3, 0.3)
    for policy in (None, OCBAG(), ocbag.OCBA()):
        assert ocbag.select(tie, policy, 5000, confidence=0.9999).stopped_by == "budget"
        tolerant = ocbag.select(tie, policy, 50_000, confidence=0.9999, tolerance=0.05)
        assert tolerant.stopped_by == "confidence"


@pytest.mark.parametrize("policy", [OCBAG(), ocbag.OSD(), ocbag.Partitioned(OCBAG(), 3)], ids=repr)
def test_lack_of_fit_warns_and_names_the_default_policy(policy):
    problem = Problem.from_function(lambda x: jnp.exp(3 * x) - 3 * x, DESIGNS)
    with pytest.warns(SelectionWarning, match="SplineOCBAG"):
        assert ocbag.select(problem, policy, 5000).lack_of_fit


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Problem.from_function(bowl, [1, 2, 1]), "duplicate 1"),
        (lambda: Problem.from_function(bowl, []), "designs is empty"),
        (lambda: Problem.from_function(bowl, [1, np.nan]), "designs must be finite"),
        (lambda: Problem.from_function(bowl, [[[1, 2]]]), "flat list"),
        (lambda: Problem.from_function(bowl, range(10**12)), "the limit is 100,000"),
        (lambda: Problem.from_function(bowl, [0, 1e-9, 1]), "too close"),
        (lambda: Problem.from_function(bowl, DESIGNS, -1), "value_sd must be zero or more"),
        (
            lambda: Problem.from_function(bowl, DESIGNS, 1, [1, 2]),
            "gradient_sd must be one number or 11",
        ),
        (lambda: Problem.from_function(bowl, DESIGNS, gradient_cost=-1), "gradient_cost"),
        (lambda: Problem.from_function(jnp.log, DESIGNS), "nan at design -1"),
        (lambda: Problem.from_function(np.sin, DESIGNS), "jax.numpy"),
        (lambda: Problem.from_function(DESIGNS, bowl), "designs must be real"),
        (
            lambda: Problem.from_simulator(lambda x, key: jnp.ones(3), DESIGNS),
            r"shape \(3,\) at design -1",
        ),
        (lambda: Problem.from_simulator(noisy_bowl, DESIGNS), "from_callable"),
        (
            lambda: Problem.from_simulator(
                lambda x, key: x + np.random.default_rng().normal(), DESIGNS
            ),
            "freeze",
        ),
        (lambda: Problem.from_callable(noisy_bowl, DESIGNS, true_means=[1]), "true_means"),
        (lambda: ocbag.problems.random_quadratic(variance_ratio=0), "variance_ratio"),
        (lambda: ocbag.select(PROBLEM, OCBAG(), 3), "budget must be at least 4"),
        (lambda: ocbag.select(ocbag.problems.random_quadratic(11, 1, 1), OCBAG(), 7), "at least 8"),
        (lambda: ocbag.select(PROBLEM, budget=10**10), "the limit"),
        (lambda: ocbag.select(PROBLEM, budget=10.5), "whole number"),
        (lambda: ocbag.select(PROBLEM, confidence=95), "such as 0.95"),
        (lambda: ocbag.select(PROBLEM, tolerance=-1), "tolerance"),
        (lambda: ocbag.select(PROBLEM, OCBAG), r"write OCBAG\(\)"),
        (lambda: ocbag.select(bowl), "must be a Problem"),
        (lambda: ocbag.select(PROBLEM, ocbag.Partitioned(OCBAG(), 12)), "at most the 11 designs"),
        (
            lambda: ocbag.select(Problem.from_function(bowl, DESIGNS, 1, None), OCBAG()),
            "needs gradients",
        ),
        (
            lambda: ocbag.select(Problem.from_callable(lambda x, rng: x, DESIGNS), OCBAG()),
            "needs gradients",
        ),
        (lambda: ocbag.estimate_pcs(PROBLEM, OCBAG(), [3, 100]), "at least 4"),
        (lambda: ocbag.estimate_pcs(PROBLEM, OCBAG(), []), "budgets"),
        (lambda: ocbag.estimate_pcs(PROBLEM, macro_reps=10**10), "macro_reps must be at most"),
        (lambda: ocbag.estimate_pcs(Problem.from_callable(noisy_bowl, DESIGNS)), "true_means"),
        (lambda: ocbag.select(PROBLEM, seed=jax.random.key(0)), "seed must be a whole number"),
        (lambda: ocbag.Selector(DESIGNS).tell(0.0, (1.0, 2.0)), r"tell\(x, value, gradient\)"),
        (
            lambda: ocbag.select(Problem.from_callable(lambda x, rng: sys.exit(0), DESIGNS)),
            r"sys.exit\(0\) at design -1",
        ),
        (lambda: OCBAG(batch=0), "batch must be at least 1"),
        (lambda: OCBAG(initial=1), "initial must be at least 2"),
        (lambda: OCBAG(supports="best"), "'optimal' or 'mirror'"),
    ],
)
def test_bad_arguments_name_their_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_simulator_that_fixes_its_own_seed_gets_a_notice(caplog):
    ocbag.select(Problem.from_callable(noisy_bowl, DESIGNS), OCBAG(), 40)
    assert not caplog.text
    seeded = Problem.from_callable(lambda x, _: noisy_bowl(x, np.random.default_rng(1)), DESIGNS)
    assert "fixing its own seed" in ocbag.select(seeded, ocbag.OCBA(), 60).warnings[0]
    assert "fixing its own seed" in caplog.text
    caplog.clear()
    selector = ocbag.Selector([0.0, 0.5, 1.0], OCBAG())
    selector.tell(*np.repeat([[0, 0.5, 1], [0.3, 0.1, 0.3], [-0.8, 0, 0.8]], 7, axis=1))
    assert "fixing its own seed" in repr(selector.result())
    assert "fixing its own seed" in caplog.text
