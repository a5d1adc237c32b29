"""The random simulators of `random_simulators`, in 2 to 8 variables whose units differ by 1e6."""

import itertools

import numpy as np

from experiments.problems import random_simulators as scalar

SHAPES = ("bowl", "ridge", "irrelevant variables", "corner", "odd designs")
DIMENSIONS = (2, 3, 5, 8)


def positions(dimension: int) -> np.ndarray:
    """Designs in the unit cube: a grid in 2 or 3 variables, and else 64 that fill no grid."""
    if dimension <= 3:
        axis = np.linspace(0, 1, 7 if dimension == 2 else 4)
        return np.array(list(itertools.product(axis, repeat=dimension)))
    scattered = np.random.default_rng(dimension).random((62, dimension))
    return np.vstack([np.zeros(dimension), np.ones(dimension), scattered])


def units(dimension: int) -> np.ndarray:
    return np.logspace(-3, 3, dimension)


def draw(seed: int, dimension: int) -> scalar.RandomSimulator:
    """Its slopes are with respect to the `positions`."""
    rng, x = np.random.default_rng([seed, dimension, 1]), positions(dimension)
    shape, noise, fault = (
        int(rng.integers(len(kinds))) for kinds in (SHAPES, scalar.NOISES, scalar.FAULTS)
    )
    surface = _surface(rng, SHAPES[shape], dimension)
    mean, slope = surface(x), _slopes(surface, x)
    if SHAPES[shape] == "odd designs":
        mean = scalar.with_odd_designs(rng, mean)
    along = x[:, rng.integers(dimension)]
    if scalar.FAULTS[fault] == "missed jumps":
        mean = mean + np.ptp(mean) * rng.uniform(0.3, 1.5) * np.exp(-rng.uniform(1, 5) * along)
    slope = scalar.with_fault(rng, scalar.FAULTS[fault], slope) / np.ptp(mean)
    mean = (mean - mean.min()) / np.ptp(mean)
    fields = scalar.draw_noise(rng, along, slope)
    return scalar.RandomSimulator(shape, noise, fault, mean, slope=slope, **fields)


def draw_plain(seed: int, dimension: int) -> scalar.RandomSimulator:
    """A bowl, half the time a quadratic one, with Gaussian noise and sound gradients."""
    rng, x = np.random.default_rng([seed, dimension, 2]), positions(dimension)
    centre, quadratic = rng.random(dimension), rng.random() < 0.5
    bowl = _surface(rng, "bowl", dimension)

    def surface(x: np.ndarray) -> np.ndarray:
        return np.sum((x - centre) ** 2, axis=1) if quadratic else bowl(x)

    mean, slope = surface(x), _slopes(surface, x)
    slope, mean = slope / np.ptp(mean), (mean - mean.min()) / np.ptp(mean)
    return scalar.RandomSimulator(
        0, 0, 0, mean, slope=slope, **scalar.draw_noise(rng, x[:, 0], slope)
    )


def _slopes(surface, x: np.ndarray) -> np.ndarray:
    steps = 1e-6 * np.eye(x.shape[1])
    return np.stack([(surface(x + step) - surface(x - step)) / 2e-6 for step in steps], axis=1)


def _surface(rng: np.random.Generator, shape: str, dimension: int):
    centre = rng.random(dimension)
    axes = np.linalg.qr(rng.normal(size=(dimension, dimension)))[0]
    weights, bend = np.exp(rng.normal(size=dimension) / 2), rng.uniform(0.5, 2)
    if shape == "ridge":
        weights[0] *= 30
    if shape == "irrelevant variables":
        axes, weights = np.eye(dimension), weights * (rng.permutation(dimension) < dimension // 2)
    if shape == "corner":
        centre = rng.choice([-0.3, 1.3], dimension if dimension <= 3 else 1) * np.ones(dimension)

    def surface(x: np.ndarray) -> np.ndarray:
        turned = bend * (x - centre) @ axes
        return (np.expm1(turned) - turned) @ weights

    return surface
