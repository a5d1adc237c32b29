"""A problem: designs, and a way to draw replications."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.pytree import pytree, static
from ocbag_jax._src.designs.grid import Grid
from ocbag_jax._src.problems.gaussian import tabulate
from ocbag_jax._src.problems.jax_simulator import JaxSimulator, warn_if_unresolved
from ocbag_jax._src.problems.python_simulator import DIFFERENCE_COST, PythonSimulator
from ocbag_jax._src.problems.regrets import regrets_of
from ocbag_jax._src.problems.simulator import Simulator
from ocbag_jax._src.samples.plan import Plan
from ocbag_jax._src.samples.summary import Batch
from ocbag_jax._src.samples.variates import Stream


@pytree
class Problem:
    """Designs, and a way to draw replications. Build one with a `from_` method.

    A problem is a pytree whose designs, noise levels and costs are leaves, so a sweep over them
    compiles once. On the host they are float64.
    """

    designs: Float[ArrayLike, " k"]
    grid: Grid
    gradient_cost: Float[ArrayLike, ""]  # κ
    offset: Float[ArrayLike, ""]  # taken from every value in float64, to spare float32's digits
    regrets: Float[ArrayLike, " k"] | None  # how much worse than the best; only for scoring
    simulator: Simulator
    maximize: bool = static()
    has_gradients: bool = static()

    @staticmethod
    def from_function(
        mean: Callable[[Array], Array],
        designs: ArrayLike,
        value_sd: ArrayLike = 1.0,
        gradient_sd: ArrayLike | None = 1.0,
        maximize: bool = False,
        gradient_cost: ArrayLike = 0.0,
        *,
        correlation: ArrayLike | None = None,
    ) -> "Problem":
        """A test function: `mean(x)` and its autodiff gradient, plus Gaussian noise.

        Args:
            mean: A JAX function of one number. It is evaluated once a design, in float64.
            designs: Distinct numbers, in any order.
            value_sd: σ: one number, or one for each design.
            gradient_sd: σg, likewise. None gives a problem without gradients.
            maximize: Whether higher is better.
            gradient_cost: κ. A replication with its gradient costs 1 + κ.
            correlation: Between the noise of a value and that of its gradient.
        """
        shared = common_fields(designs, maximize, gradient_cost)
        simulator, shared["offset"], shared["regrets"] = tabulate(
            mean, shared["designs"], maximize, value_sd, gradient_sd, correlation
        )
        return Problem(**shared, simulator=simulator, has_gradients=gradient_sd is not None)

    @staticmethod
    def from_simulator(
        simulate: Callable[[Array, PRNGKeyArray], Any],
        designs: ArrayLike,
        maximize: bool = False,
        gradient_cost: ArrayLike = 0.0,
        true_means: ArrayLike | None = None,
        *,
        gradient: str | None = "auto",
    ) -> "Problem":
        """A simulator written in JAX.

        Args:
            simulate: `simulate(x, key)` gives a value, which JAX differentiates along the path,
                or a pair (value, gradient).
            designs: Distinct numbers, in any order.
            maximize: Whether higher is better.
            gradient_cost: κ. A replication with its gradient costs 1 + κ.
            true_means: One for each design, if known. Only `estimate_pcs` reads them, to score.
            gradient: None gives a problem without gradients.
        """
        checks.one_of("gradient", gradient, "auto", None)
        shared = common_fields(designs, maximize, gradient_cost, true_means)
        simulator = JaxSimulator.of(simulate, shared["designs"])
        warn_if_unresolved(true_means, shared["regrets"])
        return Problem(**shared, simulator=simulator, has_gradients=gradient is not None)

    @staticmethod
    def from_callable(
        simulate: Callable[[float, np.random.Generator], Any],
        designs: ArrayLike,
        maximize: bool = False,
        gradient_cost: ArrayLike = 0.0,
        true_means: ArrayLike | None = None,
        *,
        gradient: str | None = "auto",
        step: float | None = None,
        name: str | None = None,
    ) -> "Problem":
        """Any Python function.

        Args:
            simulate: `simulate(x, rng)` gives a value or a pair (value, gradient). `x` is always
                a float. It should draw all its random numbers from `rng`, a NumPy generator.
            designs: Distinct numbers, in any order.
            maximize: Whether higher is better.
            gradient_cost: κ. A replication with its gradient costs 1 + κ.
            true_means: One for each design, if known. Only `estimate_pcs` reads them, to score.
            gradient: "auto" takes a gradient when `simulate` gives one, and None never does.
                "finite_difference" makes two more runs with the same random numbers, inside the
                range of the designs, and raises κ to at least 2.
            step: The step of the differences. By default a tenth of the way to the nearest design.
            name: Identifies the simulator in a run log or a checkpoint. By default that is its
                module, its name and its parameters.
        """
        checks.one_of("gradient", gradient, "auto", "finite_difference", None)
        shared = common_fields(designs, maximize, gradient_cost, true_means)
        differences = gradient == "finite_difference"
        simulator = PythonSimulator.of(simulate, shared["designs"], differences, step, name)
        if differences:
            shared["gradient_cost"] = np.maximum(shared["gradient_cost"], DIFFERENCE_COST)
        # One design has no range to take differences in, and needs none.
        has_gradients = gradient == "auto" or (differences and len(shared["designs"]) > 1)
        return Problem(**shared, simulator=simulator, has_gradients=has_gradients)

    def instance(self, key: PRNGKeyArray) -> "Problem":
        """The problem that one selection faces. Only a random problem differs from itself."""
        drawn = self.simulator.instance(key)
        if drawn is None:
            return self
        return dataclasses.replace(self, simulator=drawn[0], regrets=drawn[1])

    def sample(self, plan: Plan, key: PRNGKeyArray, gradients: bool = True) -> Batch:
        """Simulate `plan`. The values are less `offset`."""
        gradients = gradients and self.has_gradients
        summary = self.simulator.draw(plan, Stream.of(key), gradients, vectorise=True)
        return Batch(plan.index, summary)


def checked_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(
            "problem must be a Problem, from Problem.from_callable, from_simulator or "
            f"from_function, or from a call such as problems.mm1_queue(); got {problem!r:.80}"
        )
    return problem


def common_fields(
    designs: Any, maximize: bool, gradient_cost: Any, true_means: Any = None
) -> dict[str, Any]:
    checks.one_of("maximize", maximize, False, True)
    designs = checks.design_array(designs)
    regrets = None
    if true_means is not None:
        means = checks.finite("true_means", true_means)
        if means.shape != designs.shape:
            raise ValueError(f"true_means has shape {means.shape}, but designs has {designs.shape}")
        regrets = regrets_of(means, maximize)
    return {
        "designs": designs,
        "grid": Grid.of(designs),
        "gradient_cost": checks.scalar(
            "gradient_cost", checks.non_negative("gradient_cost", gradient_cost)
        ),
        "offset": np.zeros(()),
        "regrets": regrets,
        "maximize": bool(maximize),
    }


def replication_cost(problem: Problem, with_gradient: bool) -> float:
    return 1 + float(np.asarray(problem.gradient_cost)) * (with_gradient and problem.has_gradients)


def affordable(budget: int, cost: float, paid: float = 0.0) -> int:
    """How many more replications of this cost the budget buys, after `paid` of it is spent."""
    # The nudge keeps 110 / 1.1 at 100.
    return math.floor((budget * (1 + 1e-14) - paid) / cost)
