"""Selection under a constraint: the budget that it saves, and how often its stops are right."""

import dataclasses
import itertools
import warnings

import jax
import numpy as np
import typer

import ocbag_jax as ocbag
from examples import staffing
from experiments.output import print_table

BANK = 3000  # replications of the SimPy model at each design, from which the study draws


def staffing_problem(seed: int) -> ocbag.Problem:
    """The example, drawn from a bank of its replications so that a study can be compiled.

    Each design's waits are scaled to have Erlang's mean, which the bank has only nearly.
    """
    rng, exact = (
        np.random.default_rng(seed),
        np.array([staffing.erlang_wait(n) for n in staffing.AGENTS]),
    )
    waits = np.array(
        [[staffing.simulate(n, rng)["wait"] for _ in range(BANK)] for n in staffing.AGENTS]
    )
    bank = jax.numpy.asarray(waits * (exact / np.maximum(waits.mean(axis=1), 1e-12))[:, None])

    def simulate(agents: jax.Array, key: jax.Array) -> dict[str, jax.Array]:
        row = agents.astype(int) - staffing.AGENTS[0]
        return {
            "cost": staffing.WAGE * agents,
            "wait": bank[row, jax.random.key_data(key)[0] % BANK],
        }

    means = {"cost": staffing.WAGE * np.array(staffing.AGENTS), "wait": exact}
    bound = {"wait": (None, staffing.LONGEST_WAIT)}
    return ocbag.Problem.from_simulator(
        simulate,
        staffing.AGENTS,
        true_means=means,
        gradient=None,
        objective="cost",
        constraints=bound,
    )


def budget_saved(macro_reps: int, seed: int) -> None:
    problem, budgets, rows = staffing_problem(seed), np.geomspace(40, 8000, 24).round(), []
    for name, policy in {
        "default": None,
        "equal allocation": ocbag.policies.EqualAllocation(batch=120),
    }.items():
        curve = ocbag.estimate_pcs(problem, policy, budgets, macro_reps, seed)
        needed = ocbag.budget_to_match(curve, 0.9)
        rows.append([name, f"{needed:,.0f}" if needed else f"over {budgets[-1]:,.0f}"])
    print_table(["policy on the staffing example", "budget for a PCS of 0.9"], rows)
    sure = ocbag.estimate_pcs(problem, None, [50_000], macro_reps, seed, confidence=0.95)
    row = [sure.stopped_early[0], sure.pcs_when_stopped[0], f"{sure.spent[0]:,.0f}"]
    print_table(["its stops at 0.95", "right then", "mean spent"], [row])


def random_curve(size: int, ordered: bool, rng: np.random.Generator) -> np.ndarray:
    """From 0 to 1: a smooth curve, or for names a random list."""
    x = np.linspace(0, 1, size)
    smooth = rng.normal() * x + 2 * rng.normal() * (x - rng.random()) ** 2
    smooth += 0.1 * np.sin(rng.uniform(3, 12) * x)
    found = smooth if ordered else rng.normal(size=size)
    return (found - found.min()) / np.ptp(found)


def random_problem(like: ocbag.Problem, rng: np.random.Generator) -> ocbag.Problem:
    """Two random curves, with the bound at a random quantile."""
    size = like.grid.size
    cost, load = (random_curve(size, like.grid.ordered, rng) for _ in range(2))
    cost_sd, load_sd = np.exp(rng.uniform(np.log(0.05), np.log(0.5), 2))
    load -= np.quantile(load, rng.uniform(0.2, 0.9))
    outputs = (like.simulator.outputs[0]._replace(means=load, sds=np.full(size, load_sd)),)
    simulator = dataclasses.replace(like.simulator, means=cost, value_sd=cost_sd, outputs=outputs)
    regrets = np.where(load <= 0, cost - cost[load <= 0].min(), 1)
    return dataclasses.replace(like, simulator=simulator, regrets=regrets)


