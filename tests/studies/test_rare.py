import numpy as np
import pytest
from scipy import stats

import ocbag_jax as ocbag
from ocbag_jax import Problem, SelectionWarning, problems
from ocbag_jax._src.studies import mixture
from tests.oracles import published
from tests.support import DESIGNS, bowl

EQUAL = ocbag.policies.EqualAllocation(batch=10**6)


def equal_shares(size, seed=0, **options):
    """Slippage with uneven noise, at about 1e-4 and 1e-15: the estimate, and the exact PFS."""
    sds = np.random.default_rng(size).uniform(0.5, 2, size)
    runs = int((8 * np.hypot(sds[1:], sds[0]).max() / 0.3) ** 2) // np.array([1, 4])
    exact = [published.pfs(0.3 * (np.arange(size) > 0), sds / np.sqrt(n)) for n in runs]
    problem = problems.slippage(size, 0.3, sds)
    return ocbag.estimate_pfs(problem, EQUAL, size * runs, seed=seed, **options), exact


@pytest.mark.parametrize("size", [2, pytest.param(50, marks=pytest.mark.slow)])
def test_the_estimate_is_the_exact_pfs_down_to_1e_15(size, tmp_path):
    rare, exact = equal_shares(size)
    assert exact[0] < 2e-15
    assert np.all(np.abs(rare.pfs - exact) < np.minimum(4 * rare.stderr, 0.15 * np.array(exact)))
    assert rare.trusted.all()
    assert rare.plot(tmp_path / "tail.png").axes[0].get_yscale() == "log"


@pytest.mark.slow
def test_the_interval_covers(optimised):
    found = [equal_shares(10, seed) for seed in range(40)]
    assert sum(abs(rare.pfs[0] - exact[0]) < 1.96 * rare.stderr[0] for rare, exact in found) >= 34


PLANE = np.array([(a, b) for a in (-1, 0, 1) for b in (-1, 0, 1)], float)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "policy", "budget"),
    [
        (problems.monotone(5, 0.3, 1.0), "ocba", 600),
        (
            Problem.from_function(lambda x: -bowl(x), DESIGNS, 1, 2, True, correlation=0.6),
            "ocbag",
            400,
        ),
        (
            Problem.from_function(lambda x: (x - 0.4) @ (x - 0.3), PLANE, correlation=-0.5),
            "ocbag",
            40,
        ),
    ],
    ids=["names", "numbers", "vectors"],
)
def test_it_agrees_with_plain_simulation(problem, policy, budget, optimised):
    rare = ocbag.estimate_pfs(problem, policy, [budget])
    plain = ocbag.estimate_pcs(problem, policy, [budget], 50_000)
    assert rare.pfs[0] < 0.02
    assert abs(rare.pfs - (1 - plain.pcs)) < 3 * np.hypot(rare.stderr, plain.stderr)


def test_it_warns_when_few_selections_carry_the_weight():
    with (
        pytest.warns(SelectionWarning, match="a few selections carry"),
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(mixture, "_SIGNIFICANT", 3000)  # so that the laws are poor
        rare = ocbag.estimate_pfs(problems.slippage(2, 0.3, [1, 2]), EQUAL, [2000], macro_reps=1)
    assert not rare.trusted[0]


def test_it_warns_when_it_meets_no_error():
    with pytest.warns(SelectionWarning, match="no selection was false"):
        rare = ocbag.estimate_pfs(problems.slippage(2, 0.3, [0, 0]), EQUAL, [20], macro_reps=1)
    assert rare.pfs[0] == 0


def test_a_tolerance_forgives_the_close_designs():
    rare = ocbag.estimate_pfs(problems.slippage(2, 0.3, [1, 1]), EQUAL, [20], tolerance=1)
    assert (rare.pfs[0], rare.trusted[0]) == (0, True)
    rare = ocbag.estimate_pfs(problems.slippage(2, 0.3, [1, 1]), EQUAL, [200], tolerance=0.1)
    assert abs(rare.pfs[0] - stats.norm.sf(0.3 * 50**0.5)) < 4 * rare.stderr[0]


def test_it_refuses_noise_that_it_does_not_know():
    for problem in problems.mm1_queue(), Problem.from_callable(lambda x, rng: x, [0, 1]):
        with pytest.raises(TypeError, match="estimate_pfs needs Gaussian noise"):
            ocbag.estimate_pfs(problem)
