"""The shortlist, the top m, the Pareto set and runs under way: the tables of docs/goals.md."""

import collections
import warnings
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
import typer
from scipy import stats

import ocbag_jax as ocbag
from experiments.output import print_table
from experiments.problems import random_simulators as scalar
from ocbag_jax import policies

PARTS = ("shortlist", "savings", "calibration", "pending")


def textbook_subset(values: list[np.ndarray], level: float = 0.95) -> np.ndarray:
    """Screening to the best, with unequal runs (Boesel, Nelson and Kim, 2003)."""
    runs = np.array([len(own) for own in values])
    known = runs > 1
    means = np.array([own.mean() if len(own) > 1 else 0 for own in values])
    variances = np.array([own.var(ddof=1) if len(own) > 1 else 0 for own in values])
    quantiles = stats.t.ppf(level ** (1 / (len(runs) - 1)), np.maximum(runs - 1, 1))
    squares = quantiles**2 * variances / np.maximum(runs, 1)
    beaten = means[:, None] - means[None] > np.sqrt(squares[:, None] + squares[None])
    return np.flatnonzero(~(known & beaten[:, known].any(axis=1)))


def shortlists(count: int, seed: int, size: int = 21, budget: int = 300) -> None:
    """On random simulators, of which a third each have gradients, values alone, and names."""
    replicate = jax.jit(jax.vmap(scalar.RandomSimulator.replicate, (None, None, 0)))
    replicate = jax.jit(jax.vmap(replicate, (None, 0, 0)))
    found = collections.defaultdict(list)
    for number in range(count):
        kind, simulator = (
            ("gradients", "values", "names")[number % 3],
            scalar.draw(seed + number, size),
        )
        keys = jax.random.split(jax.random.key(seed + number), (size, budget))
        values, slopes = jax.device_get(replicate(simulator, np.arange(size), keys))
        designs = (
            [f"{n}." for n in range(size)] if kind == "names" else list(np.linspace(0, 1, size))
        )
        made = np.zeros(size, int)

        def simulate(x, rng, designs=designs, made=made, runs=(values, slopes), kind=kind):
            design = designs.index(x)
            value, slope = (column[design, made[design]] for column in runs)
            made[design] += 1
            return (value, slope) if kind == "gradients" else value

        result = ocbag.select(ocbag.Problem.from_callable(simulate, designs, name=""), None, budget)
        lists = (
            result.shortlist,
            textbook_subset([own[:n] for own, n in zip(values, made, strict=True)]),
        )
        row = [x for listed in lists for x in (simulator.mean[listed].min() == 0, len(listed))]
        found[kind].append(row)
    found["all"] = [row for rows in found.values() for row in rows]
    header = ["shortlist holds the best", "its mean size", "subset holds it", "its mean size"]
    print_table(["designs", *header], [[name, *np.mean(rows, 0)] for name, rows in found.items()])


def names(size: int) -> list[str]:
    return [f"design {n}" for n in range(size)]


def fixed(means: np.ndarray, sds: np.ndarray | float) -> ocbag.Problem:
    means = jnp.asarray(means, float)
    return ocbag.Problem.from_prior(lambda _: means, names(len(means)), sds + np.zeros(len(means)))


