"""What every rollout begins with, and what it ends in."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ocbag_jax._src.base.pytree import pytree
from ocbag_jax._src.loop.steps import Recommendation, empty_state
from ocbag_jax._src.policies.protocol import Policy, checked_policy
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.problems.problem import Problem, checked_problem
from ocbag_jax._src.samples.summary import Summary
from ocbag_jax._src.samples.variates import Stream


@pytree
class Rollout:
    state: State
    recommendation: Recommendation
    regret: Float[Array, ""] | None  # the selection's true mean less the best; None if unknown
    confirmed: Bool[Array, ""]  # False where nothing was checked; with KN, the guarantee is earned
    gradients_disagree: Bool[Array, ""]  # whether the values refuted them, where that was checked

    @staticmethod
    def of(
        problem: Problem,
        state: State,
        chosen: Recommendation,
        confirmed: ArrayLike,
        refuted: ArrayLike,
    ) -> "Rollout":
        regret, selected = None, chosen.best_index >= 0
        if problem.regrets is not None:
            regret = jnp.where(
                selected, jnp.asarray(problem.regrets, float)[chosen.best_index], jnp.inf
            )
        return Rollout(state, chosen, regret, selected & confirmed, jnp.asarray(refuted))


def check_pair(problem: object, policy: object) -> None:
    checked = checked_problem(problem)
    checked_policy(policy).check_designs(checked.grid)
    if checked_policy(policy).needs_gradients and not checked.has_gradients:
        raise ValueError(needs_gradients(checked_policy(policy)))


def needs_gradients(policy: Policy) -> str:
    return (
        f"{policy!r} needs gradients, and this problem gives none: use the default policy, OSD or "
        'OCBA, or add them with gradient="finite_difference" (or --finite-difference)'
    )


def begin(
    problem: Problem, key: PRNGKeyArray, tolerance: ArrayLike
) -> tuple[Problem, State, Stream]:
    """The instance, the empty state and the noise that a key stands for."""
    stream = Stream.of(key)
    aside = stream.at(-1)
    state = empty_state(problem.grid, problem.maximize, tolerance, aside.bits(1)[0])
    if problem.bounds is not None:
        outputs = tuple(Summary.empty(state.grid.size) for _ in problem.constrained)
        table = dataclasses.replace(state.table, outputs=outputs)
        state = dataclasses.replace(state, data=table, bounds=jnp.asarray(problem.bounds, float))
    return problem.instance(aside.key(0)), state, stream
