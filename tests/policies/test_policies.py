import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ocbag_jax as ocbag
from ocbag_jax import Problem
from ocbag_jax._src.allocation.exact.independent import ocba_targets
from ocbag_jax._src.allocation.rules.supports import lagrange_weights
from tests.support import BEST, DESIGNS, POLICIES, assert_same_rate, bowl, noisy_bowl

FAMILIES = ["OCBAG", "OSD", "OCBA", "Spline"]
KEYS = jax.random.split(jax.random.key(0), 8)


def simulate(x, key):
    noise = jax.random.normal(key, (2,))
    return bowl(x) + 0.05 * (noise[0] + x * noise[1])


@jax.jit
def rollouts(problem, policy, replications):
    return jax.vmap(lambda key: ocbag.rollout(problem, policy, key, replications))(KEYS)


@pytest.mark.parametrize(
    "kind", ["function", pytest.param("simulator", marks=pytest.mark.slow), "callable"]
)
@pytest.mark.parametrize("name", POLICIES)
def test_every_policy_on_every_kind_of_problem(name, kind):
    if kind == "callable":
        result = ocbag.select(Problem.from_callable(noisy_bowl, DESIGNS), POLICIES[name], 2003)
        assert (result.best_index, result.counts.sum()) == (BEST, 2003)
        return
    problem = (
        Problem.from_simulator(simulate, DESIGNS)
        if kind == "simulator"
        else Problem.from_function(bowl, DESIGNS, 0.05, 0.05)
    )
    runs = rollouts(problem, POLICIES[name], 2003)
    assert np.all(runs.recommendation.best_index == BEST)
    assert np.all(runs.recommendation.pcs > 0.9)
    assert np.all(runs.state.table.count.sum(1) == 2003)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mean", "value_sd", "gradient_sd", "best"),
    [
        (bowl, 0.0, 0.0, [BEST]),
        (bowl, 0.0, 1.0, [BEST]),
        (bowl, 0.05, 0.0, [BEST]),
        (lambda x: x, 0.05, 0.05, [0]),
        (lambda x: -x, 0.0, 0.0, [10]),
        (lambda x: -bowl(x), 0.05, 0.05, [0]),
        (lambda x: bowl(x) - 50, 0.05, 0.05, [BEST]),
        (lambda x: (x - 0.1) ** 2, 0.05, 0.05, [5, 6]),
        (lambda x: (x - 0.1) ** 2, 0.0, 0.0, [5, 6]),
        (lambda x: 0 * x, 1.0, 1.0, range(11)),
        (lambda x: 3.0, 0.0, 0.0, range(11)),
    ],
    ids=[
        "exact",
        "exact-values",
        "exact-gradients",
        "rising",
        "falling",
        "concave",
        "negative",
        "tie",
        "exact-tie",
        "flat",
        "constant",
    ],
)
@pytest.mark.parametrize("name", [*FAMILIES, "exact", "Partitioned", "Learned"])
def test_degenerate_problems(name, mean, value_sd, gradient_sd, best):
    runs = rollouts(
        Problem.from_function(mean, DESIGNS, value_sd, gradient_sd), POLICIES[name], 2003
    )
    chosen = jax.device_get(runs.recommendation)
    assert set(chosen.best_index.tolist()) <= set(best)
    assert np.all(runs.regret == 0)
    assert np.isfinite(chosen.means).all()
    assert np.all(runs.state.spent == 2003)
    assert np.all((chosen.pcs >= 0) & (chosen.pcs <= 1))
    assert chosen.pcs.mean() > 0.9 or len(best) > 1


@pytest.mark.slow
@pytest.mark.parametrize("designs", [[4.0], [1.0, 0.0]], ids=["one", "two"])
@pytest.mark.parametrize("name", FAMILIES)
def test_one_or_two_designs(name, designs):
    result = ocbag.select(Problem.from_function(bowl, designs, 0.3), POLICIES[name], 101)
    assert (result.best_design, result.spent) == (designs[-1], 101)
    assert result.pcs > 0.99
    assert np.isfinite(result.means).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_unsorted_uneven_designs_maximised(name):
    designs = np.array([0.9, -1, 0.25, 0.5, -0.7, 0, 2, -0.1, 0.65, 1.4, -0.4])
    problem = Problem.from_function(lambda x: 7 - bowl(x), designs, 0.1, 0.1, maximize=True)
    runs = rollouts(problem, POLICIES[name], 1000)
    assert np.all(runs.recommendation.best_index == 2)
    error = runs.recommendation.means + problem.offset - (7 - bowl(designs))
    assert np.all(np.abs(error) < 5 * runs.recommendation.stderr)


