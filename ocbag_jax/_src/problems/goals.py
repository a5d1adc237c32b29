"""The question that is put to a problem, and the score of an answer."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ocbag_jax._src.allocation.goals import checked_goal
from ocbag_jax._src.base import checks
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.problems.problem import Problem


def posed(
    problem: Problem, top: object, goal: object, tolerance: ArrayLike
) -> tuple[Problem, Float[ArrayLike, ""]]:
    """The problem with its goal, and the one tolerance that then applies to all its objectives."""
    objectives = 1 + len(problem.further)
    if top is not None or goal is not None:
        goal = checked_goal(top, goal, problem.grid.size, objectives)
        problem = dataclasses.replace(problem, goal=goal)
    sizes = checks.non_negative("tolerance", tolerance)
    if not (problem.further and sizes.ndim):
        return problem, checks.tolerance_size(tolerance)
    if sizes.shape != (objectives,):
        raise ValueError(
            f"tolerance must be one number, or one for each of {objectives} objectives"
        )
    if not checks.is_traced(sizes) and not sizes.all():
        if sizes.any():
            raise ValueError(
                f"tolerance must be above 0 in every objective or in none: {tolerance}"
            )
        return problem, np.zeros(())
    return dataclasses.replace(problem, scales=problem.scales * sizes[0] / sizes[1:]), sizes[0]


def regret_of(
    problem: Problem, best: ArrayLike, selected: ArrayLike, tolerance: ArrayLike
) -> Float[Array, ""]:
    """The least tolerance at which the selection is right. `selected` is for a set, by index."""
    regrets = jnp.asarray(problem.regrets, float)
    if problem.goal is None:
        return regrets[best]
    means, feasible, order = regrets[None], None, problem.grid.index_of(jnp.arange(len(regrets)))
    if problem.truth is not None and problem.truth.feasible is not None:
        feasible = jnp.asarray(problem.truth.feasible)[order]
    if problem.truth is not None and problem.further:
        scales = jnp.asarray(problem.scales, float)[:, None]
        means = joining.concatenate([means, scales * jnp.asarray(problem.truth.further, float)])
    chosen = jnp.asarray(selected)[order]
    return problem.goal.regret(means[:, order], chosen, feasible, jnp.asarray(tolerance, float))