def fixed_front(size: int = 20) -> ocbag.Problem:
    """Five designs on a curved front, and three more rows of five, each 0.3 further behind."""
    along, behind = (
        np.tile(np.linspace(0, 2, 5), size // 5),
        np.repeat(0.3 * np.arange(size // 5), 5),
    )
    means = {"cost": along + behind, "wait": (2 - along) ** 1.3 + behind}
    return ocbag.Problem.from_prior(lambda _: means, names(size), objective=["cost", "wait"])


def savings(macro_reps: int, seed: int) -> None:
    rows = []
    for name, problem, top in [
        ("top 3 of 10, evenly spaced", fixed(np.arange(10), 6.0), 3),
        ("top 3 of 10, noisier behind", fixed(np.arange(10), 1.0 + np.arange(10)), 3),
        ("top 3 of 10, noisier ahead", fixed(np.arange(10), 10.0 - np.arange(10)), 3),
        ("top 5 of 50, evenly spaced", fixed(np.arange(50), 10.0), 5),
        ("front of 5 among 20", fixed_front(), None),
    ]:
        budgets = np.geomspace(6, 1000, 24).round() * problem.grid.size
        contenders = {"default": None, "equal": policies.EqualAllocation(batch=problem.grid.size)}
        table = ocbag.sweep(problem, contenders, budgets, macro_reps, seed, top=top)
        curves, lead = {label: table.curve(label) for label in contenders}, "–"
        if top:  # with its paper's start, since from fewer runs it starves an unlucky design
            rival = policies.OCBAm(initial=20, batch=2 * problem.grid.size)
            enough = budgets >= rival.initial * problem.grid.size
            curves["OCBA-m"] = ocbag.estimate_pcs(
                problem, rival, budgets[enough], macro_reps, seed, top=top
            )
            lead = np.min(curves["default"].pcs[enough] - curves["OCBA-m"].pcs)
        needed = {label: ocbag.budget_to_match(curve, 0.9) for label, curve in curves.items()}
        cells = [
            f"{needed[label]:,.0f}" if needed.get(label) else "–"
            for label in ("default", "OCBA-m", "equal")
        ]
        rows.append([name, *cells, lead])
        typer.echo(rows[-1], err=True)
    print_table(["goal", "default", "OCBA-m", "equal", "least lead in PCS over OCBA-m"], rows)


def random_problem(designs: list, objectives: int) -> ocbag.Problem:
    """Normal means for names, and for numbers a random quadratic with a wave on it. σ = 1."""
    x = np.linspace(-1, 1, len(designs))

    def column(key: jax.Array) -> jax.Array:
        z = jax.random.normal(key, (len(x) + 5,))
        curve = z[0] * x + z[1] * x**2 + 0.3 * z[2] * jnp.sin(4 * z[3] * x + z[4])
        return jnp.exp(z[-1] / 2) * (z[:-5] if isinstance(designs[0], str) else curve)

    def draw(key: jax.Array) -> dict[str, jax.Array]:
        return dict(zip("ab", map(column, jax.random.split(key, objectives)), strict=False))

    return ocbag.Problem.from_prior(draw, designs, objective=list("ab"[:objectives]))


def calibration(macro_reps: int, seed: int) -> None:
    rows, budgets = [], [300, 1000, 3000]
    for name, problem, top in [
        ("top 3 of 10 names", random_problem(names(10), 1), 3),
        ("top 5 of 50 names", random_problem(names(50), 1), 5),
        ("top 3 of 10 numbers", random_problem(list(range(10)), 1), 3),
        ("front among 20 names", random_problem(names(20), 2), None),
        ("front among 20 numbers", random_problem(list(range(20)), 2), None),
    ]:
        run = jax.jit(
            jax.vmap(ends_of(problem, top), (0, None, None)),
            compiler_options=ocbag.compiler_options(),
        )
        keys = jax.random.split(jax.random.key(seed), (max(macro_reps // 50, 1), 50))

        def outcomes(budgets: list[int], confidence: float, run=run, keys=keys) -> tuple:
            found = [run(block, np.array(budgets), confidence) for block in keys]
            return jax.tree.map(lambda *parts: np.concatenate(parts), *found)

        right, pcs, _ = outcomes(budgets, 2.0)
        sure, _, spent = outcomes([20_000] * 3, 0.95)
        stopped = spent[:, 0] < 20_000
        cells = (" / ".join(f"{p:.2f}" for p in column.mean(axis=0)) for column in (right, pcs))
        rows.append([name, *cells, f"{sure[stopped, 0].mean():.3f}, of {stopped.sum()}"])
        typer.echo(rows[-1], err=True)
        jax.clear_caches()
    print_table(["goal", "right", "reported", "confirmed stops that are right"], rows)


def ends_of(problem: ocbag.Problem, top: int | None):
    policy = ocbag.SplineOCBAG() if problem.grid.ordered else policies.TopTwo()

    def ends(key: jax.Array, budgets: jax.Array, confidence: jax.Array) -> tuple:
        stopping = {"confidence": confidence, "tolerance": 0.05, "confirm": 60}
        run = ocbag.rollout(problem, policy, key, budgets, top=top, **stopping)
        return run.regret <= 0.05, run.recommendation.pcs, run.state.spent

    return ends


def with_workers(designs: list, means: np.ndarray, workers: int, rng: np.random.Generator) -> bool:
    """Each worker that finishes is given one new run, until 300 are made."""
    selector, running = ocbag.Selector(designs), collections.deque()
    noise = iter(rng.normal(size=(len(designs), 300)))
    streams = {
        design: iter(mean + next(noise)) for design, mean in zip(designs, means, strict=True)
    }
    for started in range(300 + workers):
        if started >= workers:
            done = running.popleft()
            selector.tell(done, next(streams[done]))
        if started < 300:
            running.append(selector.ask(1, pending=running)[0])
    return selector.result().best_index == means.argmin()


def pending(count: int, seed: int) -> None:
    rows, steps = [], np.arange(10)
    for name, designs, means in [
        ("10 names, 0.2 apart", names(10), 0.2 * (9 - steps)),
        ("10 numbers, on a bowl", steps.tolist(), np.log1p(0.15 * (steps - 6.1) ** 2)),
    ]:
        rates = [
            np.mean(
                [
                    with_workers(designs, means, workers, np.random.default_rng([seed, n]))
                    for n in range(count)
                ]
            )
            for workers in (1, 16)
        ]
        rows.append([name, *rates])
        typer.echo(rows[-1], err=True)
    print_table(["designs", "PCS with none under way", "with 16"], rows)


def main(
    part: Annotated[list[str] | None, typer.Option(help=f"Any of {PARTS}. Default: all.")] = None,
    macro_reps: int = 1000,
    seed: int = 500_000,
) -> None:
    """Print the tables. Runs under way get a fifth of the `macro_reps`."""
    warnings.simplefilter("ignore", ocbag.SelectionWarning)
    for name in part or PARTS:
        table = dict(zip(PARTS, (shortlists, savings, calibration, pending), strict=True))[name]
        table(macro_reps // (5 if name == "pending" else 1), seed)


if __name__ == "__main__":
    typer.run(main)
