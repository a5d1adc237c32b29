import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ocbag_jax as ocbag
from ocbag_jax import Problem, SelectionWarning
from ocbag_jax._src.loop.step import refutes_gradients
from tests.support import BEST, DESIGNS, noisy_bowl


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
    assert result.best_index == result.values_only.best_index == BEST
    assert ocbag.select(problem, ocbag.SplineOCBAG(use_gradients=False)).best_index == BEST


@pytest.mark.slow
def test_a_wave_between_the_visited_designs_is_seldom_taken_for_a_wrong_gradient():
    designs, rng, trials = np.linspace(0, 5, 101), np.random.default_rng(0), 300
    index = np.repeat(ocbag.init(designs).grid.spread_order[:10], 2)
    x = designs[index]
    values, slopes = np.sin(9 * x) + 0.3 * (x - 2.4) ** 2, 9 * np.cos(9 * x) + 0.6 * (x - 2.4)

    def alarmed(values, slopes):
        state = ocbag.tell(ocbag.init(designs), ocbag.Batch.of(index, values, slopes))
        return refutes_gradients(ocbag.SplineOCBAG().estimate(state), state)

    noisy = rng.normal(values, 1, (trials, 20)), rng.normal(slopes, 5, (trials, 20))
    assert jax.jit(jax.vmap(alarmed))(*noisy).mean() <= 0.01 + 3 * np.sqrt(0.01 / trials)


def test_autodiff_through_a_count_is_caught():
    def simulate(x, key):
        return jnp.mean(jax.random.uniform(key, (20,), minval=-1) > x) * 3 + x * x

    with pytest.warns(SelectionWarning, match="gradients disagree"):
        ocbag.select(Problem.from_simulator(simulate, DESIGNS))