def stops(count: int, seed: int, budget: int = 5000, tolerance: float = 0.02) -> None:
    rows, rng = [], np.random.default_rng(seed)
    for kind, designs in {"15 numbers": np.arange(15), "15 names": list("abcdefghijklmno")}.items():
        like = ocbag.Problem.from_function(
            lambda x: {"cost": 0.0, "load": 0.0},
            designs,
            1.0,
            None,
            objective="cost",
            constraints={"load": (None, 0)},
        )
        policy = ocbag.SplineOCBAG() if like.grid.ordered else ocbag.policies.TopTwo()

        def run(problem: ocbag.Problem, key: jax.Array, policy: ocbag.Policy = policy) -> tuple:
            found = ocbag.rollout(
                problem, policy, key, budget, confidence=0.95, tolerance=tolerance, confirm=60
            )
            return found.regret <= tolerance, found.state.spent

        problems = jax.tree.map(
            lambda *leaves: np.array(leaves), *(random_problem(like, rng) for _ in range(count))
        )
        keys = jax.random.split(jax.random.key(seed), count)
        right, spent = jax.device_get(
            jax.lax.map(lambda row, run=run: run(*row), (problems, keys), batch_size=50)
        )
        stopped = spent < budget
        rows.append([kind, stopped.mean(), right[stopped].mean(), f"{np.median(spent):,.0f}"])
    print_table(["random constrained problems", "stops", "right then", "median spent"], rows)


def covered(designs: list, common: bool, rng: np.random.Generator) -> list[float]:
    """In one selection, the parts of the intervals that hold the truth, at the designs that ran."""
    ordered = not isinstance(designs[0], str)
    means = {name: random_curve(len(designs), ordered, rng) for name in ("cost", "load", "other")}
    sds = np.exp(rng.uniform(np.log(0.05), np.log(0.5), 3))

    def simulate(x: object, rng: np.random.Generator) -> dict[str, float]:
        """Half of the variance is shared under common numbers. The last output is skewed."""
        place = designs.index(x)
        shocks = rng.normal(size=(len(designs) + 1, 3))
        shocks[:, 2] = rng.exponential(size=len(shocks)) - 1
        noise = sds * (shocks[place] + shocks[-1]) / np.sqrt(2)
        return {name: mean[place] + e for (name, mean), e in zip(means.items(), noise, strict=True)}

    bound = {"load": (None, np.quantile(means["load"], rng.uniform(0.2, 0.9)))}
    problem = ocbag.Problem.from_callable(simulate, designs, objective="cost", constraints=bound)
    result = ocbag.select(problem, None, 500, rng.integers(2**31), common_random_numbers=common)
    today = rng.choice(np.flatnonzero(result.counts))
    ran = result.counts > 0
    found = [(result.estimates[name], means[name], ran) for name in ("load", "other")]
    for name, truth in means.items():
        others = ran & (np.arange(len(ran)) != today)
        found.append((result.versus(designs[today], output=name), truth - truth[today], others))
    return [np.mean(((e.lower <= true) & (true <= e.upper))[some]) for e, true, some in found]


def intervals(count: int, seed: int) -> None:
    warnings.simplefilter("ignore", ocbag.SelectionWarning)
    rng = np.random.default_rng(seed)
    kinds = {"15 numbers": list(range(15)), "15 names": list("abcdefghijklmno")}
    rows = (
        [
            kind + ", common numbers" * common,
            *np.mean([covered(x, common, rng) for _ in range(count)], 0),
        ]
        for common, (kind, x) in itertools.product([False, True], kinds.items())
    )
    versus = [f"versus: {name}" for name in ("objective", "bounded", "skewed")]
    print_table(["designs", "bounded output", "skewed output", *versus], rows)


def main(part: list[str] | None = None, macro_reps: int = 500, seed: int = 0) -> None:
    """Print the tables of docs/constraints.md. The parts are stops, saved and intervals."""
    parts = {"stops": stops, "saved": budget_saved, "intervals": intervals}
    for name in part or parts:
        parts[name](macro_reps, seed)


if __name__ == "__main__":
    typer.run(main)
