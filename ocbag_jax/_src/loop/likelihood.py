"""The likelihood of a whole selection under Gaussian noise, and the derivative of the PCS.

It depends only on the last table, however the runs were placed.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import take
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.fusion import least
from ocbag_jax._src.loop.rollout import run_to_each
from ocbag_jax._src.loop.start import Rollout, begin, check_pair
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.problems.problem import Problem
from ocbag_jax._src.problems.stored import DrawnFunction
from ocbag_jax._src.problems.test_function import GaussianSimulator
from ocbag_jax._src.samples.summary import Summary
from ocbag_jax._src.samples.variates import Stream

_BLOCK = 2**15  # designs, over the macro-replications that run side by side


class StandardNoise(NamedTuple):
    """The independent standard normals behind a selection's runs, in the caller's order.

    The channels are the value, each partial derivative, and each other output.
    """

    counts: Float[Array, "k channels"]
    means: Float[Array, "k channels"]
    scatter: Float[Array, "k channels"]
    sds: Float[Array, "k channels"]  # that scale them into the runs

    @staticmethod
    def of(problem: Problem, run: Rollout) -> "StandardNoise":
        """If this instance of a problem had made the run's data."""
        simulator = cast(GaussianSimulator, problem.simulator)
        state = run.state
        grid = state.grid
        origin = state.origin - problem.offset * isinstance(simulator, DrawnFunction)
        table = state.table.shaped_like(Summary.empty(grid.size, jnp, grid.gradient_shape))
        table = table.rescaled(-state.sign * origin, state.sign, state.sign / grid.half_width)
        table = take(table, grid.rank_of(jnp.arange(grid.size)))

        def columns(field: Any) -> Array:
            array = jnp.asarray(field, float)
            return array.reshape(grid.size, -1) if array.ndim else jnp.full((grid.size, 1), array)

        means, slopes = simulator.truth(jnp.arange(grid.size))
        value = _standard(*map(columns, (*_values(table), means, simulator.value_sd)))
        # A partial derivative's own noise is what is left once its share of the value's is out.
        sd = columns(simulator.gradient_sd)
        shared = columns(0.0 if simulator.correlation is None else simulator.correlation)
        cross = columns(table.cross_scatter) / value.sds
        scatter = columns(table.gradient_scatter)
        scatter += shared * sd * (shared * sd * value.scatter - 2 * cross)
        seen = columns(table.gradient_count), columns(table.gradient_mean), scatter
        own_sd = sd * jnp.sqrt(1 - shared**2) + 0 * scatter
        parts = [value, _standard(*seen, columns(slopes) + shared * sd * value.means, own_sd)]
        for output, truth in zip(table.outputs, getattr(simulator, "outputs", ()), strict=False):
            parts.append(_standard(*map(columns, (*_values(output), truth.means, truth.sds))))
        return jax.tree.map(lambda *fields: joining.concatenate(fields, axis=1), *parts)

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        squares = self.scatter + self.counts * self.means**2
        return -jnp.sum(self.counts * jnp.log(self.sds) + squares / 2)


class Laws(NamedTuple):
    """A mixture of laws for the standard noise. Each selection is played under one of them."""

    tilts: Float[Any, "laws 2 k channels"]  # the means and the deviations
    shares: Float[Any, " laws"]

    def applied_to(self, problem: Problem, key: PRNGKeyArray) -> Problem:
        reached = jnp.cumsum(self.shares)
        law = jnp.sum(reached < reached[-1] * Stream.of(key).at(-2).uniforms(1))
        simulator = cast(GaussianSimulator, problem.simulator)
        simulator = dataclasses.replace(simulator, tilt=self.tilts[law])
        return dataclasses.replace(problem, simulator=simulator)


def _values(table: Summary) -> tuple[Array, Array, Array]:
    return table.count, table.value_mean, table.value_scatter


def _standard(counts: Array, means: Array, scatter: Array, mean: Array, sd: Array) -> StandardNoise:
    """A channel with no runs or no noise says nothing."""
    used = (counts > 0) & (sd > 0)
    sd = jnp.where(used, sd, 1)
    fields = counts, (means - mean) / sd, scatter / sd / sd
    return StandardNoise(*(jnp.where(used, field, 0) for field in fields), sd)  # type: ignore[call-arg]


def check_gaussian(problem: Problem, what: str) -> GaussianSimulator:
    if not isinstance(problem.simulator, GaussianSimulator):
        raise TypeError(f"{what} needs Gaussian noise: use Problem.from_function or from_prior")
    return problem.simulator


