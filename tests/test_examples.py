import numpy as np
import pytest

from examples import activity_network, inventory, newsvendor, simpy_queue, staffing


def test_the_examples_find_the_optima_known_from_theory():
    assert simpy_queue.main().best_design == pytest.approx(2)
    assert newsvendor.main().best_design == 115


@pytest.mark.slow
def test_the_examples_with_several_variables_find_their_exact_optima():
    for example, tolerance in [(inventory, 0.2), (activity_network, 0)]:
        lowest = min(map(example.exact_cost, example.DESIGNS))
        assert example.exact_cost(example.main().best_design) <= lowest + tolerance


@pytest.mark.slow
def test_the_staffing_example_agrees_with_erlangs_formula():
    result = staffing.main()
    enough = min(n for n in staffing.AGENTS if staffing.erlang_wait(n) <= staffing.LONGEST_WAIT)
    assert (result.best_design, result.confirmed) == (enough, True)
    rng = np.random.default_rng(0)
    waits = [staffing.simulate(10, rng)["wait"] for _ in range(500)]
    assert abs(np.mean(waits) - staffing.erlang_wait(10)) < 4 * np.std(waits) / 500**0.5