@pytest.mark.slow
def test_a_batch_of_one_is_as_good_as_a_larger_one():
    problem = ocbag.problems.random_quadratic()
    single, usual = (
        ocbag.estimate_pcs(problem, ocbag.OCBAG(batch=n), [200], 4096).pcs for n in (1, 14)
    )
    assert_same_rate(single, usual, 4096, 4096)


def test_ocba_targets_follow_the_formula():
    means, sds = np.array([-3.0, -5, -4.5, 0]), np.array([1.0, 2, 0.5, 3])
    others = [0, 2, 3]
    expected = np.zeros(4)
    expected[others] = (sds[others] / (means[others] + 5)) ** 2
    expected[1] = 2 * np.sqrt(np.sum(expected**2 / sds**2))
    targets = ocba_targets(jnp.array(means), jnp.array(sds**2))
    np.testing.assert_allclose(targets / targets.sum(), expected / expected.sum(), 1e-5)


def test_osd_shares_follow_the_lagrange_basis():
    basis = np.polyfit([-1, -0.4, 1], np.eye(3), 2)
    expected = np.abs(np.polyval(basis, 0.4) - np.polyval(basis, 0.2))
    np.testing.assert_allclose(
        lagrange_weights(jnp.array(-0.4), jnp.array(0.3)) * 0.2, expected, 1e-5, 1e-7
    )


def test_the_simple_baselines_spend_where_they_say():
    problem = Problem.from_function(bowl, DESIGNS, 0.05, 0.05)
    counts = {
        name: np.asarray(rollouts(problem, POLICIES[name], 2003).state.table.count[0])
        for name in ("EA", "D-optimal", "Ba", "Bc", "Partitioned")
    }
    assert np.ptp(counts["EA"]) <= 2
    for name in ("D-optimal", "Ba"):
        np.testing.assert_allclose(counts[name][[0, 5, 10]], 2003 / 3, atol=4)
    np.testing.assert_allclose(counts["Bc"][[0, 10]], 2003 / 2, atol=15)
    assert np.ptp(np.add.reduceat(counts["Partitioned"], [0, 4, 8])) <= 1


def test_a_variance_baseline_follows_the_variances():
    problem = Problem.from_function(bowl, DESIGNS, np.sqrt(np.linspace(1, 3, 11)))
    counts = ocbag.select(problem, ocbag.policies.GradientBaseline("Bb", 200, 500), 30_000).counts
    np.testing.assert_allclose(counts[[0, 5, 10]] / 30_000, np.array([1, 2, 3]) / 6, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("policy", [ocbag.OCBA(), ocbag.OSD()], ids=repr)
def test_partitioned_wraps_any_policy_down_to_groups_of_one(policy):
    runs = rollouts(
        Problem.from_function(bowl, DESIGNS, 0.05, 0.05), ocbag.Partitioned(policy, 7), 2003
    )
    assert np.all(runs.recommendation.best_index == BEST)


@dataclasses.dataclass(frozen=True)
class Softmax(ocbag.Policy):
    traced = ("sharpness",)
    sharpness: float = 5.0

    def shares(self, state):
        return jax.nn.softmax(-self.sharpness * state.table.value_mean)


def test_a_users_policy_plugs_in():
    problem = Problem.from_function(bowl, DESIGNS, 0.05, 0.05)
    result = ocbag.select(problem, Softmax(), 1000)
    assert result.best_index == BEST
    assert result.counts[BEST] > 10 * result.counts[0]
    assert ocbag.estimate_pcs(problem, Softmax(), [1000], 32).pcs[0] > 0.9


class Overspender(ocbag.Policy):
    def allocate(self, state, size):
        return ocbag.Plan(jnp.array([0]), size[None] + 1)


@pytest.mark.parametrize("run", [ocbag.select, lambda *pair: ocbag.estimate_pcs(*pair, [99], 8)])
def test_a_policy_cannot_overspend(run):
    with pytest.raises(ValueError, match="do not sum to the size"):
        run(Problem.from_function(bowl, DESIGNS), Overspender())


@pytest.mark.parametrize(
    "shares", [np.full(11, np.nan), np.linspace(-1, 2, 11), np.zeros(11), np.ones(3)]
)
def test_unusable_shares_are_an_error_and_never_a_selection(shares):
    @dataclasses.dataclass(frozen=True, eq=False)
    class Fixed(ocbag.Policy):
        traced = ("fixed",)
        fixed: np.ndarray

        def shares(self, state):
            return self.fixed

    with pytest.raises(ValueError, match="shares"):
        ocbag.select(ocbag.problems.random_quadratic(), Fixed(shares), 50)
