"""Whether the reported PCS is a probability, and how often a confirmed stop is right."""

from pathlib import Path
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import typer
from matplotlib.figure import Figure

import ocbag_jax as ocbag
from experiments.output import print_table
from experiments.problems import random_simulators as scalar
from experiments.problems.batches import KINDS, Kind, in_blocks

FIRST_SEED = 300_000  # the prior was fitted, and the constants chosen, on seeds below 4,000
BUDGETS, STOP_WITHIN = np.array([100, 300, 1000]), 20_000
CONFIDENCE, NEVER = np.float32(0.95), np.float32(2)  # one program serves both


class Outcomes(NamedTuple):
    """A row for each simulator, and a column for each budget."""

    regret: np.ndarray
    pcs: np.ndarray
    covered: np.ndarray  # the part of the designs whose interval holds their true mean
    spent: np.ndarray

    @property
    def right(self) -> np.ndarray:
        return self.regret <= np.float32(scalar.TOLERANCE)


def run_kind(kind: Kind, count: int) -> tuple[list, Outcomes, Outcomes]:
    """The simulators, their outcomes at the fixed budgets, and those of runs that may stop."""
    simulators, found = [], []
    for size in kind.sizes:

        def select(simulator, key, budgets, confidence, size=size) -> Outcomes:
            stopping = {"confidence": confidence, "tolerance": scalar.TOLERANCE}
            run = ocbag.rollout(
                kind.problem(simulator, size), kind.policy, key, budgets, **stopping
            )
            chosen = run.recommendation
            regret = jnp.where(chosen.best_index >= 0, simulator.mean[chosen.best_index], 1)
            covered = jnp.abs(chosen.means - simulator.mean) <= 1.96 * chosen.stderr
            return Outcomes(regret, chosen.pcs, jnp.mean(covered, axis=1), run.state.spent)

        drawn = [kind.draw(FIRST_SEED + n, size) for n in range(count // len(kind.sizes))]
        run = in_blocks(select, drawn[0], kind.block, BUDGETS, NEVER)
        fixed = run(drawn, FIRST_SEED, BUDGETS, NEVER)
        found.append((fixed, run(drawn, 2 * FIRST_SEED, 0 * BUDGETS + STOP_WITHIN, CONFIDENCE)))
        simulators += drawn
        jax.clear_caches()
    return simulators, *jax.tree.map(lambda *parts: np.concatenate(parts), *found)


def calibration_rows(name: str, found: Outcomes) -> list[list]:
    rows = []
    for budget, regret, pcs, covered, right in zip(
        BUDGETS, *(x.T for x in (*found[:3], found.right)), strict=True
    ):
        sure = pcs >= 0.9
        cost = f"{regret.mean():.4f} ± {regret.std() / np.sqrt(len(regret)):.4f}"
        when_sure = f"{right[sure].mean():.3f} for {pcs[sure].mean():.3f}, of {sure.sum()}"
        rows.append(
            [
                name,
                f"{budget:,}",
                right.mean(),
                float(pcs.mean()),
                when_sure,
                float(covered.mean()),
                cost,
            ]
        )
    return rows


def stop_row(name: str, found: Outcomes, among: np.ndarray | slice = slice(None)) -> list:
    spent, right = found.spent[among, 0], found.right[among, 0]
    stopped = spent < STOP_WITHIN
    return [name, len(spent), stopped.sum(), right[stopped].mean(), f"{np.median(spent):,.0f}"]


def draw_reliability(by_kind: dict[str, Outcomes], path: Path) -> None:
    figure = Figure((3 * len(by_kind), 3.3), layout="constrained")
    panels = figure.subplots(1, len(by_kind), sharey=True, squeeze=False)[0]
    for axes, (name, found) in zip(panels, by_kind.items(), strict=True):
        axes.plot([0, 1], [0, 1], ":", color="grey")
        for budget, pcs, right in zip(BUDGETS, found.pcs.T, found.right.T, strict=True):
            groups = np.array_split(np.argsort(pcs), 6)
            reported, realised = (
                np.array([a[group].mean() for group in groups]) for a in (pcs, right)
            )
            stderr = np.sqrt(realised * (1 - realised) / len(groups[0]))
            axes.errorbar(
                reported, realised, 1.96 * stderr, marker="o", markersize=3, label=f"{budget:,}"
            )
        axes.set(title=name, xlabel="reported PCS")
    panels[0].set(ylabel="realised PCS, with 95% intervals")
    panels[0].legend(title="budget")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main(
    kind: Annotated[list[str] | None, typer.Option(help=f"Any of {tuple(KINDS)}.")] = None,
    simulators: int = 1000,
    vector_simulators: int = 300,
    out: Path = Path("results"),
) -> None:
    """Print the tables, and write reliability.png."""
    fixed, rows, stops = {}, [], []
    for name in kind or KINDS:
        count = vector_simulators if KINDS[name].on_surfaces else simulators
        drawn, fixed[name], stopping = run_kind(KINDS[name], count)
        rows += calibration_rows(name, fixed[name])
        stops.append(stop_row(name, stopping))
        typer.echo(f"Done: {name}.", err=True)
        if name == "gradients":
            for field, labels in {
                "shape": scalar.SHAPES,
                "noise": scalar.NOISES,
                "fault": scalar.FAULTS,
            }.items():
                kinds = np.array([getattr(simulator, field) for simulator in drawn])
                stops += [
                    stop_row(f"… {field}: {label}", stopping, kinds == n)
                    for n, label in enumerate(labels)
                ]
    header = ["right", "reported", "right where 0.9 or more is reported", "coverage"]
    print_table(["designs", "budget", *header, "opportunity cost"], rows)
    print_table(["designs", "simulators", "confirmed stops", "right then", "median spent"], stops)
    draw_reliability(fixed, out / "reliability.png")


if __name__ == "__main__":
    typer.run(main)
