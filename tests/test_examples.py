import pytest

from examples import newsvendor, simpy_queue


def test_the_examples_find_the_optima_known_from_theory():
    assert simpy_queue.main().best_design == pytest.approx(2)
    assert newsvendor.main().best_design == 115
