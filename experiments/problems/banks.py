"""The stored replications of SimOpt's models in `experiments/banks`, as problems."""

from pathlib import Path

import numpy as np

import ocbag_jax as ocbag

FOLDER = Path(__file__).parents[1] / "banks"
UNCONSTRAINED = (
    *("DUALSOURCING-1", "IRONORE-1", "PARAMESTI-1"),
    *("SAN-1", "SSCONT-1", "TABLEALLOCATION-1"),
)
CONSTRAINED = "FACSIZE-1", "CONTAM-2"
BOUND = 1e-7  # 0, once a mean that lies on it has been rounded


def load(name: str) -> dict[str, np.ndarray]:
    with np.load(FOLDER / f"{name}.npz") as bank:
        return {key: np.float64(array) for key, array in bank.items()}


def problem(name: str, gradients: bool = False) -> ocbag.Problem:
    bank = load(name)
    if "constraints" not in bank:
        slopes = bank["gradients"] if gradients else None
        return ocbag.Problem.from_runs(bank["designs"], bank["values"], slopes)
    outputs = {f"c{n}": table for n, table in enumerate(np.moveaxis(bank["constraints"], 2, 0))}
    return ocbag.Problem.from_runs(
        bank["designs"],
        {"value": bank["values"], **outputs},
        objective="value",
        constraints=dict.fromkeys(outputs, (None, BOUND)),
    )


def cost_of_equal_shares(name: str, budget: int) -> float:
    """The mean opportunity cost of equal allocation, on independent runs."""
    values, rng = load(name)["values"], np.random.default_rng(0)
    (rows, size), means = values.shape, values.mean(axis=0)
    drawn = values[rng.integers(rows, size=(2000, budget // size, size)), np.arange(size)]
    return float(np.mean(means[drawn.mean(axis=1).argmin(axis=1)]) - means.min())
