"""The test functions of experiments 1 to 4."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.pytree import pytree
from ocbag_jax._src.designs.grid import Grid
from ocbag_jax._src.designs.listing import one_variable
from ocbag_jax._src.problems.gaussian import GaussianSimulator
from ocbag_jax._src.problems.identity import Identity
from ocbag_jax._src.problems.problem import Problem, described
from ocbag_jax._src.problems.regrets import regrets_of


@pytree
class RandomQuadratic(GaussianSimulator):
    grid: Grid
    optimum: Float[ArrayLike, ""]  # a

    def instance(self, key: PRNGKeyArray) -> tuple[Self, Float[Array, " k"]]:
        optimum = jax.random.uniform(key, minval=-1, maxval=1)
        means = (self.grid.positions - optimum) ** 2
        # A fused multiply-add can leave a residue in the best mean less itself.
        is_best = jnp.arange(len(means)) == jnp.argmin(means)
        regrets = jnp.where(is_best, 0, jnp.maximum(means - jnp.min(means), 0))
        return dataclasses.replace(self, optimum=optimum), regrets

    def truth(self, index: Int[Array, "*n"]) -> tuple[Array, Array]:
        x = self.grid.position(index)
        return jax.jvp(lambda x: (x - self.optimum) ** 2, (x,), (jnp.ones_like(x),))

    def identity(self) -> Identity:
        return Identity(f"random quadratic, {self.noise_name()}")


def random_quadratic(
    num_designs: int = 11, variance_ratio: ArrayLike = 1.0, gradient_cost: ArrayLike = 0.0
) -> Problem:
    """(x − a)² on [−1, 1] with σ² = 1, and a ~ U(−1, 1) anew for each selection (experiments 1, 2).

    `variance_ratio` is K = σ²/σg², and `gradient_cost` is κ.
    """
    designs = np.linspace(
        -1, 1, checks.whole_number("num_designs", num_designs, 1, checks.MAX_DESIGNS)
    )
    problem, _ = described(designs, False, gradient_cost)
    simulator = RandomQuadratic(
        grid=one_variable(problem.grid),
        partials=None,
        value_sd=np.ones(()),
        gradient_sd=_gradient_sd(1.0, variance_ratio),
        correlation=None,
        optimum=np.zeros(()),
    )
    regrets = regrets_of(designs**2, maximize=False)
    return dataclasses.replace(problem, simulator=simulator, regrets=regrets, has_gradients=True)


def three_minima(variance_ratio: ArrayLike = 1.0, gradient_cost: ArrayLike = 0.0) -> Problem:
    """sin x + sin(10x/3) + ln x − 0.84x + 3 on 60 designs in [3, 8]; σ² = 10 (experiment 3)."""
    return Problem.from_function(
        lambda x: jnp.sin(x) + jnp.sin(10 * x / 3) + jnp.log(x) - 0.84 * x + 3,
        np.linspace(3, 8, 60),
        value_sd=10**0.5,
        gradient_sd=_gradient_sd(10.0, variance_ratio),
        gradient_cost=gradient_cost,
    )


def asymmetric(variance_ratio: ArrayLike = 1.0, gradient_cost: ArrayLike = 0.0) -> Problem:
    """10x + 10/x on 60 designs in [0.5, 2.5], with σ² = 1 (experiment 4)."""
    return Problem.from_function(
        lambda x: 10 * x + 10 / x,
        np.linspace(0.5, 2.5, 60),
        gradient_sd=_gradient_sd(1.0, variance_ratio),
        gradient_cost=gradient_cost,
    )


def _gradient_sd(value_var: float, variance_ratio: Any) -> Any:
    ratio = checks.scalar("variance_ratio", checks.positive("variance_ratio", variance_ratio))
    return (value_var / ratio) ** 0.5
