"""Variables whose values are spaced by ratios, such as 0.001, 0.01, 0.1 and 1."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

_LEAST_RATIO = 8  # of the largest value to the smallest; below it, the two scales hardly differ


class LogScale(NamedTuple):
    """The designs again, with the logarithm of each variable that is spaced by ratios."""

    positions: Float[Array, "k d"]  # scaled to [-1, 1]
    stretch: Float[Array, "k d"]  # the derivative of the plain position in this one


def log_scale(numeric: np.ndarray, dtype: np.dtype) -> LogScale | None:
    """For designs of shape (k, d), or None if no variable is spaced by ratios."""
    logs = [_logarithm(column) for column in numeric.T]
    if all(found is None for found in logs):
        return None
    positions, stretch = [], []
    for column, found in zip(numeric.T, logs, strict=True):
        values, derivative = found or (column, np.ones_like(column))
        positions.append(2 * (values - values.min()) / np.ptp(values) - 1)
        stretch.append(derivative * np.ptp(values) / np.ptp(column))
    return LogScale(*(np.column_stack(columns).astype(dtype) for columns in (positions, stretch)))  # type: ignore[arg-type]


def _logarithm(column: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The logarithms and the values' derivative in them, if they are far more evenly spaced."""
    levels = np.unique(column).astype(np.float64)
    positive = levels[levels > 0]
    if levels[0] < 0 or len(positive) < 3 or positive[-1] < _LEAST_RATIO * positive[0]:
        return None
    steps, log_steps = np.diff(positive), np.diff(np.log(positive))
    if 1.5 * log_steps.std() / log_steps.mean() > steps.std() / steps.mean():
        return None
    # A value of 0, as in "no decay", stands one step below the smallest other.
    values = np.maximum(column, positive[0] * np.exp(-log_steps.mean()))
    return np.log(values), values
