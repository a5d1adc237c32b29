"""The benchmarks. Each yields rows of the table."""

import compileall
import dataclasses
import functools
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

import ocbag_jax as ocbag
from experiments.benchmark.timing import (
    Row,
    c_timer,
    compiled_and_not,
    faster,
    in_new_process,
    in_turns,
    seconds,
    slower,
    timed,
)
from ocbag_jax import problems
from tests.oracles import exact_shares as exact_reference


def experiment_2(designs=101, budget=45_000, macro_reps=10_000, allocation="closed_form"):
    problem, policy = problems.random_quadratic(designs), ocbag.OCBAG(2, 99, allocation)
    return timed(lambda: ocbag.estimate_pcs(problem, policy, [budget], macro_reps, progress=False))


def engine() -> Iterator[Row]:
    yield slower(
        "Experiment 2, against C",
        *in_turns(experiment_2(), c_timer("baseline", 10_000), repeats=15),
    )
    lanes = c_timer("baseline_simd", 100_000, "-mprefer-vector-width=512", "-ffast-math")
    yield slower(
        "Experiment 2 at 100,000 macro-replications, against C in vector lanes",
        *in_turns(experiment_2(macro_reps=100_000), lanes, repeats=5),
    )


def scaling() -> Iterator[Row]:
    for what, change in {
        "Ten times the budget": {"budget": 450_000},
        "Ten times the macro-replications": {"macro_reps": 100_000},
        "1,001 designs, against 101": {"designs": 1001},
        "Exact shares, against the closed form": {"allocation": "exact"},
    }.items():
        yield slower(what, *in_turns(experiment_2(**change), experiment_2()))


def scaling_of_other_policies() -> Iterator[Row]:
    names = ocbag.Problem.from_function(lambda name: ord(name) / 7, list("abcdefghij"), 1)
    for problem, policy, budget, size in [
        (problems.random_bowl(2, 7), ocbag.KrigingOCBAG(use_gradients=False), 300, 32),
        (names, ocbag.policies.TopTwo(), 200, 4096),
    ]:

        def study(budget: int, size: int, pair: tuple = (problem, policy)) -> Callable[[], float]:
            return timed(lambda: ocbag.estimate_pcs(*pair, [budget], size, progress=False))

        base, longer, more = in_turns(
            study(budget, size), study(10 * budget, size), study(budget, 10 * size), repeats=3
        )
        name = type(policy).__name__
        yield slower(f"{name}: ten times the budget", longer, base)
        yield slower(f"{name}: ten times the macro-replications", more, base)


def scaling_of_goals() -> Iterator[Row]:
    def study(goal: str, budget: int, size: int, designs: int) -> Callable[[], float]:
        objective, top = (["a", "b"], None) if goal == "A Pareto set" else ("a", 3)
        names = [f"design {n}" for n in range(designs)]
        problem = ocbag.Problem.from_prior(
            lambda key: dict(zip("ab", jax.random.normal(key, (2, designs)), strict=True)),
            names,
            objective=objective,
        )
        pair = problem, ocbag.policies.TopTwo()
        return timed(lambda: ocbag.estimate_pcs(*pair, [budget], size, top=top, progress=False))

    sizes = {"budget": 2000, "macro-replications": 64, "designs": 20}
    for goal in ("The top 3", "A Pareto set"):
        for grown in sizes:
            larger = sizes | {grown: 10 * sizes[grown]}
            times = in_turns(*(study(goal, *one.values()) for one in (larger, sizes)), repeats=3)
            yield slower(f"{goal}: ten times the {grown}", *times)


def footprint() -> Iterator[Row]:
    setup = "study = ocbag.problems.random_quadratic(101), ocbag.OCBAG(batch=99), [45_000]"
    usual = in_new_process(setup, "ocbag.estimate_pcs(*study, 10_000)")
    yield compiled_and_not("Experiment 2", usual)
    most = in_new_process(setup, "ocbag.estimate_pcs(*study, 1_000_000)").megabytes
    yield (
        "Peak memory at 1,000,000 macro-replications, against 10,000",
        f"{most:.0f} MB",
        f"{usual.megabytes:.0f} MB",
        "",
    )


