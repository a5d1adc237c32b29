"""The shortlist, the top m and the Pareto set, from a simulator to the command."""

import json
import types

import numpy as np
import pytest
from typer.testing import CliRunner

import ocbag_jax as ocbag
from ocbag_jax import Problem, SelectionWarning, Selector, policies
from ocbag_jax._src.command.app import app
from ocbag_jax._src.selection.reporting.shortlist import shortlist_of
from tests.support import DESIGNS, assert_same_rate, bowl

NAMES = list("abcde")
COST, PROFIT = np.array([1.0, 2, 2, 3, 0.5]), np.array([1.0, 3, 2, 5, 9])
LOAD = np.array([0, 0, 0, 0, 1.0])
BOTH = {"objective": ["cost", "profit"], "maximize": [False, True]}


def outputs(name, rng):
    """The costs are known, and two of them tie. The last design is overloaded."""
    n = NAMES.index(name)
    return {"cost": COST[n], "profit": PROFIT[n] + rng.normal(), "load": LOAD[n] + rng.normal() / 9}


def told(means, designs=NAMES, runs=30, **options):
    selector = Selector(designs, **options)
    selector.tell_summary(designs, means, 1.0, runs)
    return selector.result()


@pytest.mark.parametrize("tolerance", [0.0, 0.03])
def test_the_shortlist_is_the_fewest_designs_that_hold_a_best_one(tolerance):
    result = told([0.1, 0, 2, 0.15, 3], tolerance=tolerance)
    draws = result.draws(4000, seed=1)
    good = draws <= draws.min(axis=1, keepdims=True) + tolerance
    assert result.shortlist.tolist() == [1, 0, 3]
    assert (
        good[:, result.shortlist].any(1).mean() > 0.95 > good[:, result.shortlist[:2]].any(1).mean()
    )
    assert "Shortlist of 3 that holds a best design with probability 0.95: b, a, d." in repr(result)
    assert json.loads(json.dumps(result.to_dict()))["shortlist"] == [1, 0, 3]
    clear = told([5, 0, 5, 5, 5], tolerance=tolerance)
    assert (clear.shortlist.tolist(), clear.selected.tolist()) == ([1], [1])
    assert "Shortlist" not in repr(clear)


def test_the_pcs_of_a_set_is_the_part_of_the_draws_in_which_it_is_right():
    result = told([0.1, 0, 0.4, 0.3, 3], top=2)
    ranks = result.draws(4000, seed=1).argsort(axis=1).argsort(axis=1)
    assert (result.selected.tolist(), result.best_index) == ([1, 0], 1)
    assert_same_rate(result.pcs, (ranks[:, :2] < 2).all(axis=1).mean(), 512, 4000)
    assert_same_rate(result.probability_selected, (ranks < 2).mean(axis=0), 512, 4000)


@pytest.mark.parametrize("designs", [NAMES, DESIGNS], ids=["names", "numbers"])
def test_the_top_few_are_selected_and_confirmed(designs, tmp_path):
    def simulate(x, rng):
        return (-NAMES.index(x) if x in NAMES else 9 * bowl(x)) + rng.normal() / 2

    problem = Problem.from_callable(simulate, designs)
    result = ocbag.select(problem, budget=3000, confidence=0.95, top=2)
    assert result.selected.tolist() == ([4, 3] if designs is NAMES else [6, 7])
    assert (result.stopped_by, result.counts[result.selected].min() >= 60) == ("confidence", True)
    assert repr(result).startswith("Top 2: ")
    assert result.to_dataframe()["selected"].sum() == 2
    result.plot(tmp_path / "top.png")


@pytest.mark.slow
def test_a_constrained_pareto_set_with_a_tie_is_selected_logged_and_read_again(tmp_path):
    problem = Problem.from_callable(outputs, NAMES, constraints={"load": (None, 0.5)}, **BOTH)
    log = tmp_path / "log.csv"
    result = ocbag.select(problem, budget=3000, confidence=0.95, tolerance=[0.01, 0.1], log=log)
    assert (result.selected.tolist(), result.stopped_by) == ([0, 1, 3], "confidence")
    profit = result.objectives["profit"]
    assert np.all(np.abs(profit.means - PROFIT) < 2 * (profit.upper - profit.means))
    np.testing.assert_allclose(result.draws(objective="profit").mean(0), profit.means, atol=0.2)
    assert "Pareto set of 3: a, b, d" in repr(result)
    assert result.plot(tmp_path / "front.png").axes[0].get_ylabel() == "profit"
    read = CliRunner().invoke(app, ["next", str(log), "--tolerance", "0.01,0.1", "--json"])
    found = json.loads(read.stdout)
    assert (found["goal"], found["selected"]) == ("pareto", [0, 1, 3])
    np.testing.assert_allclose(found["objectives"]["profit"]["means"], profit.means, atol=1e-4)


