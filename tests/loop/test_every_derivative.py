"""Every function that the manual calls differentiable, in both modes and to the second order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ocbag_jax as ocbag
from ocbag_jax import Problem, allocation, policies
from tests.loop.test_derivatives import INDEX, KEY, NOISE, state_at
from tests.support import DESIGNS

PLANE = np.stack(np.mgrid[-1:1:3j, -1:1:4j], axis=-1).reshape(-1, 2)


def comparison(p):
    rivals = jnp.array([0.0, 0.4])
    return allocation.Comparison(0.2, rivals, (rivals - p[0]) ** 2 - (0.2 - p[0]) ** 2, p[1])


def on_plane(p):
    heights = jnp.sum((PLANE - jnp.array([p[0], 0.25])) ** 2, axis=1)
    others = np.delete(np.arange(12), 6)
    return allocation.Comparison(PLANE[6], PLANE[others], heights[others] - heights[6], p[1])


def independent(solve, p):
    return solve(jnp.array([0.3, 0, p[0], 0.5]), jnp.array([1, p[1], 2, 1]), 100.0)


def fitted(p):
    x = DESIGNS[INDEX]
    fit = ocbag.fit_quadratic(x, (x - p[0]) ** 2 + p[1] * NOISE[0], 2 * (x - p[0]) + NOISE[1])
    return fit.mean(0.3), fit.gap_variance(0.3, 0.1), allocation.compare(fit, DESIGNS).gaps


def recommended(policy):
    def of(p):
        found = ocbag.recommend(policy, state_at(p[0] + p[1] ** 2 / 4))
        return found.pcs, found.means[4], found.stderr[6]

    return of


def relaxed(policy, designs):
    def of(p):
        problem = Problem.from_function(lambda x: jnp.sum((x - p[0]) ** 2), designs, p[1])
        run = ocbag.relaxed_rollout(problem, policy, KEY, 80, rounds=2)
        return run.loss, run.opportunity_cost

    return of


def solved(found):
    return found.shares, found.apcs


def at_fixed_shares(function):
    return lambda p: function(jnp.array([p[0], 1 - p[0]]), [-1, 1], comparison(p), 20.0)


QUICK = {
    "apcs": at_fixed_shares(allocation.apcs),
    "log_error": at_fixed_shares(allocation.log_error),
    "gap_variances": at_fixed_shares(allocation.gap_variances),
    "closed_form": lambda p: allocation.closed_form(jnp.array([-1, p[1]]), p[0]),
    "shares_toward": lambda p: allocation.shares_toward(jnp.append(p, 0.4), [1, 9, 30], 20),
    "ocba": lambda p: independent(allocation.ocba, p),
    "exact_independent": lambda p: independent(allocation.exact_independent, p),
    "exact": lambda p: solved(allocation.exact([-1, 1], comparison(p), 20.0)),
}
SLOW = {
    "fit_quadratic and compare": fitted,
    "over_all_designs": lambda p: solved(allocation.over_all_designs(DESIGNS, comparison(p), 20.0)),
    "exact on a plane": lambda p: solved(allocation.exact(PLANE, on_plane(p), 20.0)),
    "recommend OCBAG": recommended(ocbag.OCBAG()),
    "recommend TopTwo": recommended(policies.TopTwo()),
    "recommend spline": recommended(ocbag.SplineOCBAG()),
    "recommend kriging": recommended(ocbag.KrigingOCBAG()),
    "relaxed OCBA": relaxed(ocbag.OCBA(), DESIGNS[::2]),
    "relaxed exact OCBAG": relaxed(ocbag.OCBAG(allocation="exact"), DESIGNS),
}


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(n, marks=pytest.mark.slow) for n in SLOW)])
def test_first_and_second_derivatives_equal_differences(name, float64):
    def total(p):
        numbers = jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves((QUICK | SLOW)[name](p))])
        return numbers @ np.cos(np.arange(len(numbers)))

    @jax.jit
    def along(p, direction):
        """The value and its gradient, and the changes of both in forward mode."""
        return jax.jvp(jax.value_and_grad(total), (p,), (direction,))

    point, step = np.array([0.23, 1.1]), 1e-5
    for axis, direction in enumerate(np.eye(2)):
        (_, reverse), (forward, second) = along(point, direction)
        above, below = (along(point + side * step * direction, direction)[0] for side in (1, -1))
        slope, bend = ((high - low) / (2 * step) for high, low in zip(above, below, strict=True))
        assert abs(slope) > 1e-5
        np.testing.assert_allclose(forward, slope, rtol=1e-3)
        # A cancellation that takes six digits here would take all of float32's.
        np.testing.assert_allclose(reverse[axis], forward, rtol=1e-10)
        np.testing.assert_allclose(second, bend, atol=1e-3 * np.abs(bend).max() + 1e-9)


def test_the_exact_shares_of_independent_designs_have_their_derivative_in_float32():
    def share(gap):
        return allocation.exact_independent(jnp.array([0, gap, 0.5]), jnp.ones(3), 100.0).shares[0]

    gaps = np.linspace(0.1, 0.45, 36)
    shares, slopes = jax.jit(jax.vmap(jax.value_and_grad(share)))(gaps)
    np.testing.assert_allclose(slopes[1:-1], np.gradient(shares, gaps)[1:-1], atol=2e-3)
    assert slopes[19] == pytest.approx(-0.0257, abs=1e-4)


@pytest.mark.slow
def test_the_relaxed_gradient_of_ocba_can_be_averaged():
    def loss(sd, key, temperature):
        problem = Problem.from_prior(lambda key: jnp.array([0.0, 0.3, 0.6]), list("abc"), sd)
        return ocbag.relaxed_rollout(problem, ocbag.OCBA(), key, 200, temperature=temperature).loss

    both = jax.jit(jax.vmap(jax.value_and_grad(loss), (None, 0, None)))
    keys = jax.random.split(KEY, 40_000)
    slopes = both(1.0, keys, 1.0)[1]
    differences = (both(1.1, keys, 1.0)[0] - both(0.9, keys, 1.0)[0]) / 0.2
    assert slopes.std() / 200 < 0.015
    assert abs(np.mean(slopes - differences)) < 4 * np.std(slopes - differences) / 200
    # `estimate_pcs` has OCBA wrong 0.032 of the time here.
    assert both(1.0, keys, 0.3)[0].mean() == pytest.approx(0.032, abs=0.02)