def footprint_of_other_policies() -> Iterator[Row]:
    names = "ocbag.Problem.from_function(lambda name: ord(name) / 7, list('abcdefghij'), 1)"
    for problem, policy, size in [
        ("ocbag.problems.random_bowl(2, 7)", "KrigingOCBAG(use_gradients=False)", 64),
        (names, "TopTwo()", 4096),
    ]:
        setup = f"study = {problem}, ocbag.policies.{policy}"
        base, more = (
            in_new_process(setup, f"ocbag.estimate_pcs(*study, [{300 * n}], {size * n})").megabytes
            for n in (1, 10)
        )
        what = f"{policy.partition('(')[0]}: peak memory at ten times both"
        yield what, f"{more:.0f} MB", f"{base:.0f} MB", ""


def queue() -> Iterator[Row]:
    problem, policy = problems.mm1_queue(), ocbag.OCBAG(batch=20)
    ours = timed(lambda: ocbag.estimate_pcs(problem, policy, [44], 1000, progress=False))
    yield slower(
        "44,000 queue replications with gradients, against C",
        *in_turns(ours, c_timer("queue", 44_000), repeats=5),
    )


def exact() -> Iterator[Row]:
    instances = exact_reference.random_instances(100_000, seed=0)
    solve, rows = jax.jit(jax.vmap(ocbag.allocation.exact)), exact_reference.terms(instances)
    on_device = jax.device_put(instances)
    (ours,) = in_turns(timed(lambda: jax.block_until_ready(solve(*on_device))))
    theirs = seconds(lambda: [exact_reference.scipy_share(row, tolerance=1e-4) for row in rows])
    yield faster("100,000 exact solves, against a loop over SciPy to 1e-4", ours, theirs)


def ocba() -> Iterator[Row]:
    if not importlib.util.find_spec("sim_tools"):
        yield "OCBA against sim-tools: skipped, since it is not installed", "", "", ""
        return
    from sim_tools.ovs import fixed_budget, toy_models

    designs, budget, size = np.arange(10.0), 400, 2000
    problem = ocbag.Problem.from_function(lambda x: 100 + x, designs, 6)
    np.random.seed(0)  # noqa: NPY002 - sim-tools draws from NumPy's global generator

    def their_run() -> bool:
        model = toy_models.custom_gaussian_model(100 + designs, np.full(10, 6.0))
        return fixed_budget.OCBA(model, 10, budget, delta=14, n_0=5).solve() == 0

    def our_study() -> ocbag.Curve:
        return ocbag.estimate_pcs(problem, ocbag.OCBA(5, 14), [budget], 25 * size, progress=False)

    correct: list[bool] = []
    theirs = seconds(lambda: correct.extend(their_run() for _ in range(size)))
    yield faster(
        "2,000 macro-replications of OCBA, against sim-tools",
        in_turns(timed(our_study), repeats=3)[0] / 25,
        theirs,
    )
    curve, stderr = our_study(), np.std(correct) / size**0.5
    yield (
        "Their PCS",
        f"{curve.pcs[0]:.3f} ± {curve.stderr[0]:.3f}",
        f"{np.mean(correct):.3f} ± {stderr:.3f}",
        "",
    )


def kn() -> Iterator[Row]:
    if not importlib.util.find_spec("sim_tools"):
        yield "KN against sim-tools: skipped, since it is not installed", "", "", ""
        return
    from sim_tools.ovs import indifference_zone, toy_models

    means, size = np.append(0.0, np.full(9, 0.5)), 1000
    problem = ocbag.Problem.from_function(lambda x: 0.5 * (x > 0), np.arange(10.0), 1)
    # A rival that trails by just the tolerance counts as wrong here.
    problem = dataclasses.replace(problem, regrets=2 * means)
    np.random.seed(0)  # noqa: NPY002 - sim-tools draws from NumPy's global generator

    def their_run() -> tuple[bool, int]:
        model = toy_models.custom_gaussian_model(100 + means, np.ones(10))
        procedure = indifference_zone.KN(model, 10, delta=0.5, n_0=10, obj="min")
        return procedure.solve()[0] == 0, procedure._allocations.sum()

    def our_study() -> ocbag.Curve:
        study = problem, ocbag.policies.KN(initial=10), [100_000], 25 * size
        return ocbag.estimate_pcs(*study, confidence=0.95, tolerance=0.5, progress=False)

    runs: list[tuple[bool, int]] = []
    theirs = seconds(lambda: runs.extend(their_run() for _ in range(size)))
    yield faster(
        "1,000 macro-replications of KN, against sim-tools",
        in_turns(timed(our_study), repeats=3)[0] / 25,
        theirs,
    )
    curve, (pcs, spent), errors = our_study(), np.mean(runs, 0), np.std(runs, 0) / size**0.5
    yield (
        "Their PCS",
        f"{curve.pcs[0]:.3f} ± {curve.stderr[0]:.3f}",
        f"{pcs:.3f} ± {errors[0]:.3f}",
        "",
    )
    yield "Their mean spend", f"{curve.spent[0]:.0f}", f"{spent:.0f} ± {errors[1]:.0f}", ""


