"""Train `LearnedIndependent` on random problems, through the relaxed rollout."""

import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import typer

import ocbag_jax as ocbag
from ocbag_jax.policies import LearnedIndependent

SIZES = (4, 12, 48, 256, 2048)
SETTINGS = 40  # of the noise and the budget, at each size


def draw_means(size: int, key: jax.Array) -> jax.Array:
    """One design ahead of the rest, a ladder, or normal means. The first design is the best.

    The unit is the standard error of a design that gets its even share of the budget.
    """
    choosing, scattering = jax.random.split(key)
    shape, lead, spacing = jax.random.uniform(choosing, (3,))
    steps, normal = jnp.arange(size), jnp.sort(jax.random.normal(scattering, (size,)))
    ladder = 0.5 * steps ** (0.4 + 0.7 * spacing)
    scattered = (normal - normal[0]) * 5**spacing / 1.5
    one_ahead = 0.3 if size < 100 else 0.6
    means = jnp.where(shape < one_ahead, steps > 0, jnp.where(shape < 0.75, ladder, scattered))
    return 0.9 * (5.5 if size < 100 else 3) ** lead * means


def problems(size: int, rng: np.random.Generator) -> list[tuple[ocbag.Problem, float]]:
    """Each with its budget. Half have even noise, and in the others it follows the means."""
    names, found = [f"design {n}" for n in range(size)], []
    for setting in range(SETTINGS):
        each, slope = 10 * 30 ** rng.random(), rng.uniform(-1.5, 1.5) * (setting % 2)
        uneven = slope * np.linspace(-0.5, 0.5, size) + (setting % 4 == 1) * rng.normal(
            0, 0.4, size
        )
        sds = np.sqrt(each) * np.exp(uneven)
        found.append(
            (ocbag.Problem.from_prior(lambda key: draw_means(size, key), names, sds), each * size)
        )
    return found


def main(steps: int = 3000, seed: int = 0, write: Path = Path("learned_independent.json")) -> None:
    """Write the weights. The shipped ones are ocbag_jax/_src/policies/learned_independent.json."""
    started, rng = time.perf_counter(), np.random.default_rng(seed)
    chosen, budgets = zip(*(pair for size in SIZES for pair in problems(size, rng)), strict=True)
    start = LearnedIndependent.untrained(jax.random.key(seed))
    ocbag.train(start, chosen, budgets, steps=steps, seed=seed).save(write)
    typer.echo(f"Trained in {time.perf_counter() - started:.0f} s, and wrote {write}.")


if __name__ == "__main__":
    typer.run(main)
