"""A smooth version of the whole procedure, so that `jax.grad` reaches a policy's parameters."""

import dataclasses
import functools
import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import pytree
from ocbag_jax._src.loop.likelihood import check_gaussian
from ocbag_jax._src.loop.start import begin, check_pair
from ocbag_jax._src.policies.estimate import Estimate
from ocbag_jax._src.policies.protocol import Policy, checked_shares
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.problems.problem import Problem
from ocbag_jax._src.problems.test_function import GaussianSimulator
from ocbag_jax._src.samples import variates
from ocbag_jax._src.samples.summary import Summary, degrees_of_freedom
from ocbag_jax._src.samples.variates import Stream

_LEAST_COUNT = 1e-6  # the noise of a mean has an infinite derivative at a count of 0
_PROBIT = 1.7  # the logistic function of this times z is within 0.01 of Φ(z)


@pytree
class RelaxedRollout:
    loss: Float[Array, ""]  # a smooth stand-in for "the selection is wrong"
    state: State  # its counts are fractional
    opportunity_cost: Float[Array, ""]  # the same, for how much worse than the best it is
    correct: Float[Array, ""]  # 1 − loss, with all its digits when it is tiny
    selection: Float[Array, " k"]  # each design's part in the smoothed selection


class _Noise(NamedTuple):
    """Sums over batches, of standard noise in the value and in each partial derivative."""

    counts: Float[Array, " k"]
    sums: Float[Array, "k channels"]
    squares: Float[Array, "k channels"]
    dof: Float[Array, " k"]  # of those


def relaxed_rollout(
    problem: Problem,
    policy: Policy,
    key: PRNGKeyArray,
    replications: ArrayLike,
    *,
    rounds: int = 10,
    temperature: ArrayLike = 1.0,
) -> RelaxedRollout:
    """A rollout that is differentiable in the policy's leaves, the noise and the true means.

    After the policy's start, each of `rounds` batches follows `policy.shares` in fractions of a
    replication. The batches grow as the policy's own do. A batch's mean is the true mean plus
    σ ε/√n, with ε fixed by `key`, and its scatter is drawn in the same way.

    The policy's own selection is then smoothed. With z a design's estimated gap to it, in standard
    errors, that design gets a part in proportion to exp(−1.7 z / temperature). `loss` is the part
    on wrong designs. As the temperature falls, its mean tends to 1 − PCS.

    Args:
        problem: One with Gaussian noise: from `from_function` or `from_prior`, or built in.
        policy: One that defines `shares`, as every built-in policy but KN does.
        key: Draws the instance of a random problem, and all the noise.
        replications: How many to make in all, more than the policy's start; it may be traced.
        rounds: How many batches follow the start.
        temperature: The width of the smoothing, in standard errors.
    """
    check_pair(problem, policy)
    rounds = checks.whole_number("rounds", rounds, 1)
    budget = jnp.asarray(checks.positive("replications", replications), float)
    width = jnp.asarray(checks.positive("temperature", temperature), float)
    check_gaussian(problem, "a relaxed rollout")
    if problem.constrained or problem.goal is not None:
        raise TypeError("a relaxed rollout has one objective, and no constraints")
    if policy.has_guarantee:
        raise TypeError(f"{type(policy).__name__} has no shares, since its runs are all or nothing")
    start = policy.start(problem.grid)
    if not checks.is_traced(budget, start.counts) and budget < start.size:
        raise ValueError(
            f"replications must be at least {start.size}, the start of {policy!r}, not {budget:g}"
        )
    return _relaxed(problem, policy, checks.random_key(key), budget, width, rounds)


@functools.partial(jax.jit, static_argnums=5)
def _relaxed(
    problem: Problem, policy: Policy, key: PRNGKeyArray, budget: Array, width: Array, rounds: int
) -> RelaxedRollout:
    instance, empty, stream = begin(problem, key, 0.0)
    grid = empty.grid
    gradients = policy.uses_gradients and problem.has_gradients
    policy = policy if gradients else policy.without_gradients()
    empty = dataclasses.replace(empty, budget=budget if policy.uses_budget else None)
    index = grid.index_of(jnp.arange(grid.size, dtype=jnp.int32))
    shape = grid.gradient_shape
    half_width = jnp.min(jnp.asarray(grid.half_width))
    simulator, unit = _resolvable(cast(GaussianSimulator, instance.simulator), index, half_width)

    def observe(noise: _Noise, spent: Array) -> State:
        table = simulator.observe(index, _summary(noise, shape))
        table = table.rescaled(0, empty.sign / unit, empty.sign / unit * grid.half_width)
        data = table if gradients else table.values_only()
        return dataclasses.replace(empty, data=data, spent=spent)

    def play(noise: _Noise, batch: tuple[Array, Array, Array]) -> tuple[_Noise, None]:
        step, spent, size = batch
        state = dataclasses.replace(observe(noise, spent), next_batch=size)
        shares = checked_shares(policy, policy.shares(state), state)
        drawn = _batch_noise(stream.at(step), size * shares / jnp.sum(shares), channels)
        return jax.tree.map(jnp.add, noise, drawn), None

    channels = 1 + math.prod(shape)
    first = policy.start(grid).by_design(grid.size)
    spent = _schedule(policy, grid.size, jnp.sum(first).astype(float), budget, rounds)
    batches = jnp.arange(1, rounds + 1), spent[:-1], jnp.maximum(spent[1:] - spent[:-1], 1e-6)
    noise = jax.lax.scan(jax.checkpoint(play), _start_noise(stream, first, channels), batches)[0]
    final = observe(noise, spent[-1])

    selection = grid.in_callers_order(_smoothed(policy.estimate(final), width))
    regrets = jnp.asarray(instance.regrets, float)
    return RelaxedRollout(
        loss=jnp.sum(jnp.where(regrets > 0, selection, 0)),
        state=dataclasses.replace(final, data=final.table.rescaled(0, unit, unit)),
        opportunity_cost=jnp.sum(regrets * selection),
        correct=jnp.sum(jnp.where(regrets > 0, 0, selection)),
        selection=selection,
    )


