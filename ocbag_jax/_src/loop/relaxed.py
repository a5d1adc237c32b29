"""A smooth version of the whole procedure, so that `jax.grad` reaches a policy's parameters."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.pytree import pytree
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.designs.listing import one_variable
from ocbag_jax._src.designs.space import Space
from ocbag_jax._src.fits.quadratic.gls import fit_moments
from ocbag_jax._src.loop.start import begin, check_pair
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.regression import linear_fit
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
    tie for best are neighbours. With several variables the product is over all the other designs.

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
    if problem.constrained:
        raise TypeError("a relaxed rollout has no constraints")
    ranks = jnp.arange(grid.size, dtype=jnp.int32)
    index, partials = grid.index_of(ranks), grid.gradient_shape
    simulator, unit = _resolvable(simulator, index, jnp.min(jnp.asarray(grid.half_width)))
    gradients = policy.uses_gradients and problem.has_gradients

    def observe(counts: Array, sums: Array) -> State:
        """The state that `counts` replications give, when their standard noises sum to `sums`."""
        dof, shape = degrees_of_freedom(counts), (grid.size, *partials)
        paired, paired_dof = (
            jnp.broadcast_to(n[:, None] if partials else n, shape) for n in (counts, dof)
        )
        slopes = sums[:, 1:].reshape(shape) / paired
        table = simulator.observe(
            index, Summary(counts, sums[:, 0] / counts, dof, paired, slopes, paired_dof, 0 * slopes)
        )
        table = table.rescaled(0, state.sign / unit, state.sign / unit * grid.half_width)
        return dataclasses.replace(
            state, data=table if gradients else table.values_only(), spent=jnp.sum(counts)
        )

    def draw(step: Array, counts: Array) -> tuple[Array, Array]:
        counts, channels = counts + _LEAST_COUNT, 1 + math.prod(partials)
        draws = ranks[:, None] + grid.size * jnp.arange((channels + 1) // 2, dtype=jnp.int32)[None]
        noise = joining.concatenate(
            [variates.normal(word) for word in stream.at(step).bits(draws)], axis=1
        )
        return counts, jnp.sqrt(counts)[:, None] * noise[:, :channels]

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

    is_best = jnp.asarray(instance.regrets)[index] == 0
    kept = (_beats_all if isinstance(grid, Space) else _beats_neighbours)(
        final, gradients, is_best, width
    )
    return RelaxedRollout(
        1 - kept, dataclasses.replace(final, data=final.table.rescaled(0, unit, unit))
    )


def _resolvable(
    simulator: GaussianSimulator, index: Array, half_width: Array
) -> tuple[GaussianSimulator, Array]:
    """The simulator with no noise below its means' rounding, and the size of those means.

    Less noise could change no value, and the derivatives of its reciprocal would overflow.
    """
    sd, gradient_sd = (
        jnp.asarray(level, float) for level in (simulator.value_sd, simulator.gradient_sd)
    )
    size = jnp.ptp(simulator.truth(index)[0]) + jnp.max(sd) + jnp.max(gradient_sd) * half_width
    unit = jax.lax.stop_gradient(jnp.where(size > 0, size, 1))
    least = 10 * jnp.finfo(unit.dtype).eps * unit
    floored = (
        jnp.maximum(sd, least),
        jnp.maximum(gradient_sd, jax.lax.stop_gradient(least / half_width)),
    )
    return dataclasses.replace(simulator, value_sd=floored[0], gradient_sd=floored[1]), unit


def _beats_all(final: State, gradients: bool, is_best: Array, width: Array) -> Float[Array, ""]:
    """In several variables, every design that does not tie with the best is its rival."""
    fit = linear_fit(final, gradients)
    gaps, vectors = fit.gaps(jnp.argmin(jnp.where(is_best, fit.means, jnp.inf)))
    scores = gaps * jax.lax.rsqrt(jnp.where(is_best, 1, jnp.sum(vectors**2, axis=1)))
    return jnp.exp(
        jnp.sum(jnp.where(is_best, 0, normal.log_tail(jnp.clip(-scores / width, -30, 30))))
    )


def _beats_neighbours(
    final: State, gradients: bool, is_best: Array, width: Array
) -> Float[Array, ""]:
    fit, grid = fit_moments(final.moments, gradients), final.grid
    ranks = jnp.arange(grid.size, dtype=jnp.int32)
    first_best, last_best = (
        jnp.min(ranks, where=is_best, initial=grid.size),
        jnp.max(ranks, where=is_best, initial=0),
    )
    kept = jnp.ones_like(width)
    # Past one end, the rival is the other end.
    for best, rival in ((first_best, first_best - 1), (last_best, last_best + 1)):
        line = one_variable(grid)
        here, there = line.position(best), line.position(rival % grid.size)
        midpoint = (here + there) / 2
        slope = jnp.sign(there - here) * fit.gradient(midpoint)
        score = slope / jnp.sqrt(fit.gradient_variance(midpoint))
        kept *= jnp.where(is_best[rival % grid.size], 1, normal.tail(-score / width))
    return kept
