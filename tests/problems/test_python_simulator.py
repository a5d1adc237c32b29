import numpy as np

import ocbag_jax as ocbag
from ocbag_jax import Problem
from tests.support import BEST, DESIGNS, bowl, noisy_bowl


def test_finite_differences_share_random_numbers_stay_in_range_and_are_paid_for():
    calls = []

    def simulate(x, rng):
        calls.append((x, rng.normal()))
        return bowl(x) + calls[-1][1]

    problem = Problem.from_callable(simulate, DESIGNS, gradient="finite_difference")
    result = ocbag.select(problem, budget=200)
    points, noises = np.array(calls).T
    assert (len(calls), result.spent, result.counts.sum()) == (198, 198, 66)
    assert (points.min(), points.max()) == (-1, 1)
    assert len(set(noises)) == 66
    assert np.all(noises.reshape(-1, 3) == noises[::3, None])
    # The shared noise cancels, so the shape is exact even at the ends.
    trusting = ocbag.select(problem, ocbag.OCBAG(), 200)
    np.testing.assert_allclose(np.diff(trusting.means), np.diff(bowl(DESIGNS)), atol=1e-3)
    calls.clear()
    assert ocbag.select(problem, ocbag.OSD(), 50).spent == len(calls) == 50


def test_a_value_alone_is_enough():
    problem = Problem.from_callable(lambda x, rng: -noisy_bowl(x, rng)[0], DESIGNS, maximize=True)
    assert ocbag.select(problem).best_index == BEST
