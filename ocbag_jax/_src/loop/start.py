"""What every rollout begins with, and what it ends in."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ocbag_jax._src.base.arrays import pytree
from ocbag_jax._src.loop.pure import Recommendation, empty_state
from ocbag_jax._src.policies.protocol import Policy, check_goal, checked_policy
from ocbag_jax._src.policies.state import Objectives, State
from ocbag_jax._src.problems.problem import Problem, checked_problem, regret_of, required_outputs
from ocbag_jax._src.problems.stored import DrawnFunction
from ocbag_jax._src.samples.summary import Summary
from ocbag_jax._src.samples.variates import Stream


@pytree
class Rollout:
    state: State
    recommendation: Recommendation
    regret: Float[Array, ""] | None  # the least tolerance at which it is right; None if unknown
    confirmed: Bool[Array, ""]  # False where nothing was checked; with KN, the guarantee is earned
    gradients_disagree: Bool[Array, ""]  # whether the values refuted them, where that was checked

    @staticmethod
    def of(
        problem: Problem, state: State, chosen: Recommendation, confirmed: Any, refuted: Any
    ) -> "Rollout":
        regret = None
        selected = chosen.best_index >= 0
        if problem.regrets is not None:
            regret = regret_of(problem, chosen.best_index, chosen.selected, state.tolerance)
            regret = jnp.where(selected, regret, jnp.inf)
        if isinstance(problem.simulator, DrawnFunction):  # whose offset the caller cannot know
            state = dataclasses.replace(state, origin=state.origin + problem.offset)
            means = jax.tree.map(lambda means: means + problem.offset, chosen.means)  # if kept
            chosen = dataclasses.replace(chosen, means=means)
        return Rollout(state, chosen, regret, selected & confirmed, jnp.asarray(refuted))


def check_pair(problem: object, policy: object) -> None:
    checked = checked_problem(problem)
    chosen = checked_policy(policy)
    chosen.check_designs(checked.grid)
    check_goal(chosen, checked.goal)
    if chosen.needs_gradients and not checked.has_gradients:
        raise ValueError(needs_gradients(chosen))


def needs_gradients(policy: Policy) -> str:
    return (
        f"{policy!r} needs gradients, and this problem gives none: use the default policy, OSD or "
        'OCBA, or add them with gradient="finite_difference" (or --finite-difference)'
    )


def begin(problem: Problem, key: PRNGKeyArray, tolerance: Any) -> tuple[Problem, State, Stream]:
    """The instance, the empty state and the noise that a key stands for."""
    stream = Stream.of(key)
    aside = stream.at(-1)
    state = empty_state(problem.grid, problem.maximize, tolerance, aside.bits(1)[0])
    problem = problem.instance(aside.key(0))
    bounds = problem.bounds if problem.centred_bounds is None else problem.centred_bounds
    names = required_outputs(problem)
    objectives = None
    if problem.further:
        index = jnp.asarray([names.index(name) for name in problem.further], jnp.int32)
        objectives = Objectives(index, jnp.asarray(problem.scales, float))
    outputs = tuple(Summary.empty(state.grid.size) for _ in names)
    state = dataclasses.replace(
        state,
        data=dataclasses.replace(state.table, outputs=outputs),
        bounds=None if bounds is None else jnp.asarray(bounds, float),
        goal=problem.goal,
        objectives=objectives,
    )
    return problem, state, stream
