"""The policies for named designs: their PCS, their stops, KN's guarantee, and common numbers."""

from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
import typer

import ocbag_jax as ocbag
from experiments.output import print_table
from experiments.problems import common_numbers
from ocbag_jax import policies, problems

PARTS = ("policies", "many", "kn", "common")
RULES = ("default", "learned-independent", "ocba", "ocba-adaptive", "aoap", "mcei", "gcei")
RULES += ("ttts", "halving", "kg", "ea")


def scenarios(
    means: np.ndarray, sds: np.ndarray | float = 1.0, scatter: float = 0.0
) -> ocbag.Problem:
    """Given means, to which each selection adds normal ones of size `scatter`."""

    # As arrays, they are no part of the program, so one program serves all configurations.
    centres, scatters = jnp.asarray(means, float), jnp.full(len(means), scatter, float)

    def draw(key: jax.Array) -> jax.Array:
        return centres + scatters * jax.random.normal(key, means.shape)

    names = [f"scenario {n}" for n in range(len(means))]
    return ocbag.Problem.from_prior(draw, names, sds + np.zeros(len(means)))


def configurations() -> dict[str, tuple[ocbag.Problem, int]]:
    """The usual ones among ten designs, each with its budget."""
    steps = np.arange(1.0, 11)
    rising = np.geomspace(0.5, 2, 10)
    return {
        "monotone": (problems.monotone(), 500),
        "… σ = 11 − i": (problems.monotone(sd=11 - steps), 600),
        "… σ = 2 + i": (problems.monotone(sd=2 + steps), 300),
        "slippage": (problems.slippage(), 600),
        "… σ from 2 to 0.5": (problems.slippage(sd=rising[::-1]), 600),
        "… σ from 0.5 to 2": (problems.slippage(sd=rising), 600),
        "random means": (problems.random_means(), 300),
        "… σ from 0.5 to 2 ": (problems.random_means(sd=rising), 300),
    }


def compare(macro_reps: int, seed: int) -> None:
    rules = {name: name for name in RULES} | {"ocba": ocbag.OCBA(batch=1)}

    def row(name: str, problem: ocbag.Problem, budget: int) -> list:
        table = ocbag.sweep(problem, rules, [budget], macro_reps, seed)
        sure = ocbag.estimate_pcs(
            problem, None, [20_000], macro_reps // 4, seed, confidence=0.95, confirm=60
        )
        return [name, budget, *(found["pcs"] for found in table.rows), sure.pcs_when_stopped[0]]

    rows = (row(name, *study) for name, study in configurations().items())
    print_table(["configuration", "budget", *RULES, "stops"], rows)


def many(macro_reps: int, seed: int) -> None:
    """One design leads all the others by 0.1, with σ = 1 and 200 runs a design."""
    rows, contenders = [], [None, policies.ExploreFirstGreedy(), policies.TopTwo()]
    for size, fewer in (128, 1), (1024, 2), (8192, 5):
        study = scenarios(0.1 * (np.arange(size) != size // 3)), [200 * size]
        count, cells = max(macro_reps // fewer, 1), []
        for policy in contenders:
            curve = ocbag.estimate_pcs(study[0], policy, study[1], count, seed, reported=not policy)
            cells.append(f"{curve.pcs[0]:.2f} ± {curve.stderr[0]:.2f}")
            cells += [] if policy else [f"{curve.reported_pcs[0]:.2f}"]
        rows.append([f"{size:,}", *cells])
        typer.echo(rows[-1], err=True)
    print_table(["k", "default", "its reported PCS", "explore-first greedy", "TopTwo"], rows)


def slippage(size: int, correlation: float, lead: float) -> ocbag.Problem:
    """Normal outputs with variance 1, which correlate when the designs share their stream."""

    def simulate(x: jax.Array, key: jax.Array) -> jax.Array:
        shared, own = (
            jax.random.normal(jax.random.fold_in(key, n)) for n in (0, 1 + x.astype(int))
        )
        return lead * (x > 0) + correlation**0.5 * shared + (1 - correlation) ** 0.5 * own

    # The others count as wrong, though they trail by no more than the tolerance.
    return ocbag.Problem.from_simulator(
        simulate, np.arange(size), true_means=np.arange(size) > 0, gradient=None
    )


def guarantee(macro_reps: int, seed: int) -> None:
    rows = []
    for size in (2, 10, 100):
        row: list[object] = [size]
        for common in (False, True):
            problem, stopping = slippage(size, 0.5, 0.5), {"confidence": 0.95, "tolerance": 0.5}
            curve = ocbag.estimate_pcs(
                problem,
                policies.KN(),
                [10**6],
                macro_reps,
                seed,
                common_random_numbers=common,
                **stopping,
            )
            row += [f"{curve.pcs[0]:.3f} ± {curve.stderr[0]:.3f}", f"{curve.spent[0]:,.0f}"]
        rows.append(row)
    print_table(["k", "PCS, independent", "spent", "PCS, common numbers", "spent"], rows)


def common(macro_reps: int, seed: int) -> None:
    budgets, rows = [110, 330, 1100, 3300], []

    def listed(numbers: np.ndarray) -> str:
        return " / ".join(f"{number:z.2f}" for number in numbers)

    for name in common_numbers.MODELS:
        study = common_numbers.problem(name), None, budgets, macro_reps, seed
        ours = ocbag.estimate_pcs(*study, common_random_numbers=True, reported=True)
        plain = ocbag.estimate_pcs(*study)
        equal = ocbag.estimate_pcs(
            study[0], policies.EqualAllocation(batch=110), *study[2:], common_random_numbers=True
        )
        rows.append([name, *map(listed, (ours.pcs, plain.pcs, equal.pcs, ours.reported_pcs))])
        typer.echo(rows[-1], err=True)
    study = common_numbers.problem("queue", "auto"), None, budgets, macro_reps, seed
    ours = ocbag.estimate_pcs(*study, common_random_numbers=True, reported=True)
    plain = ocbag.estimate_pcs(*study)
    rows.append(
        [
            "queue, with gradients",
            listed(ours.pcs),
            listed(plain.pcs),
            "",
            listed(ours.reported_pcs),
        ]
    )
    header = [
        "model",
        "default, common",
        "default, independent",
        "equal shares, common",
        "the first's reported PCS",
    ]
    print_table(header, rows)


def main(
    part: Annotated[list[str] | None, typer.Option(help=f"Any of {PARTS}. Default: all.")] = None,
    macro_reps: int = 10_000,
    seed: int = 0,
) -> None:
    """Print the tables of docs/named-designs.md. The slower parts get a tenth of `macro_reps`."""
    for name in part or PARTS:
        table = {"policies": compare, "many": many, "kn": guarantee, "common": common}[name]
        table(macro_reps // (10 if name in ("many", "common") else 1), seed)


if __name__ == "__main__":
    typer.run(main)
