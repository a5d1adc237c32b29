"""The allocation over all designs in several variables, in dense NumPy and SciPy."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ocbag_jax.allocation import Comparison


class Instance(NamedTuple):
    designs: np.ndarray
    comparison: Comparison
    budget: float
    counts: np.ndarray


def random_instance(seed: int, dimension: int = 2, size: int = 40) -> Instance:
    rng = np.random.default_rng(seed)
    x, root = rng.uniform(-1, 1, (size, dimension)), rng.normal(size=(dimension, dimension))
    means = np.sum(((x - rng.uniform(-1, 1, dimension)) @ (np.eye(dimension) + 0.3 * root)) ** 2, 1)
    best, *rivals = np.argsort(means)
    variances = 10 ** rng.uniform(-0.5, 0.5), 10 ** rng.uniform(-1, 1.5, dimension)
    comparison = Comparison(x[best], x[rivals], means[rivals] - means[best], *variances)
    counts = rng.integers(4, size=size) * (rng.random() < 0.5) * 1.0
    return Instance(x, comparison, 10 ** rng.uniform(1.5, 3), counts)


def rows(x: np.ndarray) -> np.ndarray:
    """For each design, the quadratic's terms and their partial derivatives."""
    dimension = x.shape[1]
    powers = np.array([p for p in itertools.product(range(3), repeat=dimension) if sum(p) <= 2])
    values = np.prod(x[:, None] ** powers, axis=2)
    slopes = [
        powers[:, n] * np.prod(x[:, None] ** (powers - axis).clip(0), axis=2)
        for n, axis in enumerate(np.eye(dimension, dtype=int))
    ]
    return np.stack([values, *slopes], axis=1)


def objective(instance: Instance):
    """From shares to log(1 − APCS) and its gradient."""
    x, comparison, budget, counts = instance
    noise = np.append(comparison.value_var, comparison.gradient_var * np.ones(x.shape[1]))
    each = np.einsum("icp,icq,c->ipq", rows(x), rows(x), 1 / noise)
    contrasts = rows(comparison.rivals)[:, 0] - rows(comparison.best[None])[:, 0]

    def value_and_gradient(shares):
        solved = np.linalg.solve(
            np.tensordot(counts + budget * np.maximum(shares, 1e-14), each, 1), contrasts.T
        )
        variances = np.sum(contrasts.T * solved, axis=0)
        z = comparison.gaps / np.sqrt(variances)
        value = special.logsumexp(special.log_ndtr(-z))
        pull = np.exp(-z * z / 2 - value) / np.sqrt(2 * np.pi) * z / (2 * variances)
        return value, -budget * np.tensordot(each, (solved * pull) @ solved.T, 2)

    return value_and_gradient


def scipy_minimum(instance: Instance, tolerance: float = 1e-10) -> float:
    size, function = len(instance.designs), objective(instance)
    total = {"type": "eq", "fun": lambda shares: shares.sum() - 1, "jac": np.ones_like}
    found = optimize.minimize(
        function,
        np.full(size, 1 / size),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * size,
        constraints=total,
        options={"ftol": tolerance, "maxiter": 1000},
    )
    return function(found.x / found.x.sum())[0]
