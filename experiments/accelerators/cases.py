"""The programs that are compiled, each at sizes drawn from a seed."""

import dataclasses
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ocbag_jax as ocbag
from ocbag_jax import allocation, policies, problems
from ocbag_jax._src.loop.likelihood import Laws
from ocbag_jax._src.problems.problem import posed
from ocbag_jax._src.studies import blocks
from ocbag_jax._src.studies.mixture import MOST_LAWS

Rng = np.random.Generator
BUDGET = 600


@dataclasses.dataclass(frozen=True)
class Study:
    """The arguments of `estimate_pcs`, and the macro-replications in a block."""

    problem: ocbag.Problem
    policy: ocbag.Policy
    size: int
    confidence: float | None = None
    tolerance: float = 0.0
    confirm: int = 0
    common_random_numbers: bool = False

    @property
    def designs(self) -> int:
        return self.problem.grid.size


class Batched(NamedTuple):
    """A function as a user would `jit` it, with arguments that hold `size` instances."""

    function: Callable[..., Any]
    arguments: tuple
    designs: int
    size: int


def curve(rng: Rng) -> ocbag.Problem:
    return problems.random_quadratic(int(rng.integers(9, 120)))


def surface(rng: Rng) -> ocbag.Problem:
    dimension = int(rng.integers(2, 4))
    return problems.random_bowl(dimension, int(rng.integers(3, 18 // dimension + 1)))


def names(rng: Rng) -> ocbag.Problem:
    means = {f"plan {n}": mean for n, mean in enumerate(rng.random(rng.integers(3, 40)))}
    return ocbag.Problem.from_function(means.__getitem__, list(means), gradient_sd=None)


def queue(rng: Rng) -> ocbag.Problem:
    return problems.mm1_queue(int(rng.integers(100, 500)))


def own_simulator(rng: Rng) -> ocbag.Problem:
    """A user's JAX simulator, which joins arrays and then normalises them."""
    tasks = int(rng.integers(3, 40))

    def simulate(x: jax.Array, key: jax.Array) -> jax.Array:
        noise = jax.random.normal(key, (4, tasks))
        times = jnp.concatenate([x + noise[0], jnp.roll(noise[1], 1) - x])
        shares = jax.nn.softmax(times)
        return x**2 + jnp.sum(shares * noise[2:].ravel())

    designs = np.linspace(-1, 1, 2 * rng.integers(4, 15) + 1)
    return ocbag.Problem.from_simulator(simulate, designs, true_means=designs**2)


def constrained(rng: Rng) -> ocbag.Problem:
    return ocbag.Problem.from_function(
        lambda x: {"cost": (x - 0.2) ** 2, "load": 0.45 - x},
        np.linspace(0, 1, rng.integers(8, 40)),
        0.2,
        None,
        objective="cost",
        constraints={"load": (None, 0)},
    )


def front(rng: Rng) -> ocbag.Problem:
    means = {
        f"plan {n}": {"cost": a, "wait": b}
        for n, (a, b) in enumerate(rng.random((rng.integers(3, 40), 2)))
    }
    return ocbag.Problem.from_function(means.__getitem__, list(means), objective=["cost", "wait"])


def _study(
    problem: Callable[[Rng], ocbag.Problem],
    policy: ocbag.Policy,
    top: int | None = None,
    **options: Any,
) -> Callable[[Rng], Study]:
    def case(rng: Rng) -> Study:
        asked = posed(problem(rng), top, None, 0.0)[0]
        return Study(asked, policy, 2 ** int(rng.integers(7, 13)), **options)

    return case


def _rollouts(
    make_problem: Callable[[Rng], ocbag.Problem], policy: ocbag.Policy
) -> Callable[[Rng], Batched]:
    def case(rng: Rng) -> Batched:
        problem = make_problem(rng)
        seeds = _seeds(rng)

        def run(seed: jax.Array) -> Any:
            return ocbag.rollout(problem, policy, jax.random.key(seed), BUDGET)

        return Batched(jax.vmap(run), (seeds,), problem.grid.size, len(seeds))

    return case


def _relaxed_gradient(make_problem: Callable[[Rng], ocbag.Problem]) -> Callable[[Rng], Batched]:
    def case(rng: Rng) -> Batched:
        problem = make_problem(rng)
        seeds = _seeds(rng)

        def mean_loss(policy: ocbag.Policy, seeds: jax.Array) -> jax.Array:
            def loss(seed: jax.Array) -> jax.Array:
                return ocbag.relaxed_rollout(problem, policy, jax.random.key(seed), 200).loss

            return jnp.mean(jax.vmap(loss)(seeds))

        arguments = policies.LearnedPolicy(), seeds
        return Batched(jax.grad(mean_loss), arguments, problem.grid.size, len(seeds))

    return case


def _exact_shares(rng: Rng) -> Batched:
    gaps = rng.random((len(_seeds(rng)), 2))

    def share(gaps: jax.Array) -> jax.Array:
        comparison = allocation.Comparison(0.2, np.array([0, 0.4]), gaps)
        return allocation.exact([-1, 1], comparison, BUDGET).shares[0]

    return Batched(jax.vmap(jax.value_and_grad(share)), (gaps,), 2, len(gaps))


def _shares_over_all(*variables: int) -> Callable[[Rng], Batched]:
    def case(rng: Rng) -> Batched:
        designs = np.sort(rng.uniform(-1, 1, (rng.integers(12, 60), *variables)), axis=0)
        gaps = rng.random((len(_seeds(rng)), len(designs) - 1))

        def share(gaps: jax.Array) -> jax.Array:
            comparison = allocation.Comparison(designs[0], designs[1:], gaps)
            return allocation.over_all_designs(designs, comparison, BUDGET).shares[0]

        return Batched(jax.vmap(jax.value_and_grad(share)), (gaps,), len(designs), len(gaps))

    return case


def _independent_shares(rng: Rng) -> Batched:
    means = rng.random((len(_seeds(rng)), rng.integers(3, 40)))

    def share(means: jax.Array) -> jax.Array:
        return allocation.exact_independent(means, 1.0, BUDGET).shares[0]

    return Batched(jax.vmap(jax.value_and_grad(share)), (means,), *means.shape[::-1])


def _rate_optimal_shares(rng: Rng) -> Batched:
    means = rng.random((len(_seeds(rng)), rng.integers(3, 40)))

    def share(means: jax.Array) -> jax.Array:
        return allocation.rate_optimal(means, 1.0).shares[0]

    return Batched(jax.vmap(jax.value_and_grad(share)), (means,), *means.shape[::-1])


def _rare_errors(make_problem: Callable[[Rng], ocbag.Problem], policy: ocbag.Policy) -> Callable:
    """A block of `estimate_pfs`, in which each design has two noises: value and gradient."""

    def case(rng: Rng) -> Batched:
        problem = make_problem(rng)
        size = 2 ** int(rng.integers(7, 12))
        laws = Laws(np.ones((MOST_LAWS, 2, problem.grid.size, 2)), np.ones(MOST_LAWS))
        start = np.zeros(2, np.uint32), np.array([BUDGET]), None, 0.0
        arguments = blocks.Inputs(problem, policy, *start, laws=laws), np.int32(0)
        return Batched(
            blocks.block_program(size, blocks.Play()), arguments, problem.grid.size, size
        )

    return case


def _second_derivatives(rng: Rng) -> Batched:
    designs = np.linspace(-1, 1, rng.integers(9, 40))
    gaps = 0.02 + 0.05 * rng.random((len(_seeds(rng)), 2))

    def shares(gaps: jax.Array) -> jax.Array:
        comparison = allocation.Comparison(0.2, np.array([0, 0.4]), gaps)
        return (
            allocation.exact([-1, 1], comparison, 20).shares[0]
            + allocation.over_all_designs(designs, comparison, 20).shares[0]
            + allocation.exact_independent(jnp.pad(gaps, (1, 0)), 1.0, BUDGET).shares[0]
        )

    return Batched(jax.vmap(jax.hessian(shares)), (gaps,), len(designs), len(gaps))


def _pcs_gradient(policy: ocbag.Policy) -> Callable[[Rng], Batched]:
    def case(rng: Rng) -> Batched:
        designs = np.linspace(-1, 1, rng.integers(9, 40))
        size = len(_seeds(rng))

        def pcs(parameters: jax.Array) -> jax.Array:
            optimum, sd = parameters
            problem = ocbag.Problem.from_function(lambda x: (x - optimum) ** 2, designs, sd)
            return ocbag.differentiable_pcs(problem, policy, jax.random.key(0), BUDGET, size)

        return Batched(jax.value_and_grad(pcs), (np.array([0.23, 1.0]),), len(designs), size)

    return case


def _seeds(rng: Rng) -> np.ndarray:
    return np.arange(rng.integers(50, 3000), dtype=np.int32)


_STOPPING: dict[str, Any] = {"confidence": 0.95, "tolerance": 0.05, "confirm": 60}
CASES: dict[str, Callable[[Rng], Study | Batched]] = {
    "spline": _study(curve, ocbag.SplineOCBAG()),
    "kriging": _study(surface, ocbag.KrigingOCBAG()),
    "top-two": _study(names, policies.TopTwo()),
    "learned-independent": _study(names, policies.LearnedIndependent()),
    "top-few": _study(names, policies.TopTwo(), top=2),
    "pareto": _study(front, policies.TopTwo(), **_STOPPING),
    "spline-queue": _study(queue, ocbag.SplineOCBAG(), confirm=60),
    "spline-confidence": _study(curve, ocbag.SplineOCBAG(), **_STOPPING),
    "spline-constraints": _study(constrained, ocbag.SplineOCBAG()),
    "top-two-common": _study(names, policies.TopTwo(), common_random_numbers=True, **_STOPPING),
    "spline-rollout": _rollouts(curve, ocbag.SplineOCBAG()),
    "kriging-rollout": _rollouts(surface, ocbag.KrigingOCBAG()),
    "ocbag": _study(curve, ocbag.OCBAG()),
    "ocbag-exact": _study(curve, ocbag.OCBAG(allocation="exact")),
    "ocbag-surface": _study(surface, ocbag.OCBAG()),
    "ocbag-simulator": _study(own_simulator, ocbag.OCBAG()),
    "ocbag-rollout": _rollouts(queue, ocbag.OCBAG()),
    "osd": _study(curve, ocbag.OSD()),
    "partitioned": _study(curve, ocbag.Partitioned(ocbag.OCBAG(), 3)),
    "learned": _study(curve, policies.LearnedPolicy()),
    "d-optimal": _study(curve, policies.DOptimal()),
    "equal-regression": _study(curve, policies.EqualRegression()),
    "gradient-baseline": _study(curve, policies.GradientBaseline("Bd")),
    "equal": _study(names, policies.EqualAllocation()),
    "ocba": _study(names, ocbag.OCBA()),
    "ocba-m": _study(names, policies.OCBAm(), top=2),
    "ocba-adaptive": _study(names, policies.BudgetAdaptiveOCBA()),
    "aoap": _study(names, policies.AOAP()),
    "mcei": _study(names, policies.MCEI()),
    "gcei": _study(names, policies.GCEI()),
    "ttts": _study(names, policies.TopTwoThompson()),
    "halving": _study(names, policies.SequentialHalving()),
    "efg": _study(names, policies.ExploreFirstGreedy()),
    "knowledge-gradient": _study(names, policies.KnowledgeGradient()),
    "kn": _study(names, policies.KN(), confidence=0.95, tolerance=0.2, common_random_numbers=True),
    "exact-shares": _exact_shares,
    "all-shares": _shares_over_all(),
    "all-shares-surface": _shares_over_all(2),
    "independent-shares": _independent_shares,
    "rate-shares": _rate_optimal_shares,
    "rare-errors": _rare_errors(curve, ocbag.OCBAG()),
    "rare-errors-names": _rare_errors(names, policies.TopTwo()),
    "second-derivatives": _second_derivatives,
    "pcs-gradient": _pcs_gradient(ocbag.OCBAG()),
    "pcs-gradient-spline": _pcs_gradient(ocbag.SplineOCBAG()),
    "relaxed-gradient": _relaxed_gradient(curve),
    "relaxed-gradient-surface": _relaxed_gradient(surface),
}


def drawn_case(name: str, seed: int, draw: int) -> Study | Batched:
    """Its sizes do not depend on which other programs are chosen."""
    return CASES[name](np.random.default_rng([seed, draw, zlib.crc32(name.encode())]))