def differentiable_pcs(
    problem: Problem, policy: Policy, key: PRNGKeyArray, replications: ArrayLike, macro_reps: int
) -> Float[Array, ""]:
    """The PCS of the true procedure, with unbiased derivatives in the problem, to any order.

        ∇ PCS = E[(correct − baseline) ∇ log likelihood]

    They are in the means, the slopes, the noise levels and the correlation, and so in whatever
    those are made from. One in the policy's weights or in the designs raises an error.

    Args:
        problem: One with Gaussian noise: from `from_function` or `from_prior`, or built in.
        policy: Any policy.
        key: Draws all the noise, and the instances of a random problem.
        replications: The runs in a selection, as in `rollout`; it may be traced.
        macro_reps: How many selections to average.

    >>> import ocbag_jax as ocbag
    >>> def pcs(sd):
    ...     problem = Problem.from_function(lambda x: 0.3 * x, [0.0, 1.0, 2.0], sd)
    ...     return differentiable_pcs(problem, ocbag.OCBA(), jax.random.key(0), 60, 4000)
    >>> bool(jax.grad(pcs)(1.0) < 0)
    True
    """
    check_pair(problem, policy)
    simulator = check_gaussian(problem, "differentiable_pcs")
    count = checks.whole_number("macro_reps", macro_reps, 1, checks.MAX_MACRO_REPS)
    if not checks.is_traced(replications):
        start = policy.start(problem.grid).counts
        fewest = 1 if checks.is_traced(start) else int(np.sum(start))
        replications = checks.whole_number("replications", replications, fewest)
    _check_noisy(simulator, policy.uses_gradients and problem.has_gradients)
    _refusing("a policy's weights: use relaxed_rollout", policy)
    posed = problem.designs, problem.grid, problem.bounds, problem.scales, replications
    _refusing("the designs, the bounds or the replications", posed)
    return _pcs(problem, policy, checks.random_key(key), replications, count)


def _check_noisy(simulator: GaussianSimulator, gradients: bool) -> None:
    """With no noise, the runs show nothing of how the PCS would change."""
    levels: list[Any] = [simulator.value_sd]
    if gradients:
        levels += [simulator.gradient_sd] * all(simulator.partials or ())
        levels += [] if simulator.correlation is None else [1 - simulator.correlation**2]
    if any(not checks.is_traced(level) and not np.all(level) for level in levels):
        raise ValueError(
            "differentiable_pcs needs noise levels above 0, and a correlation between -1 and 1"
        )


def _refusing(what: str, tree: Any) -> None:
    """Raise if a derivative in any leaf of the tree is being taken."""

    def refuse(primals: tuple, tangents: tuple) -> tuple:
        if not all(isinstance(tangent, SymbolicZero) for tangent in tangents):
            raise TypeError(f"differentiable_pcs has no derivative in {what}")
        return (), ()

    watched = jax.custom_jvp(lambda *leaves: ())
    watched.defjvp(refuse, symbolic_zeros=True)
    watched(*filter(checks.is_traced, jax.tree.leaves(tree)))


@functools.partial(jax.jit, static_argnums=4)
def _pcs(problem: Problem, policy: Policy, key: PRNGKeyArray, runs: Array, count: int) -> Array:
    fixed = jax.lax.stop_gradient(problem)

    def select(key: PRNGKeyArray) -> tuple[Array, ...]:
        target = jnp.asarray(runs).astype(jnp.int32)[None]
        run = take(run_to_each(fixed, policy, key, target, None, 0.0, 0, False), 0)
        instance = begin(problem, key, 0.0)[0]
        noisy = jnp.min(cast(GaussianSimulator, instance.simulator).value_sd) > 0
        sound = noisy & (run.recommendation.status == 0)
        correct = jnp.where(sound, cast(Array, run.regret) <= 0, jnp.nan)
        leads = _leads(instance, run.recommendation.best_index)
        return correct, StandardNoise.of(instance, run).log_likelihood, *leads

    blocks = math.ceil(count * problem.grid.size / _BLOCK)
    keys = jax.random.split(key, (blocks, math.ceil(count / blocks)))
    found = jax.lax.map(jax.vmap(select), keys)
    correct, log_likelihood, *leads = (column.ravel()[:count] for column in found)
    # The others' mean is independent of a selection's own runs, so it adds no bias.
    baseline = (jnp.sum(correct) - correct) / max(count - 1, 1)
    ratio = jnp.exp(log_likelihood - jax.lax.stop_gradient(log_likelihood))
    return jnp.mean(baseline + (correct + _changes_of_best(*leads) - baseline) * ratio)


def _leads(instance: Problem, selected: Array) -> tuple[Array, Array]:
    """How far the selection truly is ahead of all others, and how far the best is.

    They are 0 where there are several outputs, whose changes of the best are not counted.
    """
    means = cast(GaussianSimulator, instance.simulator).truth(jnp.arange(instance.grid.size))[0]
    losses = (-means if instance.maximize else means) * (instance.truth is None)

    def lead(index: Array) -> Array:
        return least(losses.at[index].set(1e30)) - losses[index]

    return lead(selected), lead(jnp.argmin(losses))


def _changes_of_best(leads: Float[Array, " n"], gaps: Float[Array, " n"]) -> Float[Array, " n"]:
    """Zeros, whose derivatives count the instances of a prior in which the true best changes.

    That is a kernel estimate from the nearest ties. It is 0 if all gaps are alike, as when the
    problem is not random.
    """
    width = jnp.quantile(jax.lax.stop_gradient(gaps), len(gaps) ** -0.2) / 2
    near = jnp.abs(leads) < width
    step = jnp.sin(jnp.pi / 2 * jnp.where(near, leads, 0) / jnp.where(near, width, 1)) / 2
    return step - jax.lax.stop_gradient(step)
