"""The built-in problems: the paper's five, some in several variables, and some of names."""

import dataclasses
import itertools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import AnyArray, pytree
from ocbag_jax._src.designs.geometry import Grid
from ocbag_jax._src.designs.listing import one_variable
from ocbag_jax._src.fits.linalg import dot
from ocbag_jax._src.problems.identity import Identity
from ocbag_jax._src.problems.problem import Problem, described
from ocbag_jax._src.problems.simulator import drawn_regrets, regrets_of
from ocbag_jax._src.problems.test_function import GaussianSimulator
from ocbag_jax._src.samples import variates

ARRIVAL_RATE = 0.5
SERVICE_COST = 4.0


@pytree
class RandomQuadratic(GaussianSimulator):
    grid: Grid
    optimum: Float[ArrayLike, ""]  # a

    def instance(self, key: PRNGKeyArray) -> tuple[Self, Float[Array, " k"]]:
        optimum = jax.random.uniform(key, minval=-1, maxval=1)
        means = (self.grid.positions - optimum) ** 2
        return dataclasses.replace(self, optimum=optimum), drawn_regrets(means)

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
    size = checks.whole_number("num_designs", num_designs, 1, checks.MAX_DESIGNS)
    designs = np.linspace(-1, 1, size)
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
    return (value_var / checks.positive_scalar("variance_ratio", variance_ratio)) ** 0.5


