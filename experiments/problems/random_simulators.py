"""Random simulators that mix a shape of the mean, a law of the noise and a fault of the gradient.

Each is a table over its designs, so that a whole batch of them runs under `vmap`. Its means span
a range of 1, and no event in it is rarer than 5%.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

SHAPES = ("smooth", "kinked", "jumps", "odd designs")
NOISES = ("Gaussian", "rare loss", "0/1 outcome", "count", "heavy tail")
FAULTS = ("sound", "scaled", "offset", "missed jumps")
SIZES = (7, 11, 21, 41)
TOLERANCE = 0.02  # of the range of the means


class RandomSimulator(NamedTuple):
    """`shape`, `noise` and `fault` index the lists above. The arrays have a row for each design."""

    shape: int
    noise: int
    fault: int
    mean: np.ndarray
    sd: np.ndarray
    slope: np.ndarray  # the mean of the gradient estimate, right or wrong
    slope_sd: np.ndarray
    chance: np.ndarray  # of the rare loss
    loss: float
    correlation: float

    def replicate(self, index: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        normal_key, uniform_key, slope_key = jax.random.split(key, 3)
        z, u = jax.random.normal(normal_key, (4,)), jax.random.uniform(uniform_key, (1,))
        mean, sd, chance = self.mean[index], self.sd[index], self.chance[index]
        success = 0.05 + 0.5 * mean
        rate = 0.5 + 3 * mean
        steps = jnp.arange(1, 20)
        poisson = jnp.exp(-rate) * jnp.cumsum(jnp.cumprod(jnp.append(1, rate / steps)))
        student = z[0] / jnp.sqrt(jnp.sum(z[1:4] ** 2))  # 3 degrees of freedom, and variance 1
        lognormal = (jnp.exp(z[0]) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))
        values = [
            mean + sd * z[0],
            mean + sd / 4 * z[0] + self.loss * ((u[0] < chance) - chance),
            ((u[0] < success) - 0.05) / 0.5,
            (jnp.sum(u[0] > poisson) - 0.5) / 3,
            mean + sd * jnp.where(self.correlation > 0, student, lognormal),
        ]
        own = jax.random.normal(slope_key, self.slope.shape[1:])
        shared = self.correlation * z[0] + jnp.sqrt(1 - self.correlation**2) * own
        slope = self.slope[index] + self.slope_sd[index] * shared
        return jnp.stack(values)[self.noise], slope


def draw_noise(rng: np.random.Generator, along: np.ndarray, slope: np.ndarray) -> dict:
    """The fields of the noise. `along` places each design between 0 and 1."""
    sd = _log_uniform(rng, 0.03, 0.5) * np.exp(rng.normal() * (along - 0.5))
    relative = _log_uniform(rng, 1, 10) * np.ones_like(slope)
    return {
        "sd": sd,
        "slope_sd": (sd * relative.T).T,
        "chance": 0.05 * 4 ** (along if rng.random() < 0.5 else 1 - along),
        "loss": _log_uniform(rng, 1, 10),
        "correlation": rng.uniform(-0.8, 0.8),
    }


def with_fault(rng: np.random.Generator, fault: str, slope: np.ndarray) -> np.ndarray:
    if fault == "scaled":
        return slope * rng.choice([-1, 0.3, 3])
    if fault == "offset":
        size = np.sqrt(np.mean(slope**2, axis=0))
        return slope + size * rng.choice([-1, 1], size.shape) * rng.uniform(0.2, 1, size.shape)
    return slope


def with_odd_designs(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    """One design becomes the best, or the best is spoilt, or every fourth is different."""
    mean, size, kind = mean.copy(), np.ptp(mean) * rng.uniform(0.1, 0.5), rng.integers(3)
    if kind == 0:
        mean[rng.integers(len(mean))] = mean.min() - size
    elif kind == 1:
        mean[mean.argmin()] += size
    else:
        mean[rng.integers(4) :: 4] += size * rng.choice([-1, 1])
    return mean


def draw(seed: int, size: int) -> RandomSimulator:
    """A simulator on `size` designs from 0 to 1."""
    rng, x = np.random.default_rng([seed, size]), np.linspace(0, 1, size)
    shape, noise, fault = (int(rng.integers(len(kinds))) for kinds in (SHAPES, NOISES, FAULTS))
    curve = _kink(rng) if SHAPES[shape] == "kinked" else _smooth(rng)
    mean, slope = curve(x), (curve(x + 1e-6) - curve(x - 1e-6)) / 2e-6
    extent = np.ptp(mean)
    if SHAPES[shape] == "jumps":
        mean = mean + extent * rng.choice([-1, 1]) * rng.uniform(0.2, 1) * (
            x > rng.uniform(0.1, 0.9)
        )
    if SHAPES[shape] == "odd designs":
        mean = with_odd_designs(rng, mean)
    if FAULTS[fault] == "missed jumps":  # a smooth cost from events that no path's slope shows
        mean = mean + extent * rng.uniform(0.3, 1.5) * np.exp(
            -rng.uniform(1, 5) * (x if rng.random() < 0.5 else 1 - x)
        )
    slope = with_fault(rng, FAULTS[fault], slope) / np.ptp(mean)
    mean = (mean - mean.min()) / np.ptp(mean)
    return RandomSimulator(shape, noise, fault, mean, slope=slope, **draw_noise(rng, x, slope))


def draw_plain(seed: int, size: int) -> RandomSimulator:
    """A quadratic or a smooth mean, Gaussian noise and sound gradients."""
    rng, x = np.random.default_rng([seed, size, 2]), np.linspace(0, 1, size)
    centre = rng.random()
    curve = _smooth(rng) if rng.random() < 0.5 else lambda x: (x - centre) ** 2
    mean, slope = curve(x), (curve(x + 1e-6) - curve(x - 1e-6)) / 2e-6
    slope, mean = slope / np.ptp(mean), (mean - mean.min()) / np.ptp(mean)
    return RandomSimulator(0, 0, 0, mean, slope=slope, **draw_noise(rng, x, slope))


def _smooth(rng: np.random.Generator):
    centre, bend = rng.uniform(-0.1, 1.1), rng.normal() * 3
    wave, frequency, phase = rng.choice([0, 0.03, 0.1]), rng.uniform(5, 15), rng.uniform(0, 7)
    return lambda x: (
        (np.expm1(bend * (x - centre)) - bend * (x - centre)) * 2 / bend**2
        + wave * np.sin(frequency * x + phase)
    )


def _kink(rng: np.random.Generator):
    centre, ratio = rng.uniform(0.1, 0.9), _log_uniform(rng, 0.1, 10)
    return lambda x: np.maximum(centre - x, ratio * (x - centre))


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
