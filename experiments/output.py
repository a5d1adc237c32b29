"""Tables and CSV files, as all the experiments write them."""

import csv
import itertools
import platform
from collections.abc import Iterable, Sequence
from pathlib import Path

import jax
import numpy as np

import ocbag_jax


def versions() -> dict[str, str]:
    return {
        "ocbag_jax": ocbag_jax.__version__,
        "jax": jax.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
    }


def write_csv(path: Path, rows: Sequence[dict], seed: int) -> None:
    """Tidy rows, each with the seed and the versions that made it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = [row | {"seed": seed} | versions() for row in rows]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(
            file, {name: 0 for row in rows for name in row}, lineterminator="\n"
        )
        writer.writeheader()
        for row in rows:
            writer.writerow({k: f"{v:.6g}" if isinstance(v, float) else v for k, v in row.items()})


def print_table(header: Sequence[str], rows: Iterable[Sequence]) -> None:
    """As Markdown, each row as soon as it is known."""
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        cells = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
    print(flush=True)