@dataclasses.dataclass(frozen=True)
class Queue:
    """The mean time in system, by Lindley's recursion from empty, plus the cost of service."""

    customers: int

    def __call__(self, service_rate: Float[Array, ""], key: PRNGKeyArray) -> Float[Array, ""]:
        stream = variates.Stream.of(key)
        mean_service = 1 / service_rate

        def serve(customer: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            time_in_system, total = carry
            gap, work = (-jnp.log(variates.uniform(bits)) for bits in stream.bits(customer))
            wait = time_in_system - gap / ARRIVAL_RATE
            time_in_system = jnp.where(wait > 0, wait, 0) + work * mean_service
            return time_in_system, total + time_in_system

        zero = jnp.zeros_like(service_rate)
        _, total = jax.lax.fori_loop(0, self.customers, serve, (zero, zero))
        return total / self.customers + SERVICE_COST * service_rate


def mm1_queue(customers: int = 5000) -> Problem:
    """Choose among 11 service rates x in [0.55, 1.1], with arrivals at rate 0.5 (experiment 5).

    A replication is the mean time in system of `customers`, plus 4x. Its gradient is pathwise
    (IPA), by autodiff. Selections are scored against the steady state, 1/(x − 0.5) + 4x, which
    a queue of only a few hundred customers does not reach.
    """
    rates = np.linspace(0.55, 1.1, 11)
    queue = Queue(checks.whole_number("customers", customers, 1, 1_000_000))
    steady_state = 1 / (rates - ARRIVAL_RATE) + SERVICE_COST * rates
    return Problem.from_simulator(queue, rates, true_means=steady_state)


@pytree
class RandomBowl(GaussianSimulator):
    points: Float[AnyArray, "k d"]
    optimum: Float[AnyArray, " d"]  # a
    curvature: Float[ArrayLike, "d d"]  # H

    def instance(self, key: PRNGKeyArray) -> tuple[Self, Float[Array, " k"]]:
        dimension = len(self.optimum)
        place, turn = jax.random.split(key)
        axes: list[Array] = []
        for direction in jax.random.normal(turn, (dimension, dimension)):  # Gram-Schmidt
            for axis in axes:
                direction -= axis * jnp.sum(axis * direction)
            axes.append(direction / jnp.linalg.norm(direction))
        sizes = np.geomspace(0.5, 2, dimension).tolist() if dimension > 1 else [1.0]
        optimum = jax.random.uniform(place, (dimension,), minval=-1, maxval=1)
        terms = (size * jnp.outer(axis, axis) for size, axis in zip(sizes, axes, strict=True))
        drawn = dataclasses.replace(self, optimum=optimum, curvature=sum(terms))
        means, _ = drawn.truth(jnp.arange(len(self.points)))
        return drawn, drawn_regrets(means)

    def truth(self, index: Int[Array, "*n"]) -> tuple[Array, Array]:
        points = jnp.asarray(self.points, float)[index]
        offset = points - jnp.broadcast_to(jnp.asarray(self.optimum, float), points.shape)
        half_slope = dot(offset, jnp.asarray(self.curvature, float))
        slope = 2 * half_slope if self.partials else 2 * half_slope[..., 0]
        return jnp.sum(offset * half_slope, axis=-1), slope

    def identity(self) -> Identity:
        return Identity(f"random bowl, {self.noise_name()}")


def random_bowl(
    dimension: int = 2,
    levels: int = 11,
    variance_ratio: ArrayLike = 1.0,
    gradient_cost: ArrayLike = 0.0,
) -> Problem:
    """(x − a)ᵀ H (x − a) on a grid in [−1, 1]ᵈ, with σ² = 1.

    Each selection draws a ~ U(−1, 1)ᵈ, and H with random axes and eigenvalues from 0.5 to 2.
    `levels` is the number of values of each variable, `variance_ratio` is K = σ²/σg² for each
    partial derivative, and `gradient_cost` is κ.
    """
    dimension = checks.whole_number("dimension", dimension, 1, checks.MAX_VARIABLES)
    levels = checks.whole_number("levels", levels, 2, checks.MAX_DESIGNS)
    checks.whole_number("the number of designs", levels**dimension, 1, checks.MAX_DESIGNS)
    points = _lattice(*[np.linspace(-1, 1, levels)] * dimension)
    problem, _ = described(points, False, gradient_cost)
    simulator = RandomBowl(
        value_sd=np.ones(()),
        gradient_sd=_gradient_sd(1.0, variance_ratio),
        correlation=None,
        partials=(True,) * dimension if dimension > 1 else None,
        points=points,
        optimum=np.zeros(dimension),
        curvature=np.eye(dimension),
    )
    heights = np.sum(points**2, axis=1)
    regrets = heights - heights.min()
    return dataclasses.replace(problem, simulator=simulator, regrets=regrets, has_gradients=True)


def camel(gradient_cost: ArrayLike = 0.0) -> Problem:
    """The six-hump camel function, tilted to have one best of 21 × 11 designs; σ = 1, σg = 2."""

    def mean(point: Array) -> Array:
        x, y = point
        humps = (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + 4 * (y**2 - 1) * y**2
        return humps + 0.3 * x + 0.2 * y

    designs = _lattice(np.linspace(-2, 2, 21), np.linspace(-1, 1, 11))
    return Problem.from_function(mean, designs, 1.0, 2.0, gradient_cost=gradient_cost)


def hartmann3(gradient_cost: ArrayLike = 0.0) -> Problem:
    """Hartmann's function on 8³ designs in [0, 1]³; σ = 0.5, σg = 2. Its best two nearly tie."""
    sharpness = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    centres = [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]

    def mean(point: Array) -> Array:
        distances = jnp.sum(sharpness * (point[None] - 1e-4 * np.array(centres)) ** 2, axis=1)
        return -jnp.sum(np.array([1, 1.2, 3, 3.2]) * jnp.exp(-distances))

    designs = _lattice(*[np.linspace(0, 1, 8)] * 3)
    return Problem.from_function(mean, designs, 0.5, 2.0, gradient_cost=gradient_cost)


def slippage(num_designs: int = 10, gap: ArrayLike = 0.3, sd: ArrayLike = 1.0) -> Problem:
    """Names of which the first leads by `gap`, and the others tie. `sd` may be one for each."""
    names = _names(num_designs)
    lead = checks.positive_scalar("gap", gap)
    return Problem.from_function(lambda name: lead * (name != names[0]), names, sd)


def monotone(num_designs: int = 10, gap: ArrayLike = 1.0, sd: ArrayLike = 6.0) -> Problem:
    """Names whose means are 1, 2, … times `gap`. `sd` may be one for each."""
    step = checks.positive_scalar("gap", gap)
    means = {name: step * number for number, name in enumerate(_names(num_designs), 1)}
    return Problem.from_function(means.__getitem__, list(means), sd)


def random_means(num_designs: int = 10, spread: ArrayLike = 0.5, sd: ArrayLike = 1.0) -> Problem:
    """Names whose means are N(0, `spread`²), anew for each selection. `sd` may be one for each."""
    names = _names(num_designs)
    sizes = checks.positive_scalar("spread", spread) * jnp.ones(len(names))
    return Problem.from_prior(lambda key: sizes * jax.random.normal(key, sizes.shape), names, sd)


def _names(count: int) -> list[str]:
    size = checks.whole_number("num_designs", count, 1, checks.MAX_DESIGNS)
    return [f"design {number}" for number in range(1, size + 1)]


def _lattice(*axes: np.ndarray) -> np.ndarray:
    return np.array(list(itertools.product(*axes)))
