"""The benchmarks in several variables. Each yields rows of the table."""

import json
import subprocess
import sys
from collections.abc import Callable, Iterator

import jax
import numpy as np

import ocbag_jax as ocbag
from experiments.benchmark.timing import ROOT, Row, faster, in_turns, seconds, slower, timed
from tests.oracles import all_designs

_DECISION = """
import json, timeit
import numpy as np, ocbag_jax as ocbag
from experiments.benchmark.timing import peak_megabytes
rng, designs = np.random.default_rng(0), np.random.default_rng(1).uniform(-1, 1, ({size}, 5))
selector, x = ocbag.Selector(designs), designs[rng.integers(400, size=3000)]
selector.tell(x, (x**2).sum(1) + rng.normal(size=3000), 2 * x + rng.normal(size=x.shape))
def decide():
    selector.tell(x[0], rng.normal(), 2 * x[0])
    selector.ask()
taken = min(timeit.repeat(decide, number=1, repeat=3)[1:])
print(json.dumps([taken, peak_megabytes()]))
"""


def exact_in_two_variables() -> Iterator[Row]:
    instances = [all_designs.random_instance(seed) for seed in range(200)]
    stacked = jax.device_put(jax.tree.map(lambda *leaves: np.array(leaves), *instances))
    solve = jax.jit(jax.vmap(ocbag.allocation.over_all_designs))
    times = in_turns(
        # Several calls, since the first shares the cores with SciPy's threads, which still spin.
        lambda: seconds(lambda: [jax.block_until_ready(solve(*stacked)) for _ in range(20)]) / 20,
        timed(lambda: [all_designs.scipy_minimum(one, 1e-6) for one in instances]),
        repeats=5,
    )
    yield faster("200 exact solves over 40 designs in 2 variables, against SciPy", *times)


def decision() -> Iterator[Row]:
    for size in (10_000, 100_000):
        script = _DECISION.format(size=size)
        taken, memory = json.loads(
            subprocess.check_output([sys.executable, "-c", script], cwd=ROOT)
        )
        what = f"One decision with gradients among {size:,} designs in 5 variables"
        yield what, f"{taken:.2f} s, {memory:,.0f} MB", "", ""


def gradients() -> Iterator[Row]:
    def simulate(x: np.ndarray, rng: np.random.Generator) -> tuple[float, np.ndarray]:
        return x @ x + rng.normal(), 2 * x + rng.normal(size=len(x))

    designs = np.random.default_rng(0).uniform(-1, 1, (100, 13))
    problem = ocbag.Problem.from_callable(simulate, designs)

    def selection(use_gradients: bool) -> Callable[[], float]:
        policy = ocbag.KrigingOCBAG(use_gradients=use_gradients)
        return timed(lambda: ocbag.select(problem, policy, 1000, progress=False))

    yield slower(
        "A selection among 100 designs in 13 variables with gradients, against values alone",
        *in_turns(selection(True), selection(False), repeats=3),
    )


CASES = {case.__name__: case for case in (exact_in_two_variables, decision, gradients)}
