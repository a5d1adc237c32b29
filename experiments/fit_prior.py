"""Fit the prior's weights, by the log score on random simulators and real models.

Selections are made under the shipped weights. Each hypothesis's evidence and its verdict do not
depend on the weights, so other weights are then scored on the same runs.
"""

import dataclasses
import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import typer

import ocbag_jax as ocbag
from experiments.output import print_table
from experiments.problems import banks
from experiments.problems import random_simulators as scalar
from experiments.problems.batches import KINDS, Kind, in_blocks
from ocbag_jax import allocation, models

BUDGETS = np.array([100, 300, 1000])
VALUES_ON_SURFACES = KINDS["several variables"]._replace(
    policy=ocbag.KrigingOCBAG(use_gradients=False)
)
# For each set of random simulators: its model, its kind, its size, and its share of the count.
RANDOM = [
    ("kriging", KINDS["several variables"], 2, 0.2),
    ("kriging", VALUES_ON_SURFACES, 5, 0.2),
    ("spline with gradients", KINDS["gradients"], 31, 1),
    ("spline", KINDS["values"], 31, 1),
    ("independent", KINDS["names"], 21, 1),
]
FLOOR = 0.002  # on a probability, which a few hundred draws cannot resolve below this
SHRINKAGE = 0.002  # on the squared log weights, so that no hypothesis is ruled out


class Verdicts(NamedTuple):
    """A row for each selection, and but for `right` a column for each hypothesis."""

    right: jax.Array
    posterior: models.Posterior  # only its weights are kept
    pcs: jax.Array
    chance_of_truth: jax.Array  # that the true best was given


def verdicts(problem, policy, regrets, tolerance, key) -> Verdicts:
    def of(state: ocbag.State) -> Verdicts:
        (standing,) = policy.standings(state)
        each = allocation.verdicts(standing)
        weighed = dataclasses.replace(standing.posterior, gaussians=None, odd=None)
        truth = each.probability_best[:, jnp.argmin(regrets)]
        return Verdicts(regrets[standing.best] <= tolerance, weighed, each.pcs, truth)

    run = ocbag.rollout(problem, policy, key, BUDGETS, tolerance=tolerance, confirm=0)
    return jax.lax.map(of, run.state)


def on_random(model: str, kind: Kind, size: int, count: int) -> tuple[str, Verdicts]:
    """A third are plain, as the paper assumes. Half of the others are judged with a tolerance."""

    def select(case: tuple, key: jax.Array) -> Verdicts:
        simulator, tolerance = case
        return verdicts(kind.problem(simulator, size), kind.policy, simulator.mean, tolerance, key)

    cases = [
        (kind.draw(n, size, plain=n % 3 == 0), scalar.TOLERANCE * (n % 3 == 1))
        for n in range(count)
    ]
    return model, in_blocks(select, cases[0], kind.block)(cases, 0)


def on_bank(name: str, count: int) -> tuple[str, Verdicts]:
    def select(_: int, key: jax.Array, problem: ocbag.Problem) -> Verdicts:
        return verdicts(problem, ocbag.KrigingOCBAG(use_gradients=False), problem.regrets, 0.0, key)

    problem = banks.problem(name)
    return "kriging", in_blocks(select, 0, 1, problem)([0] * count, 0, problem)


def log_loss(weights: dict, found: Verdicts) -> jax.Array:
    """Of the PCS as a forecast of being right, plus that of the chance given to the true best."""
    shares = jax.vmap(jax.vmap(lambda one: one.with_prior(weights).weights))(found.posterior)
    pcs, truth = (
        jnp.sum(shares * chance, axis=-1) for chance in (found.pcs, found.chance_of_truth)
    )
    return -jnp.log(jnp.where(found.right, pcs, 1 - pcs) + FLOOR) - jnp.log(truth + FLOOR)


def weights_of(logits: dict) -> dict:
    return {
        name: dict(zip(models.PRIOR[name], jax.nn.softmax(row), strict=True))
        for name, row in logits.items()
    }


def fit(sets: list[tuple[str, Verdicts]], steps: int = 500) -> dict:
    def loss(logits: dict) -> jax.Array:
        total = SHRINKAGE * sum(jnp.sum(row**2) for row in logits.values())
        for model in {name for name, _ in sets}:
            losses = [
                log_loss(weights_of(logits), one).ravel() for name, one in sets if name == model
            ]
            total += jnp.mean(jnp.concatenate(losses))
        return total

    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, steps))

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        logits, state = carry
        updates, state = optimiser.update(jax.grad(loss)(logits), state)
        return (optax.apply_updates(logits, updates), state), None

    start = {name: jnp.zeros(len(kinds)) for name, kinds in models.PRIOR.items()}
    return weights_of(jax.lax.scan(step, (start, optimiser.init(start)), length=steps)[0][0])


def main(simulators: int = 500, bank_runs: int = 12) -> None:
    """Print the weights for ocbag_jax/_src/fits/prior.py, and the loss before and after."""
    jobs = [functools.partial(on_random, *row[:3], round(row[3] * simulators)) for row in RANDOM]
    jobs += [functools.partial(on_bank, name, bank_runs) for name in banks.UNCONSTRAINED]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        sets = list(pool.map(lambda job: job(), jobs))
    fitted = fit(sets)
    labels = [f"{kind.policy!r}, size {size}" for _, kind, size, _ in RANDOM] + list(
        banks.UNCONSTRAINED
    )
    rows = [
        [label, *(float(log_loss(weights, one[1]).mean()) for weights in (models.PRIOR, fitted))]
        for label, one in zip(labels, sets, strict=True)
    ]
    print_table(["selections", "log loss, as shipped", "as fitted"], rows)
    print(
        {
            name: {kind: round(float(w), 3) for kind, w in row.items()}
            for name, row in fitted.items()
        }
    )


if __name__ == "__main__":
    typer.run(main)
