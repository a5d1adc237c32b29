"""The numbers of a result, apart from how they are shown."""

import dataclasses
from typing import Self

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Findings:
    """The fields of `Result`, whose docstring explains them."""

    best_index: int
    best_design: float
    pcs: float
    confirmed: bool
    unchecked: str | None
    counts: np.ndarray
    spent: float
    stopped_by: str | None
    designs: np.ndarray
    means: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    sample_means: np.ndarray
    lack_of_fit: bool
    gradients_disagree: bool
    values_only: Self | None
    warnings: tuple[str, ...]
    policy: str