def default_policies() -> Iterator[Row]:
    names = "ocbag.Problem.from_function(lambda name: ord(name) / 7, list('abcdefghij'), 1)"
    for what, study in {
        "SplineOCBAG on three minima": "ocbag.problems.three_minima(0.5), None, [1000], 512",
        "KrigingOCBAG on bowl2": "ocbag.problems.random_bowl(2, 11), None, [1000], 32",
        "TopTwo among 10 names": f"{names}, None, [800], 4096",
    }.items():
        yield compiled_and_not(
            what, in_new_process(f"study = {study}", "ocbag.estimate_pcs(*study)")
        )


def rare_errors() -> Iterator[Row]:
    setup = (
        "import numpy as np; policy = ocbag.OCBAG(); "
        "problem = ocbag.Problem.from_function(lambda x: (x - 0.23) ** 2, np.linspace(-1, 1, 11))"
    )
    rare = in_new_process(setup, "ocbag.estimate_pfs(problem, policy, 25 * 2 ** np.arange(7))")
    plain = in_new_process(setup, "ocbag.estimate_pcs(problem, policy, [1600], 2_000_000)")
    what = "The PFS at seven budgets, against 2,000,000 plain selections at the largest"
    yield slower(what, rare.later, plain.later)
    yield slower("The same, compiling included", rare.first, plain.first)


def vectorised() -> Iterator[Row]:
    means = {"a": 0.0, "b": 0.001, "c": 0.002, "d": 0.003}

    def simulate(name: str, rng: np.random.Generator, count: int) -> np.ndarray:
        return means[name] + rng.normal(size=count)

    problem = ocbag.Problem.from_callable(simulate, list(means), vectorized=True)
    ours = timed(lambda: ocbag.select(problem, budget=1_000_000, progress=False))
    importing = timed(lambda: subprocess.check_call([sys.executable, "-c", "import jax"]))
    what = "A million vectorised runs among 4 names, against `import jax`"
    yield slower(what, *in_turns(ours, importing, repeats=5))


def many_designs() -> Iterator[Row]:
    designs, rng = np.linspace(0, 1, 1000), np.random.default_rng(0)
    selector, x = ocbag.Selector(designs), rng.choice(designs, 3000)
    selector.tell(
        x, np.sin(9 * x) + rng.normal(size=3000), 9 * np.cos(9 * x) + rng.normal(size=3000)
    )

    def decide() -> None:
        selector.tell(0.0, rng.normal(), 9 + rng.normal())  # or `ask` would repeat its last answer
        selector.ask()

    (taken,) = in_turns(timed(decide))
    yield "One decision among 1,000 designs", f"{1000 * taken:.0f} ms", "", ""


def overhead() -> Iterator[Row]:
    inside = []

    def simulate(x: float, rng: np.random.Generator) -> tuple[float, float]:
        inside.append(seconds(lambda: time.sleep(0.01)))
        return 10 * x + 10 / x + rng.normal(), 10 - 10 / x**2 + rng.normal()

    problem = ocbag.Problem.from_callable(simulate, np.linspace(0.5, 2.5, 60))
    ocbag.select(problem, budget=50, progress=False)
    inside.clear()
    with tempfile.TemporaryDirectory() as folder:
        whole = seconds(
            lambda: ocbag.select(problem, budget=2000, log=Path(folder) / "log", progress=False)
        )
    yield slower(
        "2,000 logged runs of a 10 ms simulator, against the simulator alone", whole, sum(inside)
    )


