import numpy as np
import pytest

import ocbag_jax as ocbag
from ocbag_jax import Selector
from tests.support import BEST, DESIGNS, noisy_bowl


def test_ask_and_tell_take_data_in_any_order():
    rng = np.random.default_rng(0)
    x = rng.choice(DESIGNS, 200)
    values, gradients = np.array([noisy_bowl(point, rng) for point in x]).T
    gradients[::3] = np.nan
    together, singly = Selector(DESIGNS), Selector(DESIGNS)
    together.tell(x, values, gradients)
    for row in rng.permutation(200):
        singly.tell(np.float32(x[row]), values[row], None if row % 3 == 0 else gradients[row])
    assert together.result().best_index == singly.result().best_index == BEST
    np.testing.assert_allclose(singly.result().means, together.result().means, atol=2e-3)
    assert len(together.ask(37)) == 37


@pytest.mark.parametrize(
    ("policy", "designs"), [(None, 10), (ocbag.OCBAG(), 2), (ocbag.OSD(), 3), (ocbag.OCBA(), 4)]
)
def test_with_no_data_it_asks_for_the_start(policy, designs):
    plan = Selector(DESIGNS, policy).ask(20)
    assert (len(plan), len(set(plan))) == (20, designs)


def test_a_refused_tell_adds_nothing():
    selector = Selector(DESIGNS)
    for arguments, message in [
        (([1, 0.33], [1, 1]), "0.33 is not a design"),
        (([1, 0], [1, np.nan]), "at design 0"),
        (([1, 0], [1, 2, 3]), "equally long"),
    ]:
        with pytest.raises(ValueError, match=message):
            selector.tell(*arguments)
    with pytest.raises(ValueError, match="nothing to select from"):
        selector.result()
