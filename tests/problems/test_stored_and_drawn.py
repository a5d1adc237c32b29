import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ocbag_jax as ocbag
from ocbag_jax import Problem
from tests.support import DESIGNS, assert_same_rate, bowl

RNG = np.random.default_rng(0)
VALUES = bowl(DESIGNS) + RNG.normal(size=(50, 1)) + 0.01 * RNG.normal(size=(50, 11))
SLOPES = 2 * (DESIGNS - 0.23) + RNG.normal(size=(50, 11))


def test_stored_runs_are_replayed_with_their_gradients_and_lose_no_digits():
    problem = Problem.from_runs(DESIGNS, 1e9 + VALUES, SLOPES)
    means = VALUES.mean(axis=0)
    np.testing.assert_allclose(problem.regrets, means - means.min(), atol=1e-6)
    found = problem.sample(ocbag.Plan(jnp.array([3]), jnp.array([1])), jax.random.key(0)).summary
    value = float(found.value_mean[0]) + (problem.offset - 1e9)
    row = np.argmin(np.abs(VALUES[:, 3] - value))
    assert (value, found.gradient_mean[0]) == pytest.approx(
        (VALUES[row, 3], SLOPES[row, 3]), abs=1e-4
    )


def test_on_common_numbers_all_designs_draw_the_same_rows():
    problem, equal = Problem.from_runs(DESIGNS, VALUES), ocbag.policies.EqualAllocation()
    paired, plain = (
        ocbag.estimate_pcs(problem, equal, [22], 64, common_random_numbers=common).pcs[0]
        for common in (True, False)
    )
    assert (paired > 0.9, plain < 0.5) == (True, True)


def test_stored_outputs_take_constraints():
    tables = {"cost": np.tile([1.0, 2, 3], (50, 1)), "wait": [3, 2, 1] + 0.1 * VALUES[:, :3]}
    problem = Problem.from_runs(
        list("abc"), tables, objective="cost", constraints={"wait": (None, 2.5)}
    )
    assert np.flatnonzero(problem.regrets == 0).tolist() == [1]
    assert ocbag.select(problem, budget=150).best_design == "b"


def test_a_prior_is_drawn_anew_for_each_macro_replication():
    problem = Problem.from_prior(
        lambda key: jax.random.normal(key, (2,)), ["a", "b"], 2.0, maximize=True
    )
    curve = ocbag.estimate_pcs(problem, "ea", [8], 4096)
    # The true gap and the measured one correlate by √½, and Sheppard's formula gives the rest.
    assert_same_rate(curve.pcs[0], 0.5 + np.arcsin(0.5**0.5) / np.pi, 4096)


def test_a_prior_may_give_gradients_in_several_variables():
    designs = RNG.uniform(-1, 1, (6, 2))

    def draw(key):
        step = designs - jax.random.normal(key, (2,))
        return jnp.sum(step**2, axis=1), 2 * step

    problem, key = Problem.from_prior(draw, designs, gradient_sd=0.01), jax.random.key(1)
    found = problem.instance(key).sample(ocbag.Plan(jnp.array([4]), jnp.array([100])), key).summary
    np.testing.assert_allclose(
        found.gradient_mean[0], draw(key)[1][4], atol=stats.norm.isf(1e-6) * 1e-3
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: Problem.from_runs(DESIGNS, VALUES.T),
            r"column for each of the 11 designs, not shape \(11, 50\)",
        ),
        (lambda: Problem.from_runs(DESIGNS, VALUES[:0]), "a row for each replication"),
        (lambda: Problem.from_runs(DESIGNS, VALUES * np.nan), "values must be finite"),
        (lambda: Problem.from_runs(DESIGNS, VALUES, SLOPES[:9]), r"must have shape \(50, 11\)"),
        (lambda: Problem.from_runs(DESIGNS, {"cost": VALUES}), "give objective="),
        (lambda: Problem.from_runs(DESIGNS, VALUES, objective="cost"), "must be a dictionary"),
        (lambda: Problem.from_runs(list("ab"), VALUES[:, :2], SLOPES[:, :2]), "no gradients"),
        (lambda: Problem.from_prior(lambda key: jnp.zeros(3), DESIGNS), "each of the 11 designs"),
        (lambda: Problem.from_prior(lambda key: RNG.normal(size=11), DESIGNS), "outside JAX"),
        (lambda: Problem.from_prior(DESIGNS, bowl), "designs"),
    ],
)
def test_a_mistake_names_its_cause(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize("designs", [["b", "c", "a"], [0.5, 2.0, 1.0]], ids=["names", "numbers"])
def test_a_frame_of_runs_is_read_by_its_headings(designs):
    frame = pd.DataFrame([[1.0, 5, 3], [1, 5, 3]], columns=designs)
    assert Problem.from_runs(designs, frame[sorted(designs)]).regrets.tolist() == [0, 4, 2]
    assert Problem.from_runs(designs, pd.DataFrame(frame.values)).regrets.tolist() == [0, 4, 2]
    frame.iloc[1, 2] = np.nan
    with pytest.raises(ValueError, match="nan at index 1, 2"):
        Problem.from_runs(designs, frame)


def test_a_prior_that_expects_a_numpy_generator_is_told_of_the_key():
    with pytest.raises(AttributeError, match="draw is given a JAX key"):
        Problem.from_prior(lambda rng: rng.normal(size=3), list("abc"))
