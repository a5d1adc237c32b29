import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ocbag_jax as ocbag
from ocbag_jax._src.fits.common_numbers import corrected

X = np.linspace(0, 1, 5)
DISTANCES = np.abs(X[:, None] - X)
LAWS = {
    "smooth": 0.99 * np.exp(-((DISTANCES / 2) ** 2)) + 0.01 * np.eye(5),
    "none": np.eye(5),
    "opposed": 0.9 * np.cos(4 * np.pi * DISTANCES) + 0.1 * np.eye(5),
}


@jax.jit
def correct_each(values, made):
    return jax.vmap(lambda one: corrected(one * made, made, jnp.ones(5), jnp.asarray(DISTANCES)))(
        values
    )


@pytest.mark.parametrize("holes", [0.0, 0.2])
@pytest.mark.parametrize("law", LAWS)
def test_corrected_means_have_the_errors_that_they_state(law, holes):
    rng, trials, runs = np.random.default_rng(0), 1000, np.array([12, 25, 60, 60, 20])
    made = (np.arange(60) < runs[:, None]) & (rng.random((5, 60)) >= holes)
    values = rng.multivariate_normal(np.zeros(5), LAWS[law], (trials, 60)).swapaxes(1, 2)
    found = correct_each(values, 1.0 * made)
    gaps = np.delete(np.eye(5) - np.eye(5)[2], 2, axis=0)
    errors = np.mean((found.means @ gaps.T) ** 2, axis=0)
    stated = np.diag(gaps @ found.covariance.mean(axis=0) @ gaps.T)
    # The correlation is itself estimated, which is allowed a fifth beyond the sampling error.
    # One that is far from its starting form is learned slowly, and errs on the safe side.
    slack = 0.2 + 4 * np.sqrt(2 / trials)
    assert np.all(
        (errors / stated < 1 + slack) & ((errors / stated > 1 - slack) | (law == "opposed"))
    )
    plain = np.mean((np.sum(values * made, axis=2) / made.sum(axis=1) @ gaps.T) ** 2, axis=0)
    assert errors[0] < plain[0] * (1.15 if law == "none" else 0.5)


def test_few_pairs_give_about_the_paired_t_interval():
    rng, selector = np.random.default_rng(0), ocbag.Selector(["a", "b", "c"])
    values = [5, 6, 7] + 0.2 * rng.normal(size=(5, 1)) + 0.15 * rng.normal(size=(5, 3))
    selector.tell(["a", "b", "c"] * 5, values.ravel(), replication=np.repeat(range(5), 3))
    result, paired = selector.result(), stats.ttest_rel(values[:, 1], values[:, 0])
    width = result.gap_upper[1] - result.gap_lower[1]
    assert 0.6 < width / np.ptp(paired.confidence_interval()) < 1.5
    assert result.pcs > 0.99
