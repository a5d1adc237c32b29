"""How often a confirmed stop is right, on simulators that break the default policy's model."""

import functools
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
import typer
from matplotlib.figure import Figure

import ocbag_jax as ocbag
from experiments.output import print_table
from experiments.problems import random_simulators as scalar
from experiments.problems import random_surfaces as surfaces
from experiments.problems.ordinary_simulators import CASES
from ocbag_jax._src.compiler.options import FOR_STUDIES, cpu_options
from ocbag_jax._src.studies.blocks import num_cores

PARTS = ("cases", "scalar", "vector")
FIRST_SEED = 200_000  # the policies' constants were chosen on seeds below 4,000
BUDGETS = (100, 300, 1000, 20_000)  # the short ones fill the reliability diagram


def cases(seeds: int) -> None:
    rows = []
    for name, case in CASES.items():
        with warnings.catch_warnings(action="ignore", category=ocbag.SelectionWarning):
            results = [case.select(FIRST_SEED + seed) for seed in range(seeds)]
        right = np.array([case.is_right(result) for result in results])
        sure = [r.pcs >= 0.95 and r.confirmed and not r.warnings for r in results]
        spent = np.median([result.spent for result in results])
        rows.append([name, right.mean(), np.mean(~right & sure), f"{spent:,.0f}"])
    print_table(["case", "right", "wrong, sure and silent", "median spent"], rows)


def select_once(simulator, key: jax.Array, positions: np.ndarray, units: np.ndarray, budgets):
    """For each budget: whether the pick is right, its PCS, and the replications spent."""
    points = positions.reshape(len(positions), -1)
    policy = ocbag.SplineOCBAG() if positions.ndim == 1 else ocbag.KrigingOCBAG()

    def simulate(x: jax.Array, key: jax.Array):
        index = jnp.argmin(jnp.sum((points - x / units) ** 2, axis=1))
        value, slope = simulator.replicate(index, key)
        return value, slope / units

    problem = ocbag.Problem.from_simulator(simulate, positions * units)
    run = ocbag.rollout(
        problem, policy, key, np.array(budgets), confidence=0.95, tolerance=scalar.TOLERANCE
    )
    best = run.recommendation.best_index
    right = (best >= 0) & (simulator.mean[best] <= scalar.TOLERANCE)
    return right, run.recommendation.pcs, run.state.spent


def in_blocks(select: Callable, simulators: list, block: int, *example) -> Callable:
    """Compile `select(simulator, key, *example)` into a function that runs every simulator."""

    def inputs(first: int):
        chosen = [simulators[(first + n) % len(simulators)] for n in range(block)]
        stacked = jax.tree.map(lambda *fields: jnp.asarray(np.stack(fields)), *chosen)
        return stacked, jax.random.split(jax.random.key(first), block)

    batched = jax.jit(jax.vmap(select, (0, 0, *[None] * len(example))))
    program = batched.lower(*inputs(0), *example).compile(cpu_options(FOR_STUDIES))

    def run(*shared) -> list[np.ndarray]:
        with ThreadPoolExecutor(num_cores()) as pool:
            blocks = pool.map(
                lambda first: jax.device_get(program(*inputs(first), *shared)),
                range(0, len(simulators), block),
            )
            return [np.concatenate(part)[: len(simulators)] for part in zip(*blocks, strict=True)]

    return run


def selections(simulators: list, positions: np.ndarray, units: np.ndarray, budgets, block: int):
    select = functools.partial(select_once, positions=positions, units=units, budgets=budgets)
    right, pcs, spent = in_blocks(select, simulators, block)()
    return right, pcs, spent < np.array(budgets)


def tabulate(groups: dict[str, list], outcomes: list, shapes: tuple[str, ...]) -> list[np.ndarray]:
    right, pcs, stopped = (np.concatenate(column) for column in zip(*outcomes, strict=True))
    kinds = [
        (group, shapes[s.shape], f"{scalar.NOISES[s.noise]} noise", scalar.FAULTS[s.fault])
        for group, simulators in groups.items()
        for s in simulators
    ]
    rows = []
    for name in ["all", *groups, *shapes, *(f"{n} noise" for n in scalar.NOISES), *scalar.FAULTS]:
        among = np.array([name == "all" or name in kind for kind in kinds])
        stops = right[among & stopped[:, -1], -1]
        label = f"gradients: {name}" if name in scalar.FAULTS else name
        rows.append([label, among.sum(), len(stops), stops.mean() if len(stops) else "–"])
    print_table(["kind", "simulators", "confirmed stops", "right then"], rows)
    return [right, pcs]


def draw_reliability(right: np.ndarray, pcs: np.ndarray, path: Path) -> None:
    figure = Figure((4.5, 4.2), layout="constrained")
    axes = figure.subplots()
    bins = np.digitize(pcs, [0.2, 0.35, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
    groups = [bins == number for number in np.unique(bins)]
    reported, realised = (np.array([a[group].mean() for group in groups]) for a in (pcs, right))
    stderr = np.sqrt(realised * (1 - realised) / [group.sum() for group in groups])
    axes.plot([0, 1], [0, 1], ":", color="grey")
    axes.errorbar(reported, realised, 1.96 * stderr, marker="o", markersize=4)
    axes.set(xlabel="reported PCS", ylabel="realised PCS, with 95% intervals")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main(
    part: Annotated[list[str] | None, typer.Option(help=f"Any of {PARTS}. Default: all.")] = None,
    seeds: int = 200,
    simulators: int = 1000,
    vector_simulators: int = 160,
    out: Path = Path("results"),
) -> None:
    """Print the tables, and write reliability.png."""
    parts = part or PARTS
    if "cases" in parts:
        cases(seeds)
    if "scalar" in parts:
        each = range(FIRST_SEED, FIRST_SEED + simulators // len(scalar.SIZES))
        groups = {f"{k} designs": [scalar.draw(seed, k) for seed in each] for k in scalar.SIZES}
        outcomes = [
            selections(drawn, np.linspace(0, 1, k), np.ones(()), BUDGETS, block=25)
            for k, drawn in zip(scalar.SIZES, groups.values(), strict=True)
        ]
        draw_reliability(*tabulate(groups, outcomes, scalar.SHAPES), out / "reliability.png")
    if "vector" in parts:
        each = range(FIRST_SEED, FIRST_SEED + vector_simulators // len(surfaces.DIMENSIONS))
        groups = {
            f"{d} variables": [surfaces.draw(seed, d) for seed in each] for d in surfaces.DIMENSIONS
        }
        outcomes = [
            selections(drawn, surfaces.positions(d), surfaces.units(d), BUDGETS[-1:], block=1)
            for d, drawn in zip(surfaces.DIMENSIONS, groups.values(), strict=True)
        ]
        tabulate(groups, outcomes, surfaces.SHAPES)


if __name__ == "__main__":
    typer.run(main)
