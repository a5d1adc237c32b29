"""What a result reads off its posterior."""

import json
import pickle

import numpy as np
import pytest

import ocbag_jax as ocbag
from ocbag_jax import Problem, Selector
from tests.support import DESIGNS, bowl

NAMES = list("abcde")


def noisy_hill(x, rng):
    return 1e6 - bowl(x) + rng.normal(), -2 * (x - 0.23) + rng.normal()


@pytest.mark.parametrize("policy", [None, "ocbag", "ocba"])
def test_the_draws_agree_with_the_chances_the_loss_and_the_intervals(policy):
    problem = Problem.from_callable(noisy_hill, DESIGNS, maximize=True)
    result = pickle.loads(pickle.dumps(ocbag.select(problem, policy, 150)))
    draws = result.draws(4000, seed=3)
    losses = draws.max(axis=1) - draws[:, result.best_index]
    stderr = 0.5 * np.sqrt(1 / 256 + 1 / 4000)  # of the result's own draws, and of these
    shares = np.bincount(draws.argmax(axis=1), minlength=11) / 4000
    np.testing.assert_allclose(result.probability_best, shares, atol=3 * stderr)
    assert result.probability_best.sum() == pytest.approx(1, abs=1e-4)
    assert result.expected_loss == pytest.approx(losses.mean(), abs=6 * stderr * losses.std())
    assert np.mean((result.lower < draws) & (draws < result.upper)) == pytest.approx(0.95, abs=0.02)
    np.testing.assert_array_equal(result.draws(10, seed=3), draws[:10])
    assert not np.any(result.draws(10, seed=4) == draws[:10])
    assert json.loads(json.dumps(result.to_dict()))["expected_loss"] == result.expected_loss
    assert list(result.to_dataframe()["probability_best"]) == list(result.probability_best)


def test_a_penalty_keeps_its_own_mean_in_the_draws():
    selector = Selector(NAMES)
    selector.tell_summary(NAMES, [1, 1.1, 2, 500, 1e15], 1.0, 10)
    result = selector.result()
    np.testing.assert_allclose(np.median(result.draws(), axis=0)[3:], [500, 1e15], rtol=1e-3)
    assert result.probability_best[3:].sum() < 1e-4
    with pytest.raises(ValueError, match="count"):
        result.draws(0)


def test_a_run_that_passed_the_confidence_without_stopping_says_why():
    problem = Problem.from_callable(lambda name, rng: NAMES.index(name) + rng.normal() / 9, NAMES)
    result = ocbag.select(problem, budget=40, confidence=0.95)
    assert "The PCS passed the confidence, but the selection is not confirmed" in repr(result)

    signs = {name: iter([1, -1] * 99) for name in NAMES}
    close = Problem.from_callable(
        lambda name, rng: [0, 0.42, 9, 9, 9][NAMES.index(name)] + next(signs[name]), NAMES
    )
    result = ocbag.select(close, budget=130, confidence=0.95, confirm=0)
    assert (result.pcs > 0.95, result.stopped_by) == (True, "budget")
    assert "read after every round" in result.why_not_stopped


def test_rare_successes_do_not_starve_the_best():
    rates = dict(zip(NAMES, [0.01, 0.012, 0.03, 0.008, 0.01], strict=True))
    problem = Problem.from_callable(lambda name, rng: rng.random() < rates[name], NAMES, True)
    assert {ocbag.select(problem, budget=5000, seed=seed).best_design for seed in range(4)} == {"c"}


@pytest.mark.parametrize("by_ratios", [True, False])
def test_the_data_choose_between_a_log_scale_and_a_plain_one(by_ratios):
    designs, rng = np.geomspace(1e-4, 10, 11), np.random.default_rng(0)
    truth = (np.log10(designs) + 2) ** 2 if by_ratios else (designs - 3) ** 2 / 4
    selector, x = Selector(designs), np.tile(np.delete(np.arange(11), [4, 8]), 10)
    selector.tell(designs[x], truth[x] + 0.01 * rng.normal(size=len(x)))
    np.testing.assert_allclose(selector.result().means, truth, atol=0.03)
