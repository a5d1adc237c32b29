"""A subclass that replaces one of a built-in policy's methods keeps what it wrote."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ocbag_jax as ocbag
from ocbag_jax.policies import TopTwo


class Third(TopTwo):
    """It selects the third design, whatever the data."""

    def estimate(self, state):
        found = super().estimate(state)
        return ocbag.Estimate(jnp.int32(2), jnp.asarray(0.5), found.means, found.stderr)


def test_its_own_selection_stands_beside_a_design_that_always_fails():
    def simulate(x, rng):
        return x + rng.normal() / 9 if x < 3 else np.nan

    problem = ocbag.Problem.from_callable(simulate, range(4))
    with pytest.warns(ocbag.SelectionWarning, match="failed"):
        result = ocbag.select(problem, Third(), 100, on_failure="skip", confirm=0)
    assert (result.best_index, result.pcs) == (2, 0.5)


def test_its_own_estimate_promises_no_set():
    with pytest.raises(ValueError, match="cannot select the top 2"):
        ocbag.Selector(range(4), Third(), top=2)


@pytest.mark.slow
def test_its_own_shares_are_steered_toward_the_feasible_designs():
    class Eager(TopTwo):
        def estimate(self, state):
            return dataclasses.replace(super().estimate(state), pcs=jnp.asarray(0.5))

        def shares(self, state):
            return jax.nn.one_hot(0, state.grid.size)

    bound = {"objective": "cost", "constraints": {"wait": (None, 0)}}
    selector = ocbag.Selector(range(4), Eager(), confirm=0, **bound)
    x = np.repeat(np.arange(4), 8)
    noise = np.random.default_rng(0).normal(size=(2, 32)) / 3
    selector.tell(x, {"cost": x + noise[0], "wait": 1.5 - x + noise[1]})
    assert selector.result().best_index == 2
    assert np.mean(selector.ask(60) == 0) < 0.5


def test_its_own_round_size_may_be_a_plain_number():
    class Twenty(TopTwo):
        def round_size(self, state):
            return 20

    selector = ocbag.Selector(range(4), Twenty(), confirm=0)
    selector.tell_summary(range(4), np.arange(4.0), 1.0, 5)
    assert (len(selector.ask()), len(selector.ask(7))) == (20, 7)
