"""The rules for a single best, on a dense covariance matrix, in NumPy and SciPy."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats


class Instance(NamedTuple):
    """The means are N(`mean`, `factor factorᵀ + diag(own_var)`), after `counts` runs."""

    mean: np.ndarray
    factor: np.ndarray
    own_var: np.ndarray
    noise_var: np.ndarray
    counts: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        return self.factor @ self.factor.T + np.diag(self.own_var)


def random_instance(seed: int, correlated: bool, size: int = 11) -> Instance:
    rng = np.random.default_rng(seed)
    counts = rng.integers(4, 30, size).astype(float)
    noise_var = rng.uniform(0.5, 3, size)
    factor = 0.3 * correlated * rng.normal(size=(size, 3))
    own_var = noise_var / counts * (0.1 if correlated else 1)
    return Instance(rng.uniform(0, 2, size), factor, own_var, noise_var, counts)


def conditioned(covariance, noise_var, runs):
    """The covariance after `runs` more at each design: Σ − Σ Hᵀ (H Σ Hᵀ + R)⁻¹ H Σ."""
    run = runs > 1e-12
    observed = np.eye(len(runs))[run]
    innovation = observed @ covariance @ observed.T + np.diag(noise_var[run] / runs[run])
    return covariance - covariance @ observed.T @ np.linalg.solve(innovation, observed @ covariance)


def gap_variances(covariance, best):
    """ζ = cᵀ Σ c, for the contrast c of each design with the best."""
    contrasts = np.eye(len(covariance)) - np.eye(len(covariance))[best]
    return np.diag(contrasts @ covariance @ contrasts.T)


def comparisons(instance: Instance, tolerance: float):
    """The best design, its rivals, and their gaps in standard deviations."""
    best = np.argmin(instance.mean)
    rivals = np.delete(np.arange(len(instance.mean)), best)
    gaps = instance.mean[rivals] - instance.mean[best] + tolerance
    return best, rivals, gaps / np.sqrt(gap_variances(instance.covariance, best)[rivals])


def top_two(instance: Instance, dof: float, tolerance: float):
    """A rival challenges in proportion to (P(it is better) σ / runs^0.75)⁴.

    It and the leader split that part in proportion to the variances of their sample means.
    """
    best, rivals, scores = comparisons(instance, tolerance)
    parts = (
        stats.t.sf(scores, dof) * (instance.noise_var**0.5 / instance.counts**0.75)[rivals]
    ) ** 4
    errors = instance.noise_var / instance.counts
    shares = np.zeros(len(errors))
    for rival, part in zip(rivals, parts / parts.sum(), strict=True):
        pair = [rival, best]
        shares[pair] += part * errors[pair] / errors[pair].sum()
    return shares


def greedy(instance: Instance, size: float, tolerance: float):
    """Each eighth of the batch goes where it takes the largest fraction off four rivals' ζ.

    The rivals are a systematic sample with weights exp(−0.75 z²). Its offset follows the golden
    sequence, and repeats after four parts. A design is credited with the runs already planned at
    itself alone. Designs within about 2% of the largest gain share the part.

    Each design is taken to have an offset too, whose prior variance is six times the sampled
    rivals' mean ζ, and which its runs so far have narrowed.
    """
    best, rivals, scores = comparisons(instance, tolerance)
    cumulative = np.cumsum(special.softmax(-0.75 * scores**2))

    plain = gap_variances(instance.covariance, best)

    def left(runs, sampled):
        offsets = 1 / (1 / (6 * plain[sampled].mean()) + instance.counts / instance.noise_var)
        covariance = conditioned(instance.covariance + np.diag(offsets), instance.noise_var, runs)
        return gap_variances(covariance, best)[sampled]

    planned = np.zeros(len(instance.mean))
    for part in range(8):
        offset = (0.5 + (4 * instance.counts.sum() + part % 4) * (5**0.5 - 1) / 2) % 1
        sampled = rivals[np.searchsorted(cumulative, (np.arange(4) + 0.01 + 0.98 * offset) / 4)]
        falls = [
            left(planned * only, sampled) - left((planned + size / 8) * only, sampled)
            for only in np.eye(len(planned))
        ]
        gains = np.sum(np.array(falls) / plain[sampled], axis=1)
        planned += size / 8 * special.softmax(gains / gains.max() / 0.02)
    return planned / size


def variance_left(instance: Instance, rival: int, runs):
    covariance = conditioned(instance.covariance, instance.noise_var, runs)
    return gap_variances(covariance, np.argmin(instance.mean))[rival]


def least_variance_left(instance: Instance, rival: int, size: float):
    """The lowest ζ that any shares of `size` runs leave. It is convex in the shares."""
    designs = len(instance.mean)
    return optimize.minimize(
        lambda shares: variance_left(instance, rival, size * shares),
        np.full(designs, 1 / designs),
        method="SLSQP",
        bounds=[(0, 1)] * designs,
        constraints={"type": "eq", "fun": lambda shares: shares.sum() - 1},
        tol=1e-12,
    ).fun
