"""Train a policy's weights by descending the loss of relaxed rollouts, with optax."""

import collections
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import take
from ocbag_jax._src.compiler.options import compiler_options
from ocbag_jax._src.display.progress import compiling, progress_bar
from ocbag_jax._src.loop.relaxed import RelaxedRollout, relaxed_rollout
from ocbag_jax._src.loop.start import check_pair
from ocbag_jax._src.policies.protocol import Policy, checked_policy
from ocbag_jax._src.problems.problem import Problem
from ocbag_jax._src.samples.variates import seed_key

P = TypeVar("P", bound=Policy)
Form = tuple[Problem, Array]  # problems that differ only in their numbers, and their replications
_DESIGNS_IN_A_HALF = 2048  # in all the rollouts of half a step
_FEWEST_ROLLOUTS = 2  # in half a step
_MOST_ROLLOUTS = 128


def _power_loss(run: RelaxedRollout) -> Array:
    """A power loss with exponent 0.1, so that a rollout that misses by far still has a gradient."""
    return -((run.correct + 1e-18) ** 0.1)


def train(
    policy: P,
    problems: Problem | Sequence[Problem],
    replications: ArrayLike,
    *,
    steps: int = 1000,
    seed: int = 0,
    learning_rate: float = 0.005,
    rounds: int = 16,
    temperature: float = 1.0,
    loss: Callable[[RelaxedRollout], Array] | None = None,
    progress: bool | None = None,
) -> P:
    """The policy with its leaves trained on these problems, by Adam with a falling rate.

    Problems of the same form are compiled once, and share their steps. The forms take turns.

    Args:
        policy: Where to start, such as `LearnedIndependent()` with its shipped weights.
        problems: Those that `relaxed_rollout` takes, such as from `Problem.from_prior`.
        replications: The runs in a selection: one number, or one for each problem.
        steps: Of the optimiser. Each takes up to 256 rollouts, and fewer among many designs.
        seed: Fixes all the randomness.
        learning_rate: At the first step.
        rounds: As in `relaxed_rollout`.
        temperature: As in `relaxed_rollout`.
        loss: Of one rollout, such as `lambda run: run.opportunity_cost`. By default, the power
            loss `-run.correct**0.1`, which is close to the log loss.
        progress: Whether to show a progress bar. By default, only on a terminal.
    """
    import optax  # slow to import, and most runs never need it

    forms = _by_form(checked_policy(policy), problems, replications)
    steps = checks.whole_number("steps", steps, 1)
    key = seed_key(checks.seed_number(seed))
    rate = float(checks.positive_scalar("learning_rate", learning_rate))
    if not jax.tree.leaves(policy):
        raise ValueError(f"{policy!r} has no weights to train: name them in its `traced`")
    policy = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), policy)
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, steps))

    def one_loss(policy: P, problem: Problem, runs: Array, key: PRNGKeyArray) -> Array:
        run = relaxed_rollout(problem, policy, key, runs, rounds=rounds, temperature=temperature)
        return (loss or _power_loss)(run)

    @jax.jit
    def update(policy: P, state: Any, halves: list[P]) -> tuple[P, Any]:
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its step count with floats
            change, state = optimizer.update(jax.tree.map(jnp.add, *halves), state)
        return optax.apply_updates(policy, change), state

    gradient = jax.jit(functools.partial(_mean_gradient, one_loss))
    options = compiler_options()
    state = optimizer.init(policy)
    # A CPU runs a program on one core, so each step is made as two halves side by side.
    with progress_bar("Steps", steps, progress) as advance, ThreadPoolExecutor(2) as threads:
        with compiling():
            lowered = (gradient.lower(policy, form, key, np.int32(0)) for form in forms)
            programs = list(threads.map(lambda one: one.compile(options), lowered))
        for step in range(steps):
            turn = step % len(forms)
            half = functools.partial(_finished, programs[turn], policy, forms[turn], key)
            halves = list(threads.map(half, np.arange(2 * step, 2 * step + 2, dtype=np.int32)))
            policy, state = update(policy, state, halves)
            advance(1)
    return jax.device_get(policy)


def _finished(program: Callable[..., Any], *arguments: Any) -> Any:
    return jax.block_until_ready(program(*arguments))


def _by_form(policy: Policy, problems: Any, replications: ArrayLike) -> list[Form]:
    """The problems and their replications, stacked where they differ only in their numbers."""
    listed = list(problems) if isinstance(problems, Sequence) else [problems]
    runs = checks.positive("replications", replications)
    if not listed or runs.shape not in ((), (len(listed),)):
        raise ValueError(
            f"train needs at least one problem, and replications for all or for each; got "
            f"{len(listed)} problems, and replications of shape {runs.shape}"
        )
    forms = collections.defaultdict(list)
    for problem, count in zip(listed, np.broadcast_to(runs, len(listed)), strict=True):
        check_pair(problem, policy)
        if count < (start := int(policy.start(problem.grid).size)):
            raise ValueError(f"replications must be at least {start}, the start of {policy!r}")
        leaves, structure = jax.tree.flatten(problem)
        forms[structure, tuple(map(np.shape, leaves))].append((problem, count))
    return [
        jax.tree.map(lambda *leaves: jnp.asarray(np.array(leaves)), *form)
        for form in forms.values()
    ]


def _mean_gradient(loss: Callable, policy: P, form: Form, key: PRNGKeyArray, step: Array) -> P:
    """The mean of some rollouts' gradients, each clipped by its norm."""

    def one(key: PRNGKeyArray) -> tuple[P, Array]:
        pick, run = jax.random.split(key)
        chosen = take(form, jax.random.randint(pick, (), 0, len(form[1])))
        gradient = jax.grad(loss)(policy, *chosen, run)
        return gradient, jnp.sqrt(sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(gradient)))

    designs = take(form[0], 0).grid.size
    count = int(np.clip(_DESIGNS_IN_A_HALF // designs, _FEWEST_ROLLOUTS, _MOST_ROLLOUTS))
    gradients, norms = jax.vmap(one)(jax.random.split(jax.random.fold_in(key, step), count))
    # A few rollouts have huge gradients. The limit is wide, since those in which the best design
    # has an unlucky start are rare, and teach most.
    finite = jnp.isfinite(norms)
    limit = 20 * jnp.mean(jnp.sqrt(jnp.where(finite, norms, 0))) ** 2
    scales = jnp.where(finite, jnp.minimum(limit / (norms + 1e-30), 1), 0) / count

    def mean(leaf: Array) -> Array:
        weights = jnp.expand_dims(scales, range(1, leaf.ndim))
        return jnp.sum(jnp.where(weights > 0, weights * leaf, 0), axis=0)

    return jax.tree.map(mean, gradients)
