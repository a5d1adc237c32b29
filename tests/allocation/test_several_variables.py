import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ocbag_jax as ocbag
from ocbag_jax import allocation
from tests.oracles import all_designs as oracle

SOLVE = jax.jit(jax.vmap(allocation.over_all_designs))


def stacked(instances):
    return jax.tree.map(lambda *leaves: np.array(leaves), *instances)


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "size"), [(2, 40), (3, 30)])
def test_the_solver_matches_scipy_and_its_certificate_holds(dimension, size):
    instances = [oracle.random_instance(seed, dimension, size) for seed in range(100)]
    found = jax.device_get(SOLVE(*stacked(instances)))
    ours = [
        oracle.objective(one)(np.float64(s))[0]
        for one, s in zip(instances, found.shares, strict=True)
    ]
    excess = np.subtract(ours, [oracle.scipy_minimum(one) for one in instances])
    assert np.abs(excess).max() < 1e-3
    assert np.all(excess <= found.optimality_gap)
    assert found.converged.mean() > 0.95
    np.testing.assert_allclose(found.apcs, -np.expm1(ours), atol=1e-4)


def test_the_solver_converges_where_many_neighbours_are_nearly_supports():
    instances = [oracle.random_instance(seed, 1, 301) for seed in range(20)]
    found = jax.device_get(SOLVE(*stacked(instances)))
    assert found.converged.all()
    for instance, shares in zip(instances, np.float64(found.shares), strict=True):
        value, gradient = oracle.objective(instance)(shares)
        assert shares @ gradient - gradient.min() < 2e-3 * max(abs(value), 1)


@pytest.mark.parametrize("tied", [1, 39])
def test_rivals_that_tie_with_the_best_leave_the_shares_sound(tied):
    instances = stacked([oracle.random_instance(seed) for seed in range(100)])
    instances.comparison.gaps[:, :tied] = 0
    found = jax.device_get(SOLVE(*instances))
    np.testing.assert_allclose(found.shares.sum(axis=1), 1, 1e-5)
    assert (found.converged.all(), found.shares.min() >= 0) == (True, True)
    assert np.all(found.apcs <= 1 - tied / 2 + 1e-4)


@pytest.mark.slow
def test_implicit_derivatives_equal_finite_differences(float64):
    def outputs(instance):
        found = allocation.over_all_designs(*instance)
        return jnp.append(found.shares, jnp.log1p(-found.apcs))

    @jax.jit
    def three_ways(instance, change):
        (value, forward), weights = (
            jax.jvp(outputs, (instance,), (change,)),
            jnp.cos(jnp.arange(13.0)),
        )
        reverse = optax.tree.vdot(jax.grad(lambda one: outputs(one) @ weights)(instance), change)
        both = jax.tree.map(
            lambda x, dx: jnp.stack([x + 1e-5 * dx, x - 1e-5 * dx]), instance, change
        )
        up, down = jax.lax.map(outputs, both)
        stable = jnp.all((up[:-1] > 1e-6) == (down[:-1] > 1e-6)) & (value[-1] > -15)
        return stable, forward, (up - down) / 2e-5, reverse - forward @ weights

    compared = 0
    for seed in range(20):
        instance, rng = oracle.random_instance(seed, 2, 12), np.random.default_rng(seed)
        change = jax.tree.map(lambda x, rng=rng: x * rng.normal(size=np.shape(x)) / 10, instance)
        stable, forward, differences, disagreement = three_ways(instance, change)
        if stable:
            np.testing.assert_allclose(forward, differences, atol=1e-3 * np.abs(differences).max())
            assert abs(disagreement) < 1e-6
            compared += 1
    assert compared >= 12


def test_the_fit_and_apcs_equal_dense_gls():
    x, rng = oracle.random_instance(0, 3, 12).designs * [1, 50, 0.01], np.random.default_rng(0)
    counts, readings = rng.integers(1, 9, 12), rng.normal(size=(12, 4)) / [1, 1, 50, 0.01]
    noise, rows = np.array([2, 1, 1e-3, 1e4]), oracle.rows(x)
    covariance = np.linalg.inv(np.einsum("i,icp,icq,c->pq", counts, rows, rows, 1 / noise))
    coefficients = covariance @ np.einsum("i,icp,ic,c->p", counts, rows, readings, 1 / noise)
    fit = ocbag.fit_quadratic(x, counts, readings[:, 0], readings[:, 1:], noise[0], noise[1:])
    contrasts = rows[:, 0] - rows[3, 0]
    np.testing.assert_allclose(fit.mean(x), rows[:, 0] @ coefficients, atol=1e-4)
    np.testing.assert_allclose(fit.gradient(x), rows[:, 1:] @ coefficients, rtol=2e-3, atol=1e-5)
    np.testing.assert_allclose(
        fit.gap_variance(x, x[3]), np.diag(contrasts @ covariance @ contrasts.T), 1e-3, 1e-9
    )
    comparison = jax.tree.map(np.float64, allocation.compare(fit, x))
    expected = oracle.objective(oracle.Instance(x, comparison, 900, 0))(counts / counts.sum())[0]
    assert allocation.log_error(counts / counts.sum(), x, comparison, 900) == pytest.approx(
        expected, abs=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "designs",
    [
        np.array([[a, b] for a in np.linspace(-1, 1, 4) for b in (0, 1)]),
        np.linspace(-1, 1, 8)[:, None] * [1, 2],
    ],
    ids=["two levels", "a line"],
)
@pytest.mark.parametrize("rule", ["closed_form", "exact"])
def test_designs_that_cannot_identify_a_quadratic_still_work(designs, rule):
    problem = ocbag.Problem.from_function(lambda x: jnp.sum((x - 0.4) ** 2), designs, 0.3, 0.3)
    result = ocbag.select(problem, ocbag.OCBAG(allocation=rule), 300)
    assert (problem.regrets[result.best_index], result.pcs > 0.95) == (0, True)


@pytest.mark.slow
def test_ocbag_selects_on_a_bowl_and_reports_what_it_achieves():
    curve = ocbag.estimate_pcs(
        ocbag.problems.random_bowl(), ocbag.OCBAG(), [300, 1000], 1024, reported=True
    )
    assert np.all(curve.pcs > np.array([0.78, 0.85]) - 3 * curve.stderr)
    assert np.all(np.abs(curve.reported_pcs - curve.pcs) < 0.02 + 3 * curve.stderr)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [optax.sm3(0.05), optax.lookahead(optax.adam(0.05), 5, 0.5), optax.contrib.sophia(0.01)],
    ids=["sm3", "lookahead", "sophia"],
)
def test_optimisers_with_needs_of_their_own(optimizer):
    comparison = allocation.Comparison(best=0.2, rivals=[0.0, 0.4], gaps=[0.052, 0.028])
    assert allocation.exact([-1, 1], comparison, 20, optimizer=optimizer).shares[
        0
    ] == pytest.approx(0.3951, abs=0.02)
    found = allocation.over_all_designs(np.linspace(-1, 1, 11), comparison, 20, optimizer=optimizer)
    assert found.apcs == pytest.approx(0.7489, abs=0.005)


def test_an_optimiser_that_cannot_be_driven_is_told_what_it_must_offer():
    def update(updates, state, params, *, curvature):
        return updates, state

    comparison = allocation.Comparison(best=0.2, rivals=[0.0, 0.4], gaps=[0.052, 0.028])
    with pytest.raises(TypeError, match="at most the arguments value"):
        allocation.exact(
            [-1, 1],
            comparison,
            20,
            optimizer=optax.GradientTransformationExtraArgs(lambda _: (), update),
        )
