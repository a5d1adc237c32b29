"""A smooth version of the whole procedure, so that `jax.grad` reaches a policy's parameters."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.pytree import pytree
from ocbag_jax._src.fits.quadratic.gls import fit_moments
from ocbag_jax._src.loop.start import begin, check_pair
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.problems.gaussian import GaussianSimulator
from ocbag_jax._src.problems.problem import Problem
from ocbag_jax._src.samples import normal, variates
from ocbag_jax._src.samples.summary import Summary, degrees_of_freedom

_LEAST_COUNT = 1e-6  # the noise of a mean has an infinite derivative at a count of 0


@pytree
class RelaxedRollout:
    loss: Float[Array, ""]  # a smooth stand-in for "the selection is wrong"
    state: State  # its counts are fractional


def relaxed_rollout(
    problem: Problem,
    policy: Policy,
    key: PRNGKeyArray,
    replications: ArrayLike,
    *,
    rounds: int = 10,
    temperature: ArrayLike = 1.0,
) -> RelaxedRollout:
    """A rollout that is differentiable in the policy's leaves and in the problem's noise.

    After the policy's start, each of `rounds` equal batches follows `policy.shares` in fractions
    of a replication. A batch's mean is the true mean plus σ ε/√n with ε fixed by `key`, and
    sample variances are replaced by their expectations. The selection is by the quadratic fit:

        loss = 1 − Π Φ(d / (temperature √ζ))

    over the two rivals (9) of the true best, with d and ζ their fitted gaps to it and those gaps'
    variances. As the temperature falls, its mean tends to 1 − PCS, provided that any designs that
    tie for best are neighbours. In float32 its derivatives overflow unless σ is above about 1e-8.

    Args:
        problem: One with Gaussian noise: from `from_function`, or a built-in test function.
        policy: One that defines `shares`.
        key: Draws the instance of a random problem, and all the noise.
        replications: How many to make in all, more than the policy's start; it may be traced.
        rounds: How many batches follow the start.
        temperature: The width of the smoothing, in standard errors.
    """
    check_pair(problem, policy)
    rounds = checks.whole_number("rounds", rounds, 1)
    budget = jnp.asarray(checks.positive("replications", replications), float)
    width = jnp.asarray(checks.positive("temperature", temperature), float)
    instance, state, stream = begin(problem, key, 0.0)
    simulator = instance.simulator
    if not isinstance(simulator, GaussianSimulator):
        raise TypeError("a relaxed rollout needs Gaussian noise: use Problem.from_function")
    grid = state.grid
    ranks = jnp.arange(grid.size, dtype=jnp.int32)

    def observe(counts: Array, sums: Array) -> State:
        """The state that `counts` replications give, when their standard noises sum to `sums`."""
        dof = degrees_of_freedom(counts)
        noise = Summary(counts, sums[0] / counts, dof, counts, sums[1] / counts, dof, 0 * dof)
        table = simulator.observe(grid.index_of(ranks), noise)
        table = table.rescaled(0, state.sign, state.sign * grid.half_width)
        table = table if policy.uses_gradients and problem.has_gradients else table.values_only()
        return dataclasses.replace(state, data=table, spent=jnp.sum(counts))

    def draw(step: Array, counts: Array) -> tuple[Array, Array]:
        counts = counts + _LEAST_COUNT
        bits = stream.at(step).bits(ranks)
        return counts, jnp.stack([jnp.sqrt(counts) * variates.normal(word) for word in bits])

    start = policy.start(grid)
    if not checks.is_traced(budget, start.counts) and budget < start.size:
        raise ValueError(
            f"replications must be at least {start.size}, the start of {policy!r}, not {budget:g}"
        )
    first = jnp.zeros(grid.size).at[start.index].add(start.counts.astype(budget.dtype))
    batch = jnp.maximum(budget - jnp.sum(first), 0) / rounds

    def play(totals: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], None]:
        counts, sums = draw(step, batch * policy.shares(observe(*totals)))
        return (totals[0] + counts, totals[1] + sums), None

    totals, _ = jax.lax.scan(play, draw(jnp.asarray(0), first), jnp.arange(1, rounds + 1))
    final = observe(*totals)

    fit = fit_moments(final.moments, policy.uses_gradients)
    is_best = jnp.asarray(instance.regrets)[grid.index_of(ranks)] == 0
    first_best, last_best = (
        jnp.min(ranks, where=is_best, initial=grid.size),
        jnp.max(ranks, where=is_best, initial=0),
    )
    kept = jnp.ones_like(budget)
    # Past one end, the rival is the other end.
    for best, rival in ((first_best, first_best - 1), (last_best, last_best + 1)):
        here, there = grid.position(best), grid.position(rival % grid.size)
        midpoint = (here + there) / 2
        slope = jnp.sign(there - here) * fit.gradient(midpoint)
        score = slope / jnp.sqrt(fit.gradient_variance(midpoint))
        kept *= jnp.where(is_best[rival % grid.size], 1, normal.tail(-score / width))
    return RelaxedRollout(1 - kept, final)
