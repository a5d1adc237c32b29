"""The default policy and OCBAG in several variables."""

from typing import Annotated

import typer

import ocbag_jax as ocbag
from experiments.output import print_table
from ocbag_jax import problems

PROBLEMS = {
    "bowl2": lambda: problems.random_bowl(2, 11),
    "bowl5": lambda: problems.random_bowl(5, 5),
    "camel": problems.camel,
    "hartmann3": problems.hartmann3,
}
POLICIES = {
    "gradients": ocbag.KrigingOCBAG(),
    "values": ocbag.KrigingOCBAG(use_gradients=False),
    "OCBAG": ocbag.OCBAG(),
}


def main(
    problem: Annotated[list[str] | None, typer.Option(help=f"Any of {tuple(PROBLEMS)}.")] = None,
    policy: Annotated[list[str] | None, typer.Option(help=f"Any of {tuple(POLICIES)}.")] = None,
    macro_reps: int = 400,
    seed: int = 0,
) -> None:
    """Print each policy's PCS and opportunity cost at budgets of 300 and 1,000.

    OCBAG is quick, and gets five times the macro-replications.
    """
    rows = []
    for name in problem or PROBLEMS:
        for label in policy or POLICIES:
            size = macro_reps * (5 if label == "OCBAG" else 1)
            study = PROBLEMS[name](), POLICIES[label], [300, 1000], size, seed
            curve = ocbag.estimate_pcs(*study)
            pcs = " / ".join(f"{p:.3f}" for p in curve.pcs)
            cost = " / ".join(f"{c:.4f}" for c in curve.opportunity_cost)
            rows.append([name, label, pcs, curve.stderr.max(), cost])
            typer.echo(rows[-1], err=True)
    print_table(["problem", "policy", "PCS", "standard error", "opportunity cost"], rows)


if __name__ == "__main__":
    typer.run(main)
