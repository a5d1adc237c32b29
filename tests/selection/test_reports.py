import json
import pickle

import numpy as np
import pytest
from scipy import stats

import ocbag_jax as ocbag
from ocbag_jax import Problem, SelectionWarning
from tests.support import DESIGNS

PLANS = {"lean": (8000.25, 6), "as now": (13_000, 3), "standard": (10_000.5, 4.5), "rich": (2e4, 1)}


def day(plan, rng):
    cost, wait = PLANS[plan]
    return {"cost": cost, "wait": wait + rng.normal(), "served": 100 - wait + 3 * rng.normal()}


@pytest.fixture(scope="module")
def staffing():
    bounded = {"objective": "cost", "constraints": {"wait": (None, 5)}}
    return ocbag.select(Problem.from_callable(day, list(PLANS), **bounded), budget=300)


def test_every_output_has_an_estimate_in_every_form(staffing):
    costs, waits = np.transpose(list(PLANS.values()))
    np.testing.assert_array_equal(staffing.estimates["cost"], [costs] * 3)
    frame = staffing.to_dataframe()
    plain = json.loads(json.dumps(staffing.to_dict()))
    for name, truth in {"wait": waits, "served": 100 - waits}.items():
        means, lower, upper = staffing.estimates[name]
        assert np.all(np.abs(means - truth) < upper - lower)
        assert frame[f"{name}_upper"].tolist() == plain["estimates"][name]["upper"] == list(upper)
        draws = pickle.loads(pickle.dumps(staffing)).draws(4000, objective=name)
        inside = np.mean((lower < draws) & (draws < upper), axis=0)
        np.testing.assert_allclose(inside, 0.95, atol=0.04)
    both = (staffing.draws(4000, objective=name)[:, 2] for name in ("wait", "served"))
    assert abs(stats.pearsonr(*both).statistic) < 4 / np.sqrt(2000)


def test_the_text_and_the_plot_show_the_bounded_output(staffing, tmp_path):
    text = repr(staffing)
    assert "probability that it meets wait <= 5, and that no feasible design is better." in text
    assert "wait <= 5 (95%)" in text
    assert "cost = 10000.5, wait = " in text
    assert " 8000.25 " in text
    axes = staffing.plot(tmp_path / "staffing.png").axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("wait", "cost")
    assert {note.get_text() for note in axes.texts} == set(PLANS)
    assert any(list(line.get_xdata()) == [5, 5] for line in axes.lines)


def test_versus_is_each_design_less_the_one_named(staffing):
    np.testing.assert_array_equal(staffing.versus("as now"), [[-4999.75, 0, -2999.5, 7000]] * 3)
    means, lower, upper = staffing.versus("as now", output="wait")
    assert (means[1], lower[1], upper[1]) == (0, 0, 0)
    assert np.all(np.abs(means - [3, 0, 1.5, -2]) <= upper - lower)
    with pytest.raises(ValueError, match="'later' is not a design"):
        staffing.versus("later")
    with pytest.raises(ValueError, match="output must be one of"):
        staffing.versus("as now", output="queue")


def test_versus_is_paired_under_common_numbers():
    selector = ocbag.Selector(["a", "b", "c"], objective="cost", maximize=True)
    rng = np.random.default_rng(0)
    runs = np.arange(3)[:, None] + 10 * rng.normal(size=(2, 1, 30)) + rng.normal(size=(2, 3, 30))
    for name, cost, wait in zip("abc", *runs, strict=True):
        selector.tell(name, {"cost": cost, "wait": wait}, replication=range(30))
    result = selector.result()
    for name, table in zip(["cost", "wait"], runs, strict=True):
        paired = stats.ttest_rel(table[2], table[1]).confidence_interval()
        _, lower, upper = result.versus("b", output=name)
        np.testing.assert_allclose([lower[2], upper[2]], paired, atol=0.3)


def test_an_output_is_not_guessed_where_it_was_never_given_and_a_rate_stays_a_rate():
    selector = ocbag.Selector(["a", "b", "c"], objective="cost")
    rng = np.random.default_rng(0)
    for name in "abc":
        outputs = {"cost": rng.normal(size=20), "late": np.arange(20) < (name == "a")}
        selector.tell(name, outputs | ({} if name == "c" else {"extra": rng.normal(size=20)}))
    result = selector.result()
    assert np.isnan(result.estimates["extra"]).tolist() == [[False, False, True]] * 3
    assert np.min(result.estimates["late"]) == result.draws(objective="late").min() == 0
    with pytest.raises(ValueError, match="no runs to compare with"):
        result.versus("c", output="extra")


def ranked(name, rng):
    if name == "best":
        raise RuntimeError("no licence")
    return len(name) + rng.normal()


def test_the_first_lines_give_the_tolerance_and_the_design_that_never_ran(tmp_path):
    problem = Problem.from_callable(ranked, ["best", "second", "the third"])
    with pytest.warns(SelectionWarning, match="failed"):
        result = ocbag.select(problem, budget=100, tolerance=0.5, on_failure="skip")
    assert repr(result).splitlines()[1:3] == [
        "The PCS is the probability that no other design that ran is better by more than 0.5.",
        "Never ran: best (RuntimeError: no licence).",
    ]
    assert (result.to_dict()["tolerance"], result.errors) == (0.5, {0: "RuntimeError: no licence"})
    figure = result.plot(tmp_path / "ranking.png")
    assert "tolerance of 0.5" in figure.get_suptitle()
    assert figure.axes[1].get_xlabel() == "worse than second by"


@pytest.mark.parametrize("designs", [DESIGNS, ["a", "b"]], ids=["numbers", "names"])
def test_two_outputs_as_a_pair_get_a_hint(designs):
    def simulate(x, rng):
        return 9 * list(designs).index(x) + rng.normal(), -50 + rng.normal()

    with pytest.warns(SelectionWarning, match="for two outputs, return a dictionary"):
        ocbag.select(Problem.from_callable(simulate, designs), budget=200)


def test_designs_added_to_a_spent_log_ask_for_a_larger_budget(tmp_path):
    def select(names):
        return ocbag.select(Problem.from_callable(ranked, names), budget=50, log=tmp_path / "l.csv")

    select(["aa", "bbb"])
    with pytest.warns(SelectionWarning, match="1 of the designs that were added.* above 50"):
        select(["aa", "bbb", "c"])


def test_many_curves_all_look_different(tmp_path):
    from ocbag_jax import plots

    zeros = dict.fromkeys(["pcs", "stderr", "opportunity_cost", "spent"], np.zeros(2))
    curve = ocbag.Curve(budgets=np.array([1, 2]), macro_reps=9, **zeros)
    lines = plots.plot_curves(dict.fromkeys(range(35), curve), tmp_path / "c.png").axes[0].lines
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == 35
