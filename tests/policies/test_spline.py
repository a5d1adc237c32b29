import jax.numpy as jnp
import numpy as np
import pytest

import ocbag_jax as ocbag
from ocbag_jax import Problem
from tests.support import DESIGNS, bowl

WAVY = Problem.from_function(lambda x: jnp.sin(5 * x) + x * x, DESIGNS, 2.0, 6.0)


HARD = {
    "quadratic": Problem.from_function(bowl, DESIGNS),
    "many minima": WAVY,
    "kink": Problem.from_function(lambda x: jnp.abs(x - 0.26), DESIGNS),
    "lopsided kink": Problem.from_function(
        lambda x: jnp.maximum(0.37 - x, 9 * (x - 0.39)), DESIGNS
    ),
    "wall": Problem.from_function(lambda x: jnp.exp(-8 * x) + x, DESIGNS),
    "edge": Problem.from_function(lambda x: jnp.sqrt(1.2 - x), DESIGNS),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_it_converges_and_its_claims_hold(name, optimised):
    budgets = [30, 100, 300, 1000, 50_000]
    curve = ocbag.estimate_pcs(HARD[name], None, budgets, 512, reported=True)
    assert curve.pcs[-1] > 0.99
    # Across that kink two designs all but tie, and only their own values can part them. The exact
    # posterior of a tie claims E Φ(|Z|) = 3/4, and is right half the time.
    claimed = curve.reported_pcs > (0.75 if name == "lopsided kink" else 0.7)
    assert np.all((curve.reported_pcs - curve.pcs < 0.05 + 3 * curve.stderr)[claimed])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["quadratic", "kink", "lopsided kink"])
def test_it_is_right_when_it_stops_with_confidence(name, optimised):
    curve = ocbag.estimate_pcs(HARD[name], None, [50_000], 256, confidence=0.95)
    assert curve.stopped_early[0] > 0.99
    assert curve.pcs_when_stopped[0] > 0.93 - 3 * np.sqrt(0.93 * 0.07 / 256)


@pytest.mark.slow
def test_on_a_quadratic_it_is_nearly_as_good_as_the_papers_rule():
    curve = ocbag.estimate_pcs(ocbag.problems.random_quadratic(11, 0.5), None, [500], 512)
    assert curve.pcs[0] > 0.89 - 3 * curve.stderr[0]
