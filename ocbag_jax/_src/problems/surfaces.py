"""Test problems with several variables."""

import dataclasses
import itertools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import AnyArray
from ocbag_jax._src.base.pytree import pytree
from ocbag_jax._src.fits.linalg import dot
from ocbag_jax._src.problems.gaussian import GaussianSimulator
from ocbag_jax._src.problems.identity import Identity
from ocbag_jax._src.problems.problem import Problem, described


@pytree
class RandomBowl(GaussianSimulator):
    points: Float[AnyArray, "k d"]
    optimum: Float[AnyArray, " d"]  # a
    curvature: Float[ArrayLike, "d d"]  # H

    def instance(self, key: PRNGKeyArray) -> tuple[Self, Float[Array, " k"]]:
        dimension, (place, turn) = len(self.optimum), jax.random.split(key)
        axes: list[Array] = []
        for direction in jax.random.normal(turn, (dimension, dimension)):  # Gram-Schmidt
            for axis in axes:
                direction -= axis * jnp.sum(axis * direction)
            axes.append(direction / jnp.linalg.norm(direction))
        sizes = np.geomspace(0.5, 2, dimension).tolist() if dimension > 1 else [1.0]
        drawn = dataclasses.replace(
            self,
            optimum=jax.random.uniform(place, (dimension,), minval=-1, maxval=1),
            curvature=sum(
                size * jnp.outer(axis, axis) for size, axis in zip(sizes, axes, strict=True)
            ),
        )
        ranks = jnp.arange(len(self.points))
        means = drawn.truth(ranks)[0]
        # A fused multiply-add can leave a residue in the best mean less itself.
        return drawn, jnp.where(
            ranks == jnp.argmin(means), 0, jnp.maximum(means - jnp.min(means), 0)
        )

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
    ratio = checks.scalar("variance_ratio", checks.positive("variance_ratio", variance_ratio))
    simulator = RandomBowl(
        value_sd=np.ones(()),
        gradient_sd=ratio**-0.5,
        correlation=None,
        partials=(True,) * dimension if dimension > 1 else None,
        points=points,
        optimum=np.zeros(dimension),
        curvature=np.eye(dimension),
    )
    heights = np.sum(points**2, axis=1)
    return dataclasses.replace(
        problem, simulator=simulator, regrets=heights - heights.min(), has_gradients=True
    )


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


def _lattice(*axes: np.ndarray) -> np.ndarray:
    return np.array(list(itertools.product(*axes)))
