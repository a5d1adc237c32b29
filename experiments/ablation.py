"""What each tuned constant of SplineOCBAG does: switch it off, on the same random simulators."""

import contextlib
from unittest import mock

import jax
import numpy as np
import typer

from experiments.confirmation import in_blocks, select_once
from experiments.output import print_table
from experiments.problems import random_simulators
from ocbag_jax._src.allocation import probability
from ocbag_jax._src.fits import heavy_tails, odd_designs
from ocbag_jax._src.fits.spline import model, shapes
from ocbag_jax._src.loop import confirmation
from ocbag_jax._src.policies import own_runs, spline

DESIGNS, BUDGETS = 21, (100, 300, 5000)
# Each constant's module, and the value at which it does nothing.
OFF = {
    "EXPLORING": (spline, 0),
    "ROUGHNESS_QUANTILES": (spline, (0.5,) * 4),
    "WALL_POWER": (shapes, 0),
    "REGIME_RATIO": (shapes, 1e9),
    "ODD_DESIGNS": (odd_designs, 1e-30),
    "KURTOSIS_MARGIN": (heavy_tails, 1e9),
    "NEAR_TIE": (probability, 1e-12),
    "ROUGH_DISCOUNT": (spline, 1),
    "REPEATED_LOOKS": (probability, 1),
    "SCEPTICAL_QUADRATIC": (model, 1),
    "SCEPTICAL_KINK": (model, 1),
    "SCEPTICAL_ODD": (own_runs, 1),
    "VALUES_PCS": (confirmation, 0),
    "BEGINS_AFTER": (confirmation, 1e9),
}
DEFAULTS = {name: np.float32(getattr(module, name)) for name, (module, _) in OFF.items()}


def select(simulator: random_simulators.RandomSimulator, key: jax.Array, constants: dict):
    """The constants are traced, so that every row of the table shares one program."""
    with contextlib.ExitStack() as patches:
        for name, value in constants.items():
            patches.enter_context(mock.patch.object(OFF[name][0], name, value))
        return select_once(simulator, key, np.linspace(0, 1, DESIGNS), np.ones(()), BUDGETS)


def summary(right: np.ndarray, pcs: np.ndarray, spent: np.ndarray) -> list:
    stopped, early = spent[:, -1] < BUDGETS[-1], slice(-1)
    overclaim = f"{np.mean(pcs[:, early] - right[:, early]):+.3f}"
    wrong_stops = f"{np.sum(stopped & ~right[:, -1])} of {stopped.sum()}"
    return [right[:, early].mean(), overclaim, wrong_stops, f"{spent[:, -1].mean():,.0f}"]


def main(simulators: int = 250) -> None:
    """Print a row for each constant. The first two columns pool budgets of 100 and 300."""
    drawn = [random_simulators.draw(seed, DESIGNS) for seed in range(simulators)]
    run, rows = in_blocks(select, drawn, 25, DEFAULTS), []
    rows.append(["nothing", *summary(*run(DEFAULTS))])
    for name, (_, off) in OFF.items():
        rows.append([f"`{name}`", *summary(*run(DEFAULTS | {name: np.float32(off)}))])
        typer.echo(rows[-1], err=True)
    print_table(["switched off", "PCS", "reported − realised", "wrong stops", "mean spent"], rows)


if __name__ == "__main__":
    typer.run(main)
