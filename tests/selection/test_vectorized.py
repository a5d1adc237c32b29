from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import ocbag_jax as ocbag
from ocbag_jax import Problem, SelectionWarning, SimulationError
from tests.support import BEST, DESIGNS, bowl

NAMES = ["a", "b", "c", "d"]


def ranked(name, rng, count):
    return 0.3 * NAMES.index(name) + rng.normal(size=count)


def select(simulate, designs=NAMES, budget=600, problem=None, **options):
    posed = Problem.from_callable(simulate, designs, vectorized=True, name="model", **problem or {})
    return ocbag.select(posed, budget=budget, **options)


def assert_same(first, second):
    np.testing.assert_array_equal([first.counts, first.means], [second.counts, second.means])


def test_the_result_is_of_every_replication_that_was_returned_in_few_calls():
    made = {name: [] for name in NAMES}

    def simulate(name, rng, count):
        made[name].append(ranked(name, rng, count))
        return made[name][-1]

    result = select(simulate, budget=50_000)
    values = [np.concatenate(calls) for calls in made.values()]
    assert result.counts.tolist() == list(map(len, values))
    np.testing.assert_allclose(result.sample_means, list(map(np.mean, values)), atol=1e-12)
    assert len(np.unique(np.concatenate(values))) == 50_000
    assert (result.best_index, sum(map(len, made.values())) < 1000) == (0, True)


def test_threads_a_log_and_a_resumed_log_change_nothing(tmp_path):
    whole = select(ranked, budget=3000)
    with ThreadPoolExecutor(3) as pool:
        assert_same(select(ranked, budget=3000, executor=pool), whole)
    made = []

    def dying(name, rng, count):
        if sum(made) > 2000:
            return np.zeros(count + 1)
        made.append(count)
        return ranked(name, rng, count)

    with pytest.raises(SimulationError, match=r"asked for \d+ replications at design"):
        select(dying, budget=3000, log=tmp_path / "log.csv")
    assert len((tmp_path / "log.csv").read_text().splitlines()) == 2 + sum(made)
    assert_same(select(ranked, budget=3000, log=tmp_path / "log.csv"), whole)


@pytest.mark.slow
def test_processes_change_nothing():
    assert_same(select(ranked, workers=2), select(ranked))


@pytest.mark.parametrize("gradient", ["auto", "finite_difference"])
def test_gradients(gradient, tmp_path):
    def simulate(x, rng, count):
        noise = 0.1 * rng.normal(size=(2, count))
        return bowl(x) + noise[0] + x * noise[1], 2 * (x - 0.23) + noise[1]

    result = select(simulate, DESIGNS, problem={"gradient": gradient}, log=tmp_path / "log.csv")
    runs = pd.read_csv(tmp_path / "log.csv", skiprows=1)
    assert (result.best_index, result.warnings) == (BEST, ())
    assert np.std(runs.gradient - 2 * (runs.x - 0.23)) == pytest.approx(0.1, rel=0.25)


def test_gradients_in_several_variables_have_a_row_for_each_replication():
    def simulate(x, rng, count):
        return x @ x + 0.1 * rng.normal(size=count), 2 * x + 0.1 * rng.normal(size=(count, 2))

    plane = np.array([(a, b) for a in (-1.0, 0, 1) for b in (-1.0, 0, 1)])
    assert select(simulate, plane, 100, policy="ocbag").best_index == 4
    with pytest.raises(SimulationError, match="a row for each replication"):
        select(lambda x, rng, n: (np.ones(n), np.ones((3, n))), plane, policy="ocbag")


@pytest.mark.parametrize("form", [dict, pd.DataFrame, lambda d: pd.DataFrame(d).to_dict("records")])
def test_several_outputs(form):
    def simulate(name, rng, count):
        values = ranked(name, rng, count)
        return form({"cost": values, "twice": 2 * values, "note": ["fine"] * count})

    result = select(simulate, problem={"objective": "cost"})
    assert list(result.estimates) == ["cost", "twice"]
    np.testing.assert_allclose(result.estimates["twice"].means, 2 * result.means, atol=1e-4)


def test_a_list_of_two_is_two_replications():
    result = select(lambda *a: ranked(*a).tolist(), budget=8, policy="ea")
    assert_same(result, select(ranked, budget=8, policy="ea"))


def test_a_missing_value_fails_alone_and_its_call_is_kept(tmp_path):
    def simulate(name, rng, count):
        values = ranked(name, rng, count)
        return np.ma.masked_where(values > 2.5, np.where(values < -2, np.inf, values))

    with pytest.raises(SimulationError, match="missing or not finite at design"):
        select(simulate, log=tmp_path / "log.csv")
    assert pd.read_csv(tmp_path / "log.csv", skiprows=1).value.between(-2, 2.5).all()
    with pytest.warns(SelectionWarning, match="replications failed"):
        result = select(simulate, log=tmp_path / "log.csv", on_failure="skip")
    assert result.counts.sum() + result.failures.sum() == 600
    assert 0 < result.failures.sum() < 40


def test_one_failed_call_does_not_write_a_design_off():
    crashed = []

    def simulate(name, rng, count):
        if name == "a" and not crashed:
            crashed.append(count)
            raise RuntimeError("busy")
        return ranked(name, rng, count)

    with pytest.warns(SelectionWarning, match="replications failed"):
        result = select(simulate, on_failure="skip", policy="top-two:initial=40")
    assert (result.best_index, result.failures.tolist()) == (0, [40, 0, 0, 0])


@pytest.mark.parametrize(
    ("simulate", "message"),
    [
        (lambda x, rng, count: 1.0, r"shape \(\)"),
        (lambda x, rng, count: np.ones((count, 3)), r"shape \(4, 3\)"),
        (lambda x, rng, count: ["1"] * count, "not numbers"),
        (lambda x, rng: 1.0, "positional argument"),
    ],
)
def test_a_wrong_form_is_named(simulate, message):
    with pytest.raises((SimulationError, TypeError), match=message):
        select(simulate)


def test_common_random_numbers_are_refused():
    with pytest.raises(ValueError, match="a stream for each replication"):
        select(ranked, common_random_numbers=True)


def test_an_array_from_a_plain_simulator_points_to_the_option():
    with pytest.raises(SimulationError, match="vectorized=True"):
        ocbag.select(Problem.from_callable(lambda name, rng: rng.normal(size=99), NAMES))