def first_select() -> Iterator[Row]:
    selections = {
        "13 designs": "lambda x, rng: (x - 5) ** 2 + rng.normal(), range(13)",
        "two variables": "lambda x, rng: (x['a'] - 2) ** 2 + x['b'] + rng.normal(), "
        "ocbag.grid(a=range(5), b=range(5))",
    }
    compileall.compile_dir(Path(ocbag.__file__).parent, quiet=1)  # as pip does on installing
    for name, problem in selections.items():
        with tempfile.TemporaryDirectory() as folder:

            def process(code: str, empty: bool = False) -> float:
                for entry in Path(folder).iterdir() if empty else ():
                    entry.unlink()
                settings = os.environ | {"OCBAG_CACHE": folder}
                return seconds(
                    lambda: subprocess.check_call([sys.executable, "-c", code], env=settings)
                )

            script = (
                f"import ocbag_jax as ocbag; ocbag.select(ocbag.Problem.from_callable({problem}))"
            )
            cold, warm, importing = in_turns(
                functools.partial(process, script, empty=True),
                functools.partial(process, script),
                functools.partial(process, "import jax"),
                repeats=9,
            )
        yield slower(
            f"A first `select`, {name}, empty cache, against `import jax`", cold, importing
        )
        yield slower("The same with the cache filled", warm, importing)


_LATER = """
import dataclasses, sys, time, jax, numpy as np, ocbag_jax as ocbag

def select(designs, confidence=None):
    problem = ocbag.Problem.from_callable(lambda x, rng: rng.normal(), designs)
    ocbag.select(problem, confidence=confidence)

@dataclasses.dataclass(frozen=True)
class Softmax(ocbag.Policy):
    initial: int = 5
    def shares(self, state):
        return jax.nn.softmax(-2 * state.table.value_mean)

def study(policy):
    names = list("abcdefghij")
    problem = ocbag.Problem.from_function(lambda name: 0.2 * names.index(name), names)
    ocbag.estimate_pcs(problem, policy, [1000], 2000)

exec(sys.argv[1])
started = time.perf_counter()
exec(sys.argv[2])
print(time.perf_counter() - started)
"""


def later_calls() -> Iterator[Row]:
    """The wait for a call that follows a different one in the same process."""
    calls = {
        "A `select` among 32 numbers, after one among 13": (
            "select(range(13))",
            "select(np.arange(32)[::-1] ** 1.1, 0.99)",
        ),
        "Among 32 names, after 4": ("select(list('abcd'))", "select(list(map(str, range(32))))"),
        "Among 30 points, after 25": (
            "select(ocbag.grid(a=range(5), b=range(5)))",
            "select(ocbag.grid(a=range(5), b=range(6)))",
        ),
        "A study of a new rule, after one of OCBA": ("study('ocba')", "study(Softmax())"),
    }
    settings = os.environ | {"OCBAG_CACHE": "off"}
    for name, pair in calls.items():
        command = [sys.executable, "-c", _LATER, *pair]
        later, importing = in_turns(
            lambda command=command: float(subprocess.check_output(command, env=settings)),
            timed(lambda: subprocess.check_call([sys.executable, "-c", "import jax"])),
            repeats=3,
        )
        yield slower(f"{name}, against `import jax`", later, importing)


def command() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"OCBAG_CACHE": str(Path(folder) / "cache")}
        rng = np.random.default_rng(0)
        x = rng.choice(np.linspace(0.5, 2.5, 60), 10**6)
        rows = np.stack([x, 10 * x + 10 / x, 10 - 10 / x**2], 1) + rng.normal(size=(10**6, 3)) * [
            0,
            1,
            1,
        ]
        for name, size in {"runs.csv": 200, "million.csv": 10**6}.items():
            np.savetxt(
                Path(folder) / name,
                rows[:size],
                delimiter=",",
                header="x,value,gradient",
                comments="",
            )
        for line in (
            "run mm1",
            *(f"next {name}.csv --designs 0.5:2.5:60" for name in ("runs", "million")),
        ):
            call = [sys.executable, "-m", "ocbag_jax", *line.split()]
            first, *later = (
                seconds(
                    lambda call=call: subprocess.check_output(call, cwd=folder, env=environment)
                )
                for _ in range(4)
            )
            cold = "" if "million" in line else f"{first:.1f} s the first time"
            yield f"`ocbag {line}`", f"{np.median(later):.1f} s", cold, ""


CASES = {
    case.__name__: case
    for case in (
        *(engine, scaling, footprint, scaling_of_other_policies, footprint_of_other_policies),
        *(scaling_of_goals, queue, exact, ocba, kn, default_policies, rare_errors),
        *(vectorised, many_designs, overhead),
        *(first_select, later_calls, command),
    )
}
