"""Exact against approximate allocation on random bowls, and what gradients save, as d grows."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import typer

import ocbag_jax as ocbag
from experiments.output import print_table, write_csv
from ocbag_jax import allocation, problems

LEVELS = {1: 11, 2: 7, 3: 5, 5: 3}  # of each variable
BUDGETS = [100, 300, 1000]
POLICIES = {"closed": ocbag.OCBAG(), "exact": ocbag.OCBAG(allocation="exact")}


def one_batch(dimension: int, budget: int, instances: int, seed: int) -> dict[str, np.ndarray]:
    """For known bowls: each allocation's supports, and its APCS against all rivals."""
    designs = np.reshape(
        problems.random_bowl(dimension, LEVELS[dimension]).designs, (-1, dimension)
    )

    def compare(optimum: jax.Array) -> dict[str, jax.Array]:
        means = jnp.sum((designs - optimum) ** 2, axis=1)
        order, points = jnp.argsort(means), jnp.asarray(designs)
        best, rivals, gaps = points[order[0]], points[order[1:]], means[order[1:]] - means.min()
        everyone = allocation.Comparison(best, rivals, gaps)
        exact = allocation.over_all_designs(designs, everyone, budget)
        closest = jnp.argmin(gaps**2 / exact.gap_variances)[None]
        alone = allocation.Comparison(best, rivals[closest], gaps[closest])
        cheap = allocation.over_all_designs(designs, alone, budget)
        # A little of the budget goes everywhere, or the other rivals' gaps could not be estimated.
        spread = 0.95 * cheap.shares + 0.05 / len(designs)
        cheap_apcs = allocation.apcs(spread, designs, everyone, budget)
        return {
            "exact supports": jnp.sum(exact.shares > 0.01),
            "closest-rival supports": jnp.sum(cheap.shares > 0.01),
            "exact APCS": exact.apcs,
            "closest-rival APCS": cheap_apcs,
        }

    optima = np.random.default_rng(seed).uniform(-1, 1, (instances, dimension))
    return jax.device_get(jax.jit(lambda optima: jax.lax.map(compare, optima))(optima))


def realised(dimension: int, macro_reps: int, seed: int) -> list[dict]:
    bowl = problems.random_bowl(dimension, LEVELS[dimension])
    rows = ocbag.sweep(bowl, POLICIES, BUDGETS, macro_reps, seed).rows
    return [row | {"dimension": dimension} for row in rows]


def saving(dimension: int, macro_reps: int, seed: int) -> float:
    """Values that OCBAG needs, over runs with gradients, to match those 100 runs' PCS.

    From values alone it is OSD in one variable, where OCBAG's two supports would not do. In more,
    it is the same rule with gradients too noisy to count.
    """
    runs = np.geomspace(100, 3200, 6).astype(int)

    def pcs(policy: ocbag.Policy, variance_ratio: float) -> np.ndarray:
        bowl = problems.random_bowl(dimension, LEVELS[dimension], variance_ratio)
        return ocbag.estimate_pcs(bowl, policy, runs, macro_reps, seed).pcs

    with_gradients = pcs(POLICIES["closed"], 1.0)
    alone = pcs(ocbag.OSD() if dimension == 1 else POLICIES["closed"], 1e-6)
    needed = np.interp(with_gradients[0], np.maximum.accumulate(alone), np.log(runs), right=np.nan)
    return float(np.exp(needed) / runs[0])


def main(
    macro_reps: int = 1000, instances: int = 40, seed: int = 0, out: Path = Path("results")
) -> None:
    """Print three tables, and write allocation-in-dimensions.csv."""
    batches = {d: one_batch(d, 300, instances, seed) for d in LEVELS}
    print_table(
        ["d", *(f"median {name}" for name in batches[1])],
        [[d, *(float(np.median(v)) for v in found.values())] for d, found in batches.items()],
    )
    rows = [row for d in LEVELS for row in realised(d, macro_reps, seed)]
    write_csv(out / "allocation-in-dimensions.csv", rows, seed)
    print_table(
        ["d", "budget", "PCS of exact", "exact − closed form"],
        [
            [
                r["dimension"],
                r["budget"],
                r["pcs"],
                "{difference:+.3f} ± {difference_stderr:.3f}".format(**r),
            ]
            for r in rows
            if r["policy"] == "exact"
        ],
    )
    factors = {d: saving(d, macro_reps, seed) for d in LEVELS}
    print_table(
        ["d", "budget saved at κ = 0", "κ = 1", "κ = d"],
        [[d, *(f"{factor / (1 + k):.1f}×" for k in (0, 1, d))] for d, factor in factors.items()],
    )


if __name__ == "__main__":
    typer.run(main)
