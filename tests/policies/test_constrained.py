import collections

import jax
import numpy as np
import pytest

import ocbag_jax as ocbag
from ocbag_jax import Problem, SelectionWarning, Selector

Outputs = collections.namedtuple("Outputs", "wait cost note")
LEVELS = np.linspace(0, 1, 11)
BOUNDED = {"objective": "cost", "constraints": {"wait": (None, 0.45)}}
KINDS = {
    "numbers": (LEVELS, lambda x: x, 0.6),
    "names": ([f"plan {n}" for n in range(11)], lambda x: int(x[5:]) / 10, "plan 6"),
    "vectors": (
        ocbag.grid(a=range(7), b=range(6)),
        lambda x: x["a"] / 10 + x["b"] * 1e-3j,
        {"a": 6, "b": 0},
    ),
}


def outputs(level, rng):
    return Outputs(
        1 - level.real + 0.1 * rng.normal(),
        level.real + 100 * level.imag + 0.05 * rng.normal(),
        "text",
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_best_feasible_design_is_selected_logged_and_drawn(kind, tmp_path):
    designs, level, best = KINDS[kind]
    problem = Problem.from_callable(lambda x, rng: outputs(level(x), rng), designs, **BOUNDED)
    result = ocbag.select(problem, budget=4000, confidence=0.95, log=tmp_path / "log")
    assert result.best_design == (pytest.approx(best) if kind == "numbers" else best)
    assert (result.confirmed, result.stopped_by) == (True, "confidence")
    assert result.outputs == pytest.approx({"cost": 0.6, "wait": 0.4}, abs=0.05)
    assert (result.feasible[0] < 0.1, result.pcs <= result.feasible[result.best_index]) == (
        True,
        True,
    )
    assert "feasible" in repr(result)
    result.plot(tmp_path / "figure.png")
    again = ocbag.select(problem, budget=4000, confidence=0.95, log=tmp_path / "log")
    np.testing.assert_array_equal(again.feasible, result.feasible)


@pytest.mark.slow
def test_a_lower_bound_with_a_maximised_objective_in_jax():
    def simulate(x, key):
        return {"served": 1 - x + 0.1 * jax.random.normal(key), "profit": x}

    means, bound = {"profit": LEVELS, "served": 1 - LEVELS}, {"served": (0.55, None)}
    problem = Problem.from_simulator(
        simulate, LEVELS, True, 0, means, objective="profit", constraints=bound
    )
    assert np.flatnonzero(problem.regrets == 0).tolist() == [4]
    assert ocbag.select(problem, "top-two", 400).best_index == 4
    assert ocbag.estimate_pcs(problem, "top-two", [400], 64, confirm=0).pcs[0] > 0.95


def test_when_nothing_is_feasible_it_says_so():
    problem = Problem.from_callable(
        outputs, LEVELS, objective="cost", constraints={"wait": (None, -1)}
    )
    with pytest.warns(SelectionWarning, match="No design looks feasible"):
        result = ocbag.select(problem, budget=200, confidence=0.9)
    assert (result.pcs < 0.05, result.confirmed) == (True, False)


def test_a_selector_takes_outputs():
    selector, rng = Selector(LEVELS, **BOUNDED), np.random.default_rng(0)
    for _ in range(10):
        plan = selector.ask(30)
        selector.tell(plan, [outputs(x, rng) for x in plan])
    assert selector.result().best_index == 6


@pytest.mark.parametrize(
    ("output", "arguments", "message"),
    [
        ({"cost": 1, "wait": 2}, {}, "cost, wait.*say which to optimise"),
        ({"price": 1, "wait": 2}, BOUNDED, "objective 'cost' names no output.*price, wait"),
        ({"cost": 1}, BOUNDED, "constraint on 'wait' names no output"),
        ({"cost": 1, "wait": np.nan}, BOUNDED, "output wait as nan"),
        (1.0, BOUNDED, "must return a dictionary"),
        (1.0, {"constraints": {"wait": (None, 1)}}, "give objective="),
        (1.0, BOUNDED | {"constraints": {"wait": 5}}, r"\(lower, upper\)"),
        (1.0, BOUNDED | {"constraints": {"wait": (2, 1)}}, "lower one must be below"),
    ],
)
def test_a_mistake_names_its_cause(output, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ocbag.select(Problem.from_callable(lambda x, rng: output, LEVELS, **arguments))


def test_a_dearer_design_may_be_the_best_when_the_selection_may_be_infeasible():
    names = list("abc")
    selector = Selector(names, **BOUNDED)
    waits = 0.45 + np.repeat([-0.02, 0, 0.01], 20) + np.tile([-0.2, 0.2], 30)
    selector.tell(np.repeat(names, 20).tolist(), {"cost": np.repeat([1, 2, 3], 20), "wait": waits})
    with pytest.warns(SelectionWarning, match="No design"):
        result = selector.result()
    chances = result.probability_best
    assert (result.best_index, chances[0]) == (0, pytest.approx(result.feasible[0], abs=1e-3))
    # The costs are known, so one of the others is the best whenever only they are feasible.
    assert 0.2 < chances[1:].sum() / (1 - result.feasible[0]) < 1
    assert chances[1] > chances[2] > 0
