import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ocbag_jax as ocbag
from ocbag_jax import OCBAG, Problem, SelectionWarning, SimulationError
from tests.support import BEST, DESIGNS, bowl, noisy_bowl, output_of, start_python


def test_the_queue_is_a_real_simulation_with_a_pathwise_gradient():
    problem = ocbag.problems.mm1_queue()
    drawn = problem.sample(ocbag.Plan(jnp.array([8]), jnp.array([1000])), jax.random.key(0)).summary
    sds = np.sqrt([drawn.value_scatter[0] / 999, drawn.gradient_scatter[0] / 999])
    assert abs(drawn.value_mean[0] - (1 / 0.49 + 3.96)) < 4 * sds[0] / 1000**0.5
    assert abs(drawn.gradient_mean[0] - (4 - 1 / 0.49**2)) < 4 * sds[1] / 1000**0.5
    np.testing.assert_allclose(sds, [0.087, 0.33], rtol=4 / 2000**0.5)


def test_a_simulator_may_return_its_gradient_or_use_a_custom_vjp():
    @jax.custom_vjp
    def square(x):
        return x * x

    square.defvjp(lambda x: (x * x, x), lambda x, bar: (2 * x * bar,))
    plan = ocbag.Plan(jnp.array([10]), jnp.array([3]))
    for simulate, slope in [(lambda x, key: (x, 7.0), 7), (lambda x, key: square(x), 2)]:
        batch = Problem.from_simulator(simulate, DESIGNS).sample(plan, jax.random.key(0))
        assert batch.summary.gradient_mean[0] == slope


def test_a_function_beyond_float32_is_resolved_or_named():
    assert (
        ocbag.select(Problem.from_function(lambda x: 1e9 + bowl(x), DESIGNS, 0.1, 0.1)).best_index
        == BEST
    )
    assert (
        ocbag.select(
            Problem.from_callable(lambda x, rng: 1e9 + noisy_bowl(x, rng)[0], DESIGNS)
        ).best_index
        == BEST
    )
    blurred = Problem.from_simulator(lambda x, key: 1e9 + bowl(x) + jax.random.normal(key), DESIGNS)
    with pytest.warns(SelectionWarning, match="jax_enable_x64"):
        ocbag.select(blurred, ocbag.OSD())
    with pytest.warns(SelectionWarning, match="cannot resolve"):
        Problem.from_function(lambda x: (1e9 + bowl(x)).astype(jnp.float32), DESIGNS)
    with pytest.raises(ValueError, match="jax_enable_x64"):
        Problem.from_simulator(lambda x, key: x, 1e7 + DESIGNS)


def test_evaluating_in_float64_leaves_the_callers_float32_code_working():
    # In its own process, since it clears the caches that the other tests share.
    script = """
import jax, jax.numpy as jnp, numpy as np, ocbag_jax as ocbag
designs, weights = np.linspace(-1, 1, 11), np.array([1.1, 2.0])
mean = jax.jit(lambda x: 1e4 + jnp.sum(weights * x))
for _ in range(2):
    problem = ocbag.Problem.from_function(mean, designs)
    means = problem.simulator.means + problem.offset
    np.testing.assert_allclose(means, 1e4 + 3.1 * designs, rtol=1e-12)
    print((jnp.ones(2) * weights).dtype, mean(1.0).dtype)
"""
    assert output_of(start_python("-W", "error", "-c", script)).split() == ["float32"] * 4


@pytest.mark.slow
def test_float64_works_when_it_is_turned_on(float64):
    problem = Problem.from_simulator(
        lambda x, key: 1e9 + bowl(x) + 0.1 * jax.random.normal(key),
        DESIGNS,
        true_means=bowl(DESIGNS),
    )
    assert ocbag.select(problem).best_index == BEST
    assert ocbag.estimate_pcs(problem, OCBAG(allocation="exact"), [100], 16).pcs[0] == 1


@pytest.mark.parametrize("run", [ocbag.select, lambda *pair: ocbag.estimate_pcs(*pair, [99], 8)])
def test_a_jax_simulator_that_returns_nan_is_named_with_its_design(run):
    problem = Problem.from_simulator(
        lambda x, key: jnp.log(x + 0.9), DESIGNS[::-1], true_means=DESIGNS
    )
    with pytest.raises(SimulationError, match=r"design -1 \(index 10\)"):
        run(problem, OCBAG())


@pytest.mark.parametrize("output", [np.nan, (1.0, np.inf), None, "1", np.ones(2), (1, 2, 3), 1j])
def test_a_python_simulator_that_returns_nonsense_is_named_with_its_design(output):
    problem = Problem.from_callable(lambda x, rng: output if x == 1 else (x, x), DESIGNS)
    with pytest.raises(SimulationError, match=r"design 1 \(index 10\)"):
        ocbag.select(problem, OCBAG())