def _schedule(policy: Policy, designs: int, first: Array, budget: Array, rounds: int) -> Array:
    """The runs made after each round. A round stands for equally many of the policy's own."""
    steps = np.linspace(0, 1, 129).astype(budget.dtype) ** 2
    extra = jnp.maximum(budget - first, 0)
    middles = (first + extra * (steps[1:] + steps[:-1]) / 2).astype(jnp.int32)
    sizes = jax.vmap(lambda spent: policy.batch_size(spent, designs))(middles)
    needed = np.diff(steps) / jnp.maximum(sizes, 1).astype(budget.dtype)
    before = jnp.cumsum(needed) - needed
    ends = jnp.sum(needed) * np.linspace(0, 1, rounds + 1).astype(budget.dtype)
    covered = jnp.clip((ends[:, None] - before[None]) / needed[None], 0, 1)
    return first + extra * jnp.sum(covered * np.diff(steps)[None], axis=1)


def _random_bits(stream: Stream, designs: int, channels: int, part: int = 0) -> tuple[Array, Array]:
    draws = jnp.arange(designs * channels, dtype=jnp.uint32).reshape(designs, channels)
    return stream.fork(part).bits(draws)


def _start_noise(stream: Stream, counts: Array, channels: int) -> _Noise:
    """The noise of the start. Its runs are whole, so its scatter is an exact chi-square."""
    dof = degrees_of_freedom(counts)
    runs = counts.astype(float) + _LEAST_COUNT
    level, *others = (_random_bits(stream, len(counts), channels, part) for part in range(3))
    squares = variates.chi_square((*others[0], *others[1]), dof[:, None])
    sums = jnp.sqrt(runs)[:, None] * variates.normal(level[0])
    return _Noise(runs, sums, squares, dof.astype(float))


def _batch_noise(stream: Stream, counts: Array, channels: int) -> _Noise:
    """The noise of fractional runs: a lognormal scatter, with a chi-square's mean and variance."""
    runs = counts[:, None] + _LEAST_COUNT
    level, spread = map(variates.normal, _random_bits(stream, len(counts), channels))
    log_variance = jnp.log1p(2 / runs)
    squares = runs * jnp.exp(jnp.sqrt(log_variance) * spread - log_variance / 2)
    return _Noise(runs[:, 0], jnp.sqrt(runs) * level, squares, runs[:, 0])


def _summary(noise: _Noise, gradient_shape: tuple[int, ...]) -> Summary:
    counts = jnp.broadcast_to(noise.counts[:, None], noise.sums.shape)
    scatter = degrees_of_freedom(counts) * noise.squares / jnp.maximum(noise.dof, 1e-3)[:, None]
    means = noise.sums / counts
    paired, slopes, slope_scatter = (
        field[:, 1:].reshape(len(counts), *gradient_shape) for field in (counts, means, scatter)
    )
    values = noise.counts, means[:, 0], scatter[:, 0]
    return Summary(*values, paired, slopes, slope_scatter, 0 * slopes)


def _smoothed(found: Estimate, width: Array) -> Float[Array, " k"]:
    if found.log_odds is not None:
        return jax.nn.softmax(found.log_odds / width)
    means = jnp.asarray(found.means, float)
    errors = jnp.asarray(found.gap_errors, float)
    counted = jnp.isfinite(errors) & ~found.members
    gaps = jnp.where(counted, jnp.abs(means - means[found.best]), 0)
    scores = gaps / jnp.maximum(jnp.where(counted, errors, 1), 1e-12)
    return jax.nn.softmax(jnp.where(counted | found.members, -_PROBIT * scores / width, -1e30))


def _resolvable(
    simulator: GaussianSimulator, index: Array, half_width: Array
) -> tuple[GaussianSimulator, Array]:
    """The simulator with no noise below its means' rounding, and the size of those means.

    Less noise could change no value, and the derivatives of its reciprocal would overflow.
    """
    sd = jnp.asarray(simulator.value_sd, float)
    gradient_sd = jnp.asarray(simulator.gradient_sd, float)
    size = jnp.ptp(simulator.truth(index)[0]) + jnp.max(sd) + jnp.max(gradient_sd) * half_width
    unit = jax.lax.stop_gradient(jnp.where(size > 0, size, 1))
    least = 10 * jnp.finfo(unit.dtype).eps * unit
    sd = jnp.maximum(sd, least)
    gradient_sd = jnp.maximum(gradient_sd, jax.lax.stop_gradient(least / half_width))
    return dataclasses.replace(simulator, value_sd=sd, gradient_sd=gradient_sd), unit
