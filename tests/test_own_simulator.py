import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import BEST, DESIGNS, bowl, noisy_bowl

import ocbag_jax as ocbag
from experiments.models import newsvendor, simpy_queue
from ocbag_jax import Problem, SelectionWarning, Selector
from ocbag_jax._src.selection.report import gradients_disagree

PROBLEM = Problem.from_callable(noisy_bowl, DESIGNS)


def test_results_do_not_depend_on_the_workers():
    alone = ocbag.select(PROBLEM, budget=120)
    for pool in (
        ThreadPoolExecutor(5),
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
    ):
        with pool:
            np.testing.assert_array_equal(
                ocbag.select(PROBLEM, budget=120, executor=pool).means, alone.means
            )


def test_a_dask_cluster_gives_the_same_result():
    from distributed import Client, LocalCluster

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        spread = ocbag.select(PROBLEM, budget=60, executor=client.get_executor())
    np.testing.assert_array_equal(spread.means, ocbag.select(PROBLEM, budget=60).means)


def test_finite_differences_share_random_numbers_stay_in_range_and_are_paid_for():
    calls = []

    def simulate(x, rng):
        calls.append((x, rng.normal()))
        return bowl(x) + calls[-1][1]

    problem = Problem.from_callable(simulate, DESIGNS, gradient="finite_difference")
    result = ocbag.select(problem, budget=200)
    points, noises = np.array(calls).T
    assert (len(calls), result.spent, result.counts.sum()) == (198, 198, 66)
    assert (points.min(), points.max()) == (-1, 1)
    assert len(set(noises)) == 66
    assert np.all(noises.reshape(-1, 3) == noises[::3, None])
    # The shared noise cancels, so the shape is exact even at the ends.
    np.testing.assert_allclose(np.diff(result.means), np.diff(bowl(DESIGNS)), atol=1e-3)
    calls.clear()
    assert ocbag.select(problem, ocbag.OSD(), 50).spent == len(calls) == 50


def test_a_value_alone_is_enough():
    problem = Problem.from_callable(lambda x, rng: -noisy_bowl(x, rng)[0], DESIGNS, maximize=True)
    assert ocbag.select(problem).best_index == BEST


def test_ask_and_tell_take_data_in_any_order():
    rng = np.random.default_rng(0)
    x = rng.choice(DESIGNS, 200)
    values, gradients = np.array([noisy_bowl(point, rng) for point in x]).T
    gradients[::3] = np.nan
    together, singly = Selector(DESIGNS), Selector(DESIGNS)
    together.tell(x, values, gradients)
    for row in rng.permutation(200):
        singly.tell(np.float32(x[row]), values[row], None if row % 3 == 0 else gradients[row])
    assert together.result().best_index == singly.result().best_index == BEST
    np.testing.assert_allclose(singly.result().means, together.result().means, atol=2e-3)
    assert len(together.ask(37)) == 37


@pytest.mark.parametrize(
    ("policy", "designs"), [(None, 10), (ocbag.OCBAG(), 2), (ocbag.OSD(), 3), (ocbag.OCBA(), 4)]
)
def test_with_no_data_it_asks_for_the_start(policy, designs):
    plan = Selector(DESIGNS, policy).ask(20)
    assert (len(plan), len(set(plan))) == (20, designs)


def test_a_refused_tell_adds_nothing():
    selector = Selector(DESIGNS)
    for arguments, message in [
        (([1, 0.33], [1, 1]), "0.33 is not a design"),
        (([1, 0], [1, np.nan]), "at design 0"),
        (([1, 0], [1, 2, 3]), "equally long"),
    ]:
        with pytest.raises(ValueError, match=message):
            selector.tell(*arguments)
    with pytest.raises(ValueError, match="nothing to select from"):
        selector.result()


@pytest.mark.parametrize(
    "fault",
    [lambda g: -g, lambda g: 2 * g, lambda g: 0 * g, lambda g: g + 1],
    ids=["sign", "double", "zero", "bias"],
)
def test_wrong_gradients_are_caught_and_values_offered(fault):
    def simulate(x, rng):
        value, gradient = noisy_bowl(x, rng)
        return value, fault(gradient)

    problem = Problem.from_callable(simulate, DESIGNS)
    with pytest.warns(SelectionWarning, match="gradients disagree"):
        result = ocbag.select(problem)
    assert result.gradients_disagree
    assert abs(result.values_only.best_index - BEST) <= 1
    assert ocbag.select(problem, ocbag.SplineOCBAG(use_gradients=False)).best_index == BEST


def test_a_wave_between_the_visited_designs_is_seldom_taken_for_a_wrong_gradient():
    designs, rng, trials = np.linspace(0, 5, 101), np.random.default_rng(0), 300
    x, alarms = Selector(designs).ask(20), 0
    values, slopes = np.sin(9 * x) + 0.3 * (x - 2.4) ** 2, 9 * np.cos(9 * x) + 0.6 * (x - 2.4)
    for _ in range(trials):
        selector = Selector(designs)
        selector.tell(x, rng.normal(values, 1), rng.normal(slopes, 5))
        alarms += gradients_disagree(selector._record)
    assert alarms / trials <= 0.01 + 3 * np.sqrt(0.01 / trials)


def test_autodiff_through_a_count_is_caught():
    def simulate(x, key):
        return jnp.mean(jax.random.uniform(key, (20,), minval=-1) > x) * 3 + x * x

    with pytest.warns(SelectionWarning, match="gradients disagree"):
        ocbag.select(Problem.from_simulator(simulate, DESIGNS))


def test_the_examples_find_the_optima_known_from_theory():
    assert simpy_queue.main().best_design == pytest.approx(2)
    assert newsvendor.main().best_design == 115
