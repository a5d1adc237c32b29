"""Among independent designs: OCBA's closed form, the maximiser of APCS, and the learned rule."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import typer

import ocbag_jax as ocbag
from experiments.named_designs import scenarios
from experiments.output import print_table
from ocbag_jax import allocation, policies

SIZES, EACH = (3, 10, 100, 1000), 50  # runs a design


@dataclasses.dataclass(frozen=True)
class TowardTotals(policies.TopTwo):
    """The learned rule's start, batches and noise model, with another allocation."""

    initial: int = 3
    exact: bool = False

    def rule(self, standing, counts, size):
        gaps, variances, total = standing.gaps[0], standing.posterior.noise_var, counts.sum() + size
        if self.exact:
            targets = allocation.exact_independent(gaps, variances, total, steps=40)
        else:
            targets = allocation.ocba(gaps, variances)
        return allocation.shares_toward(targets.shares, counts, size)


POLICIES = {
    "OCBA": TowardTotals(),
    "exact": TowardTotals(exact=True),
    "learned": policies.LearnedIndependent(),
}


def configurations(size: int) -> dict[str, np.ndarray]:
    steps = np.arange(size)
    return {"slippage": 0.3 * (steps > 0), "ladder": 0.15 * np.sqrt(steps)}


def static_row(means: np.ndarray, seed: int) -> list:
    """With the true means known, and one batch. The PCS is by simulation, since APCS is a bound."""
    budget = EACH * len(means)
    found = allocation.ocba(means, 1.0, budget), allocation.exact_independent(means, 1.0, budget)
    noise = np.random.default_rng(seed).normal(size=(10_000, len(means)))
    ocba, exact = (np.float64(one.shares) for one in found)
    rates = [np.mean((means + noise / np.sqrt(budget * a)).argmin(1) == 0) for a in (ocba, exact)]
    return [
        np.abs(ocba - exact).sum() / 2,
        f"{ocba[0]:.3f} / {exact[0]:.3f}",
        "{:.3f} / {:.3f}".format(*rates),
    ]


@jax.jit(static_argnums=3)
def outcomes(problem: ocbag.Problem, policy: ocbag.Policy, keys: jax.Array, budget: int) -> tuple:
    """The PCS, and the mean share of the runs that the best design had."""

    def one(key: jax.Array) -> tuple:
        run = ocbag.rollout(problem, policy, key, budget)
        return run.regret == 0, run.state.table.count[0] / budget

    return jax.tree.map(jnp.mean, jax.lax.map(one, keys.reshape(-1), batch_size=50))


def main(macro_reps: int = 4000, seed: int = 0) -> None:
    """Print the two tables of docs/allocation.md. Many designs get fewer macro-replications."""
    static, sequential = [], []
    for size in SIZES:
        count = 50 * max(macro_reps * 10 // max(size, 10) // 50, macro_reps // 1000, 1)
        keys = jax.random.split(jax.random.key(seed), count)
        for name, means in configurations(size).items():
            static.append([name, f"{size:,}", *static_row(means, seed)])
            found = [outcomes(scenarios(means), p, keys, EACH * size) for p in POLICIES.values()]
            cells = (" / ".join(f"{x:.3f}" for x in column) for column in zip(*found, strict=True))
            sequential.append([name, f"{size:,}", f"{count:,}", *cells])
            typer.echo([static[-1], sequential[-1]], err=True)
    header = ["share placed differently", "best's share: OCBA / exact", "PCS: OCBA / exact"]
    print_table(["means", "k", *header], static)
    order = " / ".join(POLICIES)
    print_table(["means", "k", "macro-replications", f"PCS: {order}", "best's share"], sequential)


if __name__ == "__main__":
    typer.run(main)
