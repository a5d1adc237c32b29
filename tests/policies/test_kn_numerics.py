import numpy as np
import pytest

from ocbag_jax import policies


@pytest.mark.parametrize(("third", "shared"), [(3e4, 0), (1e9, 0), (1, 1e4), (1e9, 1e4)])
def test_a_pairs_reach_keeps_its_digits_beside_far_larger_noise(third, shared):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(3, 20)) * [[1], [1], [third]] + shared * rng.normal(size=20)
    values = noise.astype(np.float32)
    variances = np.var(np.float64(values)[:, None] - values, axis=-1, ddof=1)
    h_squared = 19 * (0.05 ** (-2 / 19) - 1)
    found = policies.KN().at_confidence(0.95, 0.2).reaches(values, 0.2)
    np.testing.assert_allclose(found, h_squared * variances / 0.4, rtol=1e-3)
