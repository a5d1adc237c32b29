"""How often a selection is right, on small simulators that each break one assumption."""

import warnings

import numpy as np
import typer

import ocbag_jax as ocbag
from experiments.output import print_table
from experiments.problems.ordinary_simulators import CASES

FIRST_SEED = 300_000


def main(seeds: int = 200) -> None:
    """Print the table of docs/confirmation.md."""
    rows = []
    for name, case in CASES.items():
        with warnings.catch_warnings(action="ignore", category=ocbag.SelectionWarning):
            results = [case.select(FIRST_SEED + seed) for seed in range(seeds)]
        right = np.array([case.is_right(result) for result in results])
        sure = [r.pcs >= 0.95 and r.confirmed and not r.warnings for r in results]
        spent = np.median([result.spent for result in results])
        rows.append([name, right.mean(), np.mean(~right & sure), f"{spent:,.0f}"])
    print_table(["case", "right", "wrong, sure and silent", "median spent"], rows)


if __name__ == "__main__":
    typer.run(main)
