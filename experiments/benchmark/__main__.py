"""Run the benchmarks on JAX's default device, and print their table."""

from typing import Annotated

import jax
import typer

from experiments.benchmark import cases, vector_cases
from experiments.output import print_table, versions
from ocbag_jax._src.studies.blocks import num_cores

CASES = cases.CASES | vector_cases.CASES


def main(
    case: Annotated[list[str] | None, typer.Argument(help=f"Any of {', '.join(CASES)}.")] = None,
) -> None:
    """Run on a quiet machine. The C baselines need `cc` with OpenMP."""
    if unknown := set(case or ()) - set(CASES):
        raise typer.BadParameter(f"{', '.join(unknown)}: choose from {', '.join(CASES)}")
    print(
        f"Device: {jax.device_count()} × {jax.devices()[0].device_kind}; {num_cores()} CPU cores."
    )
    print(", ".join(f"{name} {version}" for name, version in versions().items()), end="\n\n")
    rows = []
    for name in case or CASES:
        for row in CASES[name]():
            typer.echo(row[0], err=True)
            rows.append(row)
    print_table(["benchmark", "ours", "other", "ratio"], rows)


if __name__ == "__main__":
    typer.run(main)