@pytest.mark.slow
def test_a_saturated_design_leaves_the_front_as_it_is():
    selector, rng = Selector(NAMES, objective=["cost", "wait"]), np.random.default_rng(0)
    costs, waits = np.array([10, 11, 12, 9, 12]), np.array([0.9, 0.6, 0.3, 1e7, 0.8])
    noisy = np.tile(waits, 60) + rng.normal(size=300) / 9
    selector.tell(NAMES * 60, {"cost": np.tile(costs, 60), "wait": noisy})
    result = selector.result()
    assert (result.selected.tolist(), result.pcs > 0.99) == ([3, 0, 1, 2], True)
    assert result.objectives["wait"].means[3] == pytest.approx(1e7)


def test_a_long_shortlist_holds_the_best_as_often_as_it_says():
    class Flat:
        def good_designs(self, count):
            return np.random.default_rng(0).integers(3000, size=(2000, 1)) == np.arange(3000)

    zeros = np.zeros(3000)
    result = types.SimpleNamespace(
        best_index=0,
        goal="best",
        pcs=0,
        tolerance=0,
        counts=zeros,
        probability_best=zeros,
        gap_lower=zeros,
        gap_upper=zeros,
    )
    assert_same_rate(len(shortlist_of(result, Flat(), 0.95)) / 3000, 0.95, 1000)


@pytest.mark.slow
def test_a_set_with_too_few_feasible_designs_warns():
    selector = Selector(NAMES, top=2, objective="cost", constraints={"load": (0.5, None)})
    rng = np.random.default_rng(0)
    selector.tell(NAMES * 9, [outputs(name, rng) for name in NAMES * 9])
    with pytest.warns(SelectionWarning, match="1 of the 2 selected are not"):
        result = selector.result()
    assert (result.best_design, result.pcs < 0.05) == ("e", True)


def test_a_study_scores_the_whole_set_as_numpy_does():
    means = 0.3 * np.array([2, 0, 3, 1, 4])
    problem = Problem.from_function(dict(zip(NAMES, means, strict=True)).get, NAMES)
    table = ocbag.sweep(problem, ["ea"], [200], 2048, top=2)
    drawn = means + np.random.default_rng(0).normal(size=(50_000, 5)) / np.sqrt(40)
    expected = (drawn[:, [1, 3]].max(axis=1) < drawn[:, [0, 2, 4]].min(axis=1)).mean()
    assert_same_rate(table.rows[0]["pcs"], expected, 2048, 50_000)


def test_ocba_m_aims_at_its_published_totals():
    means, counts = np.array([0.0, 0.4, 1.0, 1.5, 3.0]), np.array([5, 9, 6, 5, 5])
    selector = Selector(NAMES, "ocba-m", top=2, confirm=0)
    selector.tell_summary(NAMES, means, [1, 1, 2, 1, 3], counts)
    sds = np.array([1, 2])
    targets = (np.array([1, 1, 2, 1, 3]) / (means - sds[::-1] @ means[1:3] / sds.sum())) ** 2
    planned = selector.ask(2000)
    totals = counts + [planned.count(name) for name in NAMES]
    np.testing.assert_allclose(totals, 2030 * targets / targets.sum(), atol=1)


@pytest.mark.slow
def test_a_study_scores_a_front_as_numpy_does():
    cost, profit = np.array([0, 0.3, 0.6, 0.5, 2]), np.array([0, 0.4, 0.7, 0.1, 0])
    problem = Problem.from_prior(lambda _: {"cost": cost, "profit": profit}, NAMES, **BOTH)
    curve = ocbag.estimate_pcs(problem, policies.EqualAllocation(batch=190), [200], 2048)
    drawn = [cost, -profit] + np.random.default_rng(0).normal(size=(20_000, 2, 5)) / np.sqrt(40)
    beaten = (drawn[..., None] < drawn[:, :, None]).all(axis=1).any(axis=1)
    assert_same_rate(curve.pcs[0], (beaten == [0, 0, 0, 1, 1]).all(axis=1).mean(), 2048, 20_000)


@pytest.mark.parametrize(
    ("of_problem", "of_select", "message"),
    [
        ({}, {"top": 0}, "top must be at least 1"),
        ({}, {"top": 5}, "less than the 5 designs"),
        ({}, {"top": 2, "policy": "ocba"}, "OCBA cannot select the top 2.*OCBAm"),
        ({}, {"goal": "top"}, "subclass of Goal"),
        (BOTH, {"policy": "ocba-m"}, "OCBAm cannot select a Pareto set"),
        (BOTH, {"top": 2}, "one objective"),
        (BOTH, {"tolerance": [1, 2, 3]}, "one for each of 2"),
        (BOTH, {"tolerance": [0, 2]}, "every objective or in none"),
        ({"objective": ["cost", "wait"]}, {}, "objective 'wait' names no output.*cost, profit"),
        ({"objective": ["cost", "cost"]}, {}, "twice"),
        (BOTH | {"maximize": [True]}, {}, "for each objective"),
        (BOTH | {"maximize": {"wait": True}}, {}, "'wait', which is no objective"),
    ],
)
def test_a_mistake_names_its_cause(of_problem, of_select, message):
    with pytest.raises((TypeError, ValueError), match=message):
        problem = Problem.from_callable(outputs, NAMES, **{"objective": "cost"} | of_problem)
        ocbag.select(problem, **of_select)
