"""The tests share one set of designs, and so their compiled programs."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ocbag_jax as ocbag
from ocbag_jax import Problem, SelectionWarning, Selector
from ocbag_jax._src.allocation.rules.greedy import _lack_of_fit
from ocbag_jax._src.fits.prior import Component
from ocbag_jax._src.problems.python_simulator import replicate

DESIGNS = ocbag.grid(a=np.linspace(0, 1e6, 7), b=np.linspace(0, 1, 6))
BEST = {"a": 1e6 / 3, "b": 0.6000000000000001}


def mean(x):
    return 5 * (x["a"] / 1e6 - 0.33) ** 2 + 4 * (x["b"] - 0.6) ** 2 + np.cos(x["b"] - 0.6) / 10


def sloped(x, rng, offset=0.0):
    slope = 8 * (x["b"] - 0.6 - offset) - np.sin(x["b"] - 0.6) / 10
    return mean(x) + 0.1 * rng.normal(), {"b": slope + 0.3 * rng.normal()}


def test_a_gradient_may_cover_some_variables_and_the_stop_is_confirmed(tmp_path):
    problem = Problem.from_callable(sloped, DESIGNS)
    result = ocbag.select(problem, budget=3000, confidence=0.95, log=tmp_path / "log")
    assert result.best_design == pytest.approx(BEST)
    assert (result.stopped_by, result.confirmed, result.counts.max() >= 60) == (
        "confidence",
        True,
        True,
    )
    assert json.loads(json.dumps(result.to_dict()))["best_design"] == result.best_design
    assert len(result.plot(tmp_path / "surface.png").axes) == 2
    lines = (tmp_path / "log").read_text().splitlines(keepends=True)
    (tmp_path / "log").write_text("".join(lines[:50]))
    resumed = ocbag.select(problem, budget=3000, confidence=0.95, log=tmp_path / "log")
    np.testing.assert_array_equal(resumed.means, result.means)


@pytest.mark.parametrize(("pcs", "size"), [(None, 508), (0.0, 508), (0.8, 295), (0.9, 108)])
def test_a_coarse_batch_is_a_third_of_what_a_falling_risk_still_needs(pcs, size):
    """At a PCS of 0.8 after 1,000 runs, a risk of 0.2^(runs / 1,000) is 0.05 at 1,861."""
    state = dataclasses.replace(ocbag.init(DESIGNS), spent=jnp.int32(1000), confidence=0.95)
    assert ocbag.KrigingOCBAG().coarse_size(state, pcs) == size


def test_a_schedule_that_the_user_set_is_kept():
    class Hundreds(ocbag.KrigingOCBAG):
        def batch_size(self, spent, num_designs):
            return 100

    fine = ocbag.KrigingOCBAG(batch="fine")
    assert fine.batch_size(jnp.int32(1000), 42) == 200
    for policy in (Hundreds(), ocbag.KrigingOCBAG(batch=100), fine):
        assert policy.coarse_size(ocbag.init(DESIGNS), None) is None
    with pytest.raises(TypeError, match="batch must be a whole number"):
        ocbag.KrigingOCBAG(batch="coarse")


@pytest.mark.parametrize(("variables", "growth"), [(2, 0.5), (4, 0.5), (8, 0.25), (16, 0.125)])
def test_a_study_in_many_variables_takes_smaller_batches(variables, growth):
    state = ocbag.init(np.random.default_rng(0).normal(size=(20, variables)))
    state = dataclasses.replace(state, spent=jnp.int32(800))
    assert ocbag.KrigingOCBAG().coarse_size(state, None) == 8 + 800 * growth


@pytest.mark.slow
def test_a_biased_partial_derivative_is_dropped():
    problem = Problem.from_callable(lambda x, rng: sloped(x, rng, offset=0.2), DESIGNS)
    with pytest.warns(SelectionWarning, match="were dropped"):
        assert ocbag.select(problem, budget=500).best_design == pytest.approx(BEST)


def test_finite_differences_skip_integers_and_categories():
    designs, calls = ocbag.grid(n=[1, 2], rate=[0.0, 0.5, 1.0], rule=["a", "b"]), []

    def simulate(x, rng):
        calls.append(x)
        return x["n"] * x["rate"] ** 2

    problem = Problem.from_callable(simulate, designs, gradient="finite_difference")
    outcome = replicate(problem.simulator.job(8, 0, (0,), gradients=True))
    assert (problem.gradient_cost, [x["rate"] for x in calls]) == (2, [0.5, 0.45, 0.55])
    assert np.isnan(outcome.gradient[0])
    assert outcome.gradient[1] == pytest.approx(2)


@pytest.mark.parametrize("fault", ["odd design", "noisy bargain", "penalty", "no noise"])
def test_simulators_that_break_the_model(fault):
    odd = {"a": 1e6, "b": 0.2}

    def simulate(x, rng):
        if fault == "penalty" and x["a"] > 7e5:
            return 1e15
        if x == odd and fault in ("odd design", "noisy bargain"):
            return rng.normal(-1, 0.1) if fault == "odd design" else rng.normal(-6, 8)
        return mean(x) + 0.1 * rng.normal() * (fault != "no noise")

    result = ocbag.select(Problem.from_callable(simulate, DESIGNS), budget=800)
    assert result.best_design == pytest.approx(BEST if fault in ("penalty", "no noise") else odd)
    assert result.pcs > 0.9


def test_a_selector_takes_dictionaries():
    selector, rng = Selector(DESIGNS), np.random.default_rng(0)
    for turn in range(8):
        plan = selector.ask(30)
        values, gradients = zip(*(sloped(x, rng) for x in plan), strict=True)
        if turn % 2:
            selector.tell(plan, list(values), list(gradients))
        else:
            for run in zip(plan, values, gradients, strict=True):
                selector.tell(*run)
    assert selector.result().best_design == pytest.approx(BEST)


@pytest.mark.slow
def test_no_run_is_forgotten_beyond_the_designs_in_the_matrix(tmp_path):
    rng = np.random.default_rng(0)
    designs = rng.uniform(-1, 1, (5000, 3))
    truth = np.sum((designs - 0.2) ** 2, axis=1)
    selector = Selector(designs, confirm=0)
    for _ in range(2):
        selector.tell(designs, truth + rng.normal(size=5000))
    # A hundred designs alone would leave an error of about √(10 / 200).
    assert np.sqrt(np.mean((selector.result().means - truth) ** 2)) < 3 * np.sqrt(10 / 10_000)
    selector.tell(designs[4321], rng.normal(-3, 1, 20))
    assert selector.result().best_index == 4321
    assert len(selector.result().plot(tmp_path / "slices.png").axes) == 3


@pytest.mark.slow
def test_a_study_with_a_category_is_vmapped():
    designs = ocbag.grid(x=np.linspace(-1, 1, 6), rule=["fifo", "lifo", "random"])

    def simulate(x, key):
        centre, level = {"fifo": (0.6, 0.3), "lifo": (-0.2, 0.0), "random": (0.2, 1.0)}[x["rule"]]
        return level + (x["x"] - centre + 0.2 * jax.random.normal(key)) ** 2

    truth = [
        float(jnp.mean(jax.vmap(simulate, (None, 0))(x, jax.random.split(jax.random.key(0), 999))))
        for x in designs
    ]
    curve = ocbag.estimate_pcs(
        Problem.from_simulator(simulate, designs, true_means=truth), None, [300], 32, confirm=0
    )
    assert curve.pcs[0] > 0.9


@pytest.mark.parametrize(("weight", "lost"), [(0.5, 0.0), (0.025, 0.75), (1e-9, 1.0)])
def test_the_rule_distrusts_its_model_as_far_as_the_quadratic_has_lost_weight(weight, lost):
    """Here the quadratic's prior probability is 0.1."""
    claims = Component("kriging", ("quadratic",)), Component("kriging", ("smooth",), part=2.3023)
    posterior = ocbag.models.Posterior.of_factor(jnp.zeros(2), jnp.zeros((2, 0)), 1.0, 9.0)
    log_weights = jnp.log(jnp.array([weight, 1 - weight]))
    weighed = dataclasses.replace(posterior, claims=claims, log_weights=log_weights)
    assert (_lack_of_fit(posterior), _lack_of_fit(weighed)) == (1, pytest.approx(lost, abs=1e-3))
