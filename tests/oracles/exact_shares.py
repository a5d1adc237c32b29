"""Random instances of Theorem 1, and SciPy's answer to them: for the tests and the benchmark."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ocbag_jax.allocation import Comparison


class Instances(NamedTuple):
    supports: np.ndarray
    comparison: Comparison
    budget: np.ndarray


def random_instances(size: int, seed: int) -> Instances:
    """Quadratics on 11 designs, with K in [0.01, 100] and T in [10, 1e6].

    The best design lies inside or at an end. A tenth each have tied rivals, a gap of 0, and a
    support at the midpoint, which sends the other's share to 0.
    """
    rng, x = np.random.default_rng(seed), np.linspace(-1, 1, 11)
    kind, optimum = rng.integers(10, size=size), rng.uniform(-1.2, 1.2, size)
    rank = np.abs(x - optimum[:, None]).argmin(1)
    optimum = np.where(kind == 0, x[rank], optimum)
    pairs = np.array([[1, 10], *([b - 1, b + 1] for b in range(1, 10)), [0, 9]])
    best, rivals = x[rank], x[pairs[rank]]
    gaps = (rivals - optimum[:, None]) ** 2 - ((best - optimum) ** 2)[:, None]
    closest = np.argmin(gaps / np.abs(rivals - best[:, None]), axis=1)
    gaps[kind == 1, closest[kind == 1]] = 0
    supports = x[np.sort(rng.random((size, 11)).argsort(1)[:, :2])]
    supports[kind == 2, 0] = ((best + rivals[np.arange(size), closest]) / 2)[kind == 2]
    ratio, budget = 10 ** rng.uniform(-2, 2, size), 10 ** rng.uniform(1, 6, size)
    return Instances(supports, Comparison(best, rivals, gaps, np.ones(size), 1 / ratio), budget)


def terms(instances: Instances) -> np.ndarray:
    """By instance and rival: the gap, then the terms of (14) as it is written."""
    (left, right), c = instances.supports.T[..., None], instances.comparison
    ratio, unit = (c.value_var / c.gradient_var)[:, None], (c.value_var / instances.budget)[:, None]
    length, both = (right - left) ** 2, c.rivals + c.best[:, None]
    unit = unit * (c.rivals - c.best[:, None]) ** 2 / (length + 4 * ratio)
    parts = (
        (2 * right - both) ** 2 / length,
        (2 * left - both) ** 2 / length,
        (left + right - both) ** 2 / ratio,
    )
    return np.stack([c.gaps, *(unit * part for part in parts)], axis=1)


def log_error(share: float, rows: np.ndarray) -> float:
    gaps, first, second, rest = rows
    tails = special.log_ndtr(-gaps / np.sqrt(first / share + second / (1 - share) + rest))
    return np.logaddexp(tails[0], tails[1])


def scipy_share(rows: np.ndarray, tolerance: float = 1e-5) -> float:
    options = {"xatol": tolerance}
    return optimize.minimize_scalar(
        log_error, bounds=(0, 1), args=(rows,), method="bounded", options=options
    ).x
