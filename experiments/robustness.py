"""The default policy on the suite: its PCS beside other policies, its calibration, its alarms."""

from pathlib import Path
from typing import Annotated

import jax
import numpy as np
import typer

import ocbag_jax as ocbag
from experiments.output import print_table, write_csv
from experiments.problems import suite

OTHERS = {"OCBAG": ocbag.OCBAG(), "OSD": ocbag.OSD(), "OCBA": ocbag.OCBA()}
PARTS = ("targets", "suite", "alarms")


def targets(macro_reps: int, seed: int) -> None:
    """The paper's problems, at K = 0.5 and with no groups."""
    problems, rows = ocbag.problems, []
    for name, problem, budget, size in [
        ("random quadratic, 11 designs", problems.random_quadratic(11, 0.5), 500, 8 * macro_reps),
        (
            "random quadratic, 101 designs",
            problems.random_quadratic(101, 0.5),
            9850,
            8 * macro_reps,
        ),
        ("three minima", problems.three_minima(0.5), 1000, 8 * macro_reps),
        ("asymmetric", problems.asymmetric(0.5), 500, 8 * macro_reps),
        ("M/M/1 queue", problems.mm1_queue(), 400, macro_reps // 2),
    ]:
        ours = ocbag.estimate_pcs(problem, None, [budget], size, seed, reported=True)
        theirs = ocbag.estimate_pcs(problem, ocbag.OCBAG(), [budget], size, seed)
        measured = f"{ours.pcs[0]:.3f} ± {ours.stderr[0]:.3f}"
        rows.append([name, f"{budget:,}", measured, ours.reported_pcs[0], theirs.pcs[0]])
    print_table(["problem", "budget", "SplineOCBAG", "its mean reported PCS", "OCBAG"], rows)


def scaled(macro_reps: int, problem: ocbag.Problem) -> int:
    """A quarter of the macro-replications, where the designs are many."""
    return macro_reps // (4 if problem.grid.size >= 1000 else 1)


def ten_budgets(largest: int) -> np.ndarray:
    return np.rint(largest * np.logspace(-3, 0, 10)).astype(int).clip(18)


def compare(problems: dict, size: int, seed: int, out: Path) -> None:
    """Ten budgets for each problem; the table shows a hundredth, a tenth and all of the largest."""
    records, comparison = [], []
    for name, (problem, largest) in problems.items():
        typer.echo(name, err=True)
        macro_reps = scaled(size, problem)
        budgets = ten_budgets(largest)
        ours = ocbag.estimate_pcs(problem, None, budgets, macro_reps, seed, reported=True)
        found = {"SplineOCBAG": dict(zip(budgets, ours.pcs, strict=True))}
        for label, policy in OTHERS.items():
            if problem.has_gradients or not policy.needs_gradients:
                usable = budgets[budgets >= policy.start(problem.grid).size]
                curve = ocbag.estimate_pcs(problem, policy, usable, macro_reps, seed)
                found[label] = dict(zip(usable, curve.pcs, strict=True))
        reported = dict(zip(budgets, ours.reported_pcs, strict=True))
        records += [
            {
                "problem": name,
                "policy": label,
                "budget": budget,
                "pcs": pcs,
                "macro_reps": macro_reps,
            }
            | ({"reported_pcs": reported[budget]} if label == "SplineOCBAG" else {})
            for label, curve in found.items()
            for budget, pcs in curve.items()
        ]
        shown = budgets[3::3]
        cells = [
            " / ".join(f"{curve[b]:.2f}" if b in curve else "–" for b in shown)
            for curve in (found.get(label, {}) for label in ("SplineOCBAG", *OTHERS))
        ]
        worst = np.argmax(ours.reported_pcs - ours.pcs)
        claim = f"{ours.reported_pcs[worst]:.2f} for {ours.pcs[worst]:.2f}, at {budgets[worst]:,}"
        comparison.append([name, " / ".join(f"{b:,}" for b in shown), *cells, claim])
    write_csv(out / "suite.csv", records, seed)
    print_table(["problem", "budgets", "SplineOCBAG", *OTHERS, "its worst claim"], comparison)


@jax.jit
def alarmed(problem: ocbag.Problem, keys: jax.Array, budgets: jax.Array) -> jax.Array:
    def one(key: jax.Array) -> jax.Array:
        return ocbag.rollout(
            problem, ocbag.SplineOCBAG(), key, budgets, confirm=1
        ).gradients_disagree

    return jax.lax.map(one, keys, batch_size=50)


def alarms(problems: dict, macro_reps: int, seed: int) -> None:
    """How often the gradient check fires on gradients that are right."""
    keys, rows = jax.random.split(jax.random.key(seed), macro_reps), []
    for name, (problem, largest) in problems.items():
        if problem.has_gradients:
            jax.clear_caches()  # or the compiled programs use up the memory maps
            fired = alarmed(problem, keys[: scaled(macro_reps, problem)], ten_budgets(largest))
            rows.append([name, f"{np.asarray(fired).mean(axis=0).max():.1%}"])
    print_table(["problem", "false alarms, at the worst of ten budgets"], rows)


def main(
    part: Annotated[list[str] | None, typer.Option(help=f"Any of {PARTS}. Default: all.")] = None,
    problem: Annotated[list[str] | None, typer.Option(help="Of the suite. Default: all.")] = None,
    macro_reps: int = 1000,
    seed: int = 0,
    out: Path = Path("results"),
) -> None:
    """Print the tables, and write suite.csv."""
    parts, everything = part or PARTS, suite.problems()
    problems = {name: everything[name] for name in problem or everything}
    if "targets" in parts:
        targets(macro_reps, seed)
    if "suite" in parts:
        compare(problems, macro_reps, seed, out)
    if "alarms" in parts:
        alarms(problems, macro_reps, seed)


if __name__ == "__main__":
    typer.run(main)
