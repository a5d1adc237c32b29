"""How fast the error falls under exact and approximate shares, down to 1e-12."""

import dataclasses
import warnings
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import typer
from matplotlib.figure import Figure

import ocbag_jax as ocbag
from experiments.output import print_table, write_csv
from ocbag_jax import allocation, policies, problems

DESIGNS = np.linspace(-1, 1, 11)
DEPTH = 28.0  # the largest budget times the optimal rate, which makes a PFS of about 1e-13
FRACTIONS = np.array([1 / 32, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1])  # of that budget


class Growing:
    """Batches of a quarter of the runs spent, so that a solver in every round is affordable."""

    def batch_size(self, spent, num_designs):
        return jnp.maximum(spent // 4, 14)


class TwoSupports(Growing, ocbag.OCBAG):
    pass


class AllDesigns(TwoSupports):
    """The shares over all designs that maximise APCS, counting the runs already made."""

    reads_table = True

    def allocate(self, state, size):
        x = state.grid.positions
        comparison = allocation.compare(self.fit(state), x)
        found = allocation.over_all_designs(x, comparison, jnp.maximum(size, 1), state.table.count)
        return ocbag.Plan.over_all(allocation.apportion(found.shares, size, state.spent))


@dataclasses.dataclass(frozen=True, eq=False)
class TowardShares(Growing, policies.BudgetAdaptiveOCBA):
    """Among names: aim the totals at OCBA's shares, the budget-adaptive ones or the exact ones."""

    kind: str = "OCBA"

    def allocate(self, state, size):
        if self.kind == "budget-adaptive":
            return super().allocate(state, size)
        given = state.table.value_mean, self.noise_variances(state), state.spent + size
        solve = allocation.ocba if self.kind == "OCBA" else allocation.exact_independent
        shares = allocation.shares_toward(solve(*given).shares, state.table.count, size)
        return ocbag.Plan.over_all(allocation.apportion(shares, size, state.spent))


class Panel(NamedTuple):
    problem: ocbag.Problem
    policies: dict[str, ocbag.Policy | None]
    rate: float  # of the best fixed shares, with the truth known


def quadratic(optimum: float, variance_ratio: float) -> Panel:
    gradient_var = 1 / variance_ratio
    values, slopes = (DESIGNS - optimum) ** 2, 2 * (DESIGNS - optimum)
    fit = ocbag.fit_quadratic(DESIGNS, np.ones(11), values, slopes, 1.0, gradient_var)
    truth = allocation.compare(fit, DESIGNS)
    budget = 1e4 * gradient_var
    best = allocation.over_all_designs(DESIGNS, truth, budget)
    return Panel(
        ocbag.Problem.from_function(lambda x: (x - optimum) ** 2, DESIGNS, 1.0, gradient_var**0.5),
        {
            "closed form": TwoSupports(),
            "exact, two supports": TwoSupports(allocation="exact", batch=10_000),
            "exact, all designs": AllDesigns(),
        },
        float(jnp.min(truth.gaps**2 / best.gap_variances)) / (2 * budget),
    )


def names(sds: np.ndarray, known: bool) -> Panel:
    variances = sds**2 if known else None
    kinds = "OCBA", "budget-adaptive", "exact"
    rules = {kind: TowardShares(kind=kind, variances=variances) for kind in kinds}
    rate = allocation.rate_optimal(0.3 * np.arange(5), sds**2).rate.item()
    return Panel(problems.monotone(5, 0.3, sds), rules | ({} if known else {"default": None}), rate)


def panels() -> dict[str, Panel]:
    return {
        "OCBAG: optimum in the middle": quadratic(0.23, 1.0),
        "OCBAG: near an edge, noisy gradients": quadratic(0.97, 0.01),
        "OCBAG: two rivals tie": quadratic(0.2, 1.0),
        "names: variances known": names(np.ones(5), known=True),
        "names: variances estimated": names(np.ones(5), known=False),
        "names: estimated, the best noisiest": names(np.geomspace(2, 0.5, 5), known=False),
    }


def late_rate(curve: ocbag.TailCurve) -> float:
    """R in PFS ∝ exp(−T R) / √T, from half of the largest budget to all of it."""
    budgets = curve.budgets[[-3, -1]]
    return float(-np.diff(np.log(curve.pfs[[-3, -1]] * np.sqrt(budgets)))[0] / np.diff(budgets)[0])


def main(macro_reps: int = 50_000, seed: int = 0, out: Path = Path("results")) -> None:
    """Write tail.png and tail.csv, and print the PFS and the rate of each rule."""
    warnings.simplefilter("ignore", ocbag.SelectionWarning)  # the figure and the table show them
    figure = Figure((12.5, 7.2), layout="constrained")
    rows, summary = [], []
    for axes, (title, panel) in zip(figure.subplots(2, 3).flat, panels().items(), strict=True):
        budgets = np.rint(FRACTIONS * DEPTH / panel.rate).astype(int)
        for marker, (name, policy) in zip("osD^", panel.policies.items(), strict=False):
            study = panel.problem, policy, budgets
            curve = ocbag.estimate_pfs(*study, macro_reps=macro_reps, seed=seed)
            curve.plot(axes=axes, label=name, marker=marker, markersize=5)
            for values in zip(*vars(curve).values(), strict=True):
                found = dict(zip(("budget", "pfs", "stderr", "trusted"), values, strict=True))
                rows.append({"problem": title, "policy": name} | found)
            last = f"{curve.pfs[-1]:.1e} ± {curve.stderr[-1] / curve.pfs[-1]:.0%}"
            last += "" if curve.trusted[-1] else ", not trusted"
            summary.append([title, name, f"{budgets[-1]:,}", last, late_rate(curve) / panel.rate])
            typer.echo(summary[-1], err=True)
        decay = budgets * panel.rate
        axes.plot(budgets, np.exp(-decay) / np.sqrt(4 * np.pi * decay), "k:", label="optimal rate")
        axes.set(title=title, ylim=(1e-15, 1))
        axes.locator_params("x", nbins=4)
        axes.legend(loc="lower left", frameon=False)
    write_csv(out / "tail.csv", rows, seed)
    figure.savefig(out / "tail.png", dpi=90)
    header = ["problem", "shares", "budget", "PFS", "rate, over the optimal one"]
    print_table(header, [[*row[:-1], f"{row[-1]:.2f}"] for row in summary])


if __name__ == "__main__":
    typer.run(main)
