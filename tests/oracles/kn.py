"""KN as Kim and Nelson (2001) state it, on a table of values that is drawn in advance."""

import numpy as np


def kn(
    values: np.ndarray, first: int, confidence: float, tolerance: float
) -> tuple[int, np.ndarray]:
    """The last survivor and each design's runs. `values` has a row for each design."""
    size = len(values)
    eta = ((2 * (1 - confidence) / (size - 1)) ** (-2 / (first - 1)) - 1) / 2
    variances = np.var(values[:, None, :first] - values[None, :, :first], axis=2, ddof=1)
    alive, counts = list(range(size)), np.zeros(size, int)
    for r in range(first, values.shape[1]):
        counts[alive], means = r, values[:, :r].mean(axis=1)
        w = np.maximum(
            tolerance / (2 * r) * (2 * eta * (first - 1) * variances / tolerance**2 - r), 0
        )
        alive = [i for i in alive if all(means[i] <= means[j] + w[i, j] for j in alive)]
        if len(alive) == 1:
            return alive[0], counts
    raise AssertionError("the table is too short")
