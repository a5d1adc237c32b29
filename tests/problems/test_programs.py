"""An edited JAX simulator never runs its old program."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ocbag_jax as ocbag
from ocbag_jax import Problem

DESIGNS = np.arange(5.0)
OPEN, SCENARIO, DATA = None, None, None


def boolean_mask(x, key):
    return (x - jnp.sum(jnp.where(OPEN, jnp.array([1.0, 2.0, 3.0]), 0))) ** 2


def global_key(x, key):
    return (x - jax.random.randint(SCENARIO, (), 0, 5)) ** 2


@jax.jit
def decorated(x, key):
    return jnp.mean((x - DATA) ** 2)


def loop_body(_, x):
    return x - DATA[0]


def in_a_loop(x, key):
    return jax.lax.fori_loop(0, 1, loop_body, x) ** 2


@pytest.mark.parametrize("simulate", [boolean_mask, global_key, decorated, in_a_loop])
def test_an_edit_takes_effect(simulate, monkeypatch):
    for edit in (0, 2):
        edits = {
            "OPEN": np.arange(3) == edit,
            "SCENARIO": jax.random.key(edit // 2),
            "DATA": np.full(4, edit + 1.0),
        }
        for name, value in edits.items():
            monkeypatch.setattr(sys.modules[__name__], name, value)
        with jax.disable_jit():
            right = np.argmin([simulate(x, None) for x in DESIGNS])
        assert ocbag.select(Problem.from_simulator(simulate, DESIGNS), "ea", 50).best_index == right


def draws_from_numpy(_, total):
    return total + RNG.normal()


RNG = np.random.default_rng(0)


def test_numpys_random_numbers_in_a_loop_are_refused():
    with pytest.raises(TypeError, match="freeze"):
        Problem.from_simulator(lambda x, key: jax.lax.fori_loop(0, 3, draws_from_numpy, x), DESIGNS)


@pytest.mark.slow
def test_closures_that_differ_only_in_numbers_share_a_program():
    def problem(centre, sd):
        def simulate(x, key):
            return (x - centre) ** 2 + sd * jax.random.normal(key)

        return Problem.from_simulator(simulate, DESIGNS, true_means=(DESIGNS - centre) ** 2)

    assert jax.tree.structure(problem(1.0, 0.5)) == jax.tree.structure(problem(3.0, 0.1))
    settings = {"centre": np.linspace(0.1, 3.7, 10), "sd": np.linspace(0.01, 0.02, 10)}
    assert {
        row["pcs"] for row in ocbag.sweep(problem, ["ea"], [20], 8, parameters=settings).rows
    } == {1}


def jitted_over(data):
    return jax.jit(lambda x, key: jnp.mean((x - data) ** 2))


def in_a_branch_over(data):
    inner = jitted_over(data)
    return lambda x, key: jax.lax.cond(x < 99, inner, lambda x, key: x, x, key)


@pytest.mark.parametrize("model", [jitted_over, in_a_branch_over])
def test_simulators_that_differ_only_in_a_large_constant_keep_their_own_data(model):
    for level in (1, 3):
        simulate = model(np.full(257, level, np.float32))
        problem = Problem.from_simulator(simulate, DESIGNS, true_means=(DESIGNS - level) ** 2)
        assert ocbag.select(problem, "ea", 50).best_index == level
    other = Problem.from_simulator(model(np.full(257, 1, np.float32)), DESIGNS)
    assert problem.simulator.programs != other.simulator.programs


def test_studies_and_priors_keep_their_own_large_constants():
    for level in (1, 3):
        data = np.full(257, level, np.float32)
        truth = (DESIGNS - level) ** 2
        problem = Problem.from_simulator(jitted_over(data), DESIGNS, true_means=truth)
        assert ocbag.estimate_pcs(problem, "ea", [20], 8).pcs == 1
        draw = functools.partial(jax.vmap(jitted_over(data), (0, None)), DESIGNS)
        assert ocbag.select(Problem.from_prior(draw, DESIGNS, 0.01), "ea", 50).best_index == level
