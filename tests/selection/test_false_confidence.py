"""Cases in which a naive PCS would be high and wrong."""

import jax
import numpy as np
import pytest

import ocbag_jax as ocbag
from ocbag_jax import OCBAG, Problem, SelectionWarning, Selector
from tests.support import BEST, DESIGNS, POLICIES, bowl, noisy_bowl

NOISE = np.random.default_rng(0).normal(size=(2, 11))


@pytest.mark.parametrize("name", ["OCBAG", "OSD", "OCBA", "Spline"])
def test_one_run_at_each_design_does_not_show_the_noise(name):
    selector = Selector(DESIGNS, POLICIES[name])
    selector.tell(DESIGNS, bowl(DESIGNS) + NOISE[0], 2 * DESIGNS + NOISE[1])
    with pytest.warns(SelectionWarning, match="noise is unknown"):
        assert selector.result().pcs < 0.5


@pytest.mark.parametrize("name", ["OCBA", "Spline"])
def test_one_exact_design_does_not_make_the_others_exact(name):
    selector = Selector(DESIGNS, POLICIES[name])
    selector.tell(-1.0, np.full(60, 1.5))
    selector.tell(DESIGNS[1:], bowl(DESIGNS[1:]) + NOISE[0, 1:])
    assert selector.result().pcs < 0.7


def test_the_default_confirms_nothing_until_it_has_looked_everywhere():
    selector = Selector(DESIGNS)
    x = np.tile(selector.ask(), 30)
    noise = 1e-3 * np.random.default_rng(0).normal(size=(2, len(x)))
    selector.tell(x, x**2 + noise[0], 2 * x + noise[1])
    assert selector.result().unchecked == "8 more designs need a first run"


def test_a_tolerance_does_not_inflate_the_pcs_on_a_fine_grid():
    problem = ocbag.problems.random_quadratic(101)
    curve = ocbag.estimate_pcs(problem, OCBAG(), [40, 200], 4096, tolerance=0.005, reported=True)
    assert np.all(np.abs(curve.reported_pcs - curve.pcs) < 0.03 + 4 * curve.stderr)


def test_a_group_without_data_is_not_selected():
    selector = Selector(DESIGNS, POLICIES["Partitioned"])
    x = np.repeat(DESIGNS[8:], 3)
    selector.tell(x, x + 0.01 * NOISE[0, :9], 1 + 0.01 * NOISE[1, :9])
    result = selector.result()
    assert (result.best_index, result.pcs < 0.1, result.upper[0]) == (8, True, np.inf)


def test_a_changed_model_is_compiled_again():
    class Model:
        def __call__(self, x, key):
            return (x - self.optimum) ** 2 + 0.01 * jax.random.normal(key)

    model = Model()
    for model.optimum in (-0.6, 0.6):
        result = ocbag.select(Problem.from_simulator(model, DESIGNS), ocbag.OSD(), 50)
        assert result.best_design == pytest.approx(model.optimum)


def test_penalties_do_not_turn_real_gaps_into_ties():
    problem = Problem.from_callable(noisy_bowl, range(7), true_means=[1, 2, 3] + [1e20] * 4)
    assert problem.regrets[:3].tolist() == [0, 1, 2]


def test_a_study_of_a_simulator_beyond_float32_warns():
    with pytest.warns(SelectionWarning, match="jax_enable_x64"):
        Problem.from_simulator(lambda x, key: 1e7 + x, DESIGNS, true_means=1e7 + DESIGNS)


def test_a_closure_with_other_parameters_is_another_problem(tmp_path):
    def centred_on(optimum):
        return Problem.from_callable(lambda x, rng: (x - optimum) ** 2 + rng.normal(), DESIGNS)

    ocbag.select(centred_on(-0.6), ocbag.OSD(), 20, log=tmp_path / "log")
    assert ocbag.select(centred_on(-0.6), ocbag.OSD(), 30, log=tmp_path / "log").spent == 30
    with pytest.raises(ValueError, match=r"optimum=-0\.6"):
        ocbag.select(centred_on(0.6), ocbag.OSD(), 30, log=tmp_path / "log")


def test_logged_gradients_stay_paid_for_and_can_be_ignored(tmp_path):
    def flipped(**options):
        return Problem.from_callable(
            lambda x, rng: (noisy_bowl(x, rng)[0], -2 * x), DESIGNS, gradient_cost=2, **options
        )

    with pytest.warns(SelectionWarning, match="gradients disagree"):
        first = ocbag.select(flipped(), budget=300, log=tmp_path / "log")
    result = ocbag.select(flipped(gradient=None), budget=1300, log=tmp_path / "log")
    assert first.counts.sum() < 300 == first.spent
    assert (result.counts.sum(), result.spent) == (first.counts.sum() + 1000, 1300)
    assert result.best_index == BEST


def test_a_plain_policy_shows_its_settings_to_a_checkpoint():
    class Mine(ocbag.Policy):
        def __init__(self, sharpness):
            self.sharpness = sharpness

    assert repr(Mine(30.0)) == "Mine(sharpness=30.0)"
