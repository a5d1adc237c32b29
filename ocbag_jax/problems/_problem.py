"""A problem: designs, and a way to draw replications."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ocbag_jax import _checks
from ocbag_jax._pytree import pytree, static
from ocbag_jax.problems._naming import Identity
from ocbag_jax.statistics.grid import Grid
from ocbag_jax.statistics.plan import Plan
from ocbag_jax.statistics.summary import Batch
from ocbag_jax.statistics.variates import Stream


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
        from ocbag_jax.problems._gaussian import tabulate

        shared = common_fields(designs, maximize, gradient_cost)
        return tabulate(mean, shared, value_sd, gradient_sd, correlation)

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
        from ocbag_jax.problems._simulator import wrap_simulator

        _checks.one_of("gradient", gradient, "auto", None)
        shared = common_fields(designs, maximize, gradient_cost, true_means)
        return wrap_simulator(simulate, shared, gradient is not None, true_means)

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
        from ocbag_jax.problems._callable import wrap_callable

        _checks.one_of("gradient", gradient, "auto", "finite_difference", None)
        shared = common_fields(designs, maximize, gradient_cost, true_means)
        return wrap_callable(simulate, shared, gradient, step, name)

    def instance(self, key: PRNGKeyArray) -> "Problem":
        """The problem that one selection faces. Only a random problem differs from itself."""
        return self

    def sample(self, plan: Plan, key: PRNGKeyArray, gradients: bool = True) -> Batch:
        """Simulate `plan`. The values are less `offset`."""
        return self._draw(plan, Stream.of(key), gradients and self.has_gradients, alone=True)

    def _draw(self, plan: Plan, stream: Stream, gradients: bool, alone: bool) -> Batch:
        """`alone` says that no vmap surrounds the call, so it should vectorise for itself."""
        raise NotImplementedError

    def _draw_for_pooling(self, plan: Plan, stream: Stream, gradients: bool) -> Batch:
        """`_draw` under vmap, for a reader who only adds up the scatter of all the slots."""
        return self._draw(plan, stream, gradients, alone=False)

    def _identity(self) -> Identity:
        """What a run log or a checkpoint knows this problem by."""
        raise NotImplementedError

    def _cost(self, uses_gradients: bool) -> float:
        """Of one replication."""
        return 1 + float(np.asarray(self.gradient_cost)) * (uses_gradients and self.has_gradients)

    def _replications(self, budget: int, uses_gradients: bool, paid: float = 0.0) -> int:
        # The nudge keeps 110 / 1.1 at 100.
        return math.floor((budget * (1 + 1e-14) - paid) / self._cost(uses_gradients))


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
    _checks.one_of("maximize", maximize, False, True)
    designs = _checks.design_array(designs)
    regrets = None
    if true_means is not None:
        means = _checks.finite("true_means", true_means)
        if means.shape != designs.shape:
            raise ValueError(f"true_means has shape {means.shape}, but designs has {designs.shape}")
        regrets = regrets_of(means, maximize)
    return {
        "designs": designs,
        "grid": Grid.of(designs),
        "gradient_cost": _checks.scalar(
            "gradient_cost", _checks.non_negative("gradient_cost", gradient_cost)
        ),
        "offset": np.zeros(()),
        "regrets": regrets,
        "maximize": bool(maximize),
    }


def regrets_of(means: Any, maximize: bool) -> Any:
    """Each design's distance from the best mean. Means that differ by rounding alone tie."""
    xp: Any = jnp if _checks.is_traced(means) else np
    losses = -means if maximize else means
    regrets = losses - losses.min()
    # The other means show the size of the terms that were rounded, unless they are penalties.
    best = xp.abs(losses.min())
    size = best + xp.minimum(xp.median(regrets), 1 + 1000 * best)
    return xp.where(regrets <= 4 * xp.finfo(means.dtype).eps * size, 0, regrets)


def smallest_gap(regrets: np.ndarray) -> float:
    """Between the best mean and the next; infinite when all tie."""
    return float(np.min(regrets[regrets > 0], initial=np.inf))


def check_function(name: str, function: Any) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {function!r:.80}; it comes before designs")
