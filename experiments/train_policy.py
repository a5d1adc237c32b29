"""Train `LearnedPolicy` through the relaxed rollout, and score it on the true procedure."""

import functools
import json
import time
from pathlib import Path
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
import optax
import typer

import ocbag_jax as ocbag
from experiments.output import print_table
from ocbag_jax import problems
from ocbag_jax.policies import LearnedPolicy

# Each takes K. The budgets of a kind are log-uniform between its two numbers.
KINDS = [
    (functools.partial(problems.random_quadratic, 11), 30, 1000),
    (functools.partial(problems.random_bowl, 2, 7), 30, 300),
]


def run_loss(kind: tuple, policy: LearnedPolicy, key: jax.Array) -> jax.Array:
    """One relaxed selection, at a K that is log-uniform in [0.003, 10]."""
    (make, least, most), (setting, run) = kind, jax.random.split(key)
    low, high = jnp.log(jnp.array([0.003, least])), jnp.log(jnp.array([10.0, most]))
    ratio, budget = jnp.exp(jax.random.uniform(setting, (2,), minval=low, maxval=high))
    return ocbag.relaxed_rollout(make(ratio), policy, run, budget, rounds=4, temperature=0.5).loss


def train(steps: int, runs: int, seed: int, kinds: list[tuple] = KINDS) -> LearnedPolicy:
    start, training = jax.random.split(jax.random.key(seed))
    # Halfway between OCBAG and the network, and with the network leaning to what rivals need.
    leaning = {"mix_bias": jnp.zeros(()), "direct": jnp.array([2.0, 0, 0, 0])}
    policy = LearnedPolicy(LearnedPolicy.untrained(start).parameters | leaning)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    def clipped_gradient(kind: tuple, policy: LearnedPolicy, keys: jax.Array) -> tuple:
        run = jax.value_and_grad(functools.partial(run_loss, kind))
        losses, grads = jax.vmap(run, (None, 0))(policy, keys)
        # A run whose fit is nearly flat has a huge gradient, so each run's is clipped.
        scale = 1 / jnp.maximum(jax.vmap(optax.tree.norm)(grads), 1)
        return losses.mean(), jax.tree.map(lambda leaf: jnp.tensordot(scale, leaf, 1) / runs, grads)

    @jax.jit
    def step(policy: LearnedPolicy, state: optax.OptState, key: jax.Array) -> tuple:
        found = [clipped_gradient(kind, policy, jax.random.split(key, runs)) for kind in kinds]
        loss, gradient = jax.tree.map(lambda *parts: sum(parts) / len(parts), *found)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(policy, updates), state, loss

    state = optimizer.init(policy)
    for number, key in enumerate(jax.random.split(training, steps)):
        policy, state, loss = step(policy, state, key)
        if number % max(steps // 10, 1) == 0:
            typer.echo(f"step {number}: loss {loss:.4f}", err=True)
    return policy


def score(policy: LearnedPolicy, macro_reps: int, seed: int) -> None:
    """The PCS of OCBAG, and the learned policy's paired difference from it."""
    cases = [
        *(
            (f"experiment 1, K = {k}", problems.random_quadratic(11, k), [30, 100, 1000], 1)
            for k in (0.01, 0.1, 0.5, 1, 2)
        ),
        ("bowl2", problems.random_bowl(2, 11), [30, 100, 300], 5),
        ("bowl5", problems.random_bowl(5, 5), [30, 100, 300], 200),
    ]
    rows = []
    for name, problem, budgets, fewer in cases:
        found = ocbag.sweep(
            problem, [ocbag.OCBAG(), policy], budgets, macro_reps // fewer, seed
        ).rows
        cells = [
            f"{paper['pcs']:.3f}, {ours['difference']:+.4f} ± {ours['difference_stderr']:.4f}"
            for paper, ours in zip(found[:3], found[3:], strict=True)
        ]
        rows.append([name, " / ".join(f"{budget:,}" for budget in budgets), *cells])
    print_table(["problem", "budgets", "at the first", "at the second", "at the third"], rows)


def main(
    steps: int = 300,
    runs: Annotated[int, typer.Option(help="Relaxed selections of each kind in a step.")] = 256,
    macro_reps: int = 50_000,
    seed: int = 0,
    write: Annotated[
        Path | None, typer.Option(help="Write the weights as JSON, like the shipped learned.json.")
    ] = None,
) -> None:
    """Train, and score on other seeds. With 0 steps, score the shipped weights."""
    started = time.perf_counter()
    policy = train(steps, runs, seed) if steps else LearnedPolicy()
    typer.echo(f"Trained in {time.perf_counter() - started:.0f} s.", err=True)
    if write:
        weights = {
            name: np.float64(leaf).round(4).tolist() for name, leaf in policy.parameters.items()
        }
        write.write_text(f"{json.dumps(weights)}\n")
    score(policy, macro_reps, seed + 1)


if __name__ == "__main__":
    typer.run(main)
