"""The numbers of a result, apart from how they are shown."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from ocbag_jax._src.designs.listing import Designs
from ocbag_jax._src.designs.table import Design


class Estimated(NamedTuple):
    """One objective's estimated means, and their 95% intervals."""

    means: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Findings:
    """The fields of `Result`, whose docstring explains them."""

    best_index: int
    best_design: Design
    pcs: float
    selected: np.ndarray
    probability_selected: np.ndarray
    goal: str
    objectives: dict[str, Estimated] | None
    probability_best: np.ndarray
    expected_loss: float
    confirmed: bool
    unchecked: str | None
    guaranteed: bool | None
    counts: np.ndarray
    failures: np.ndarray
    spent: float
    stopped_by: str | None
    why_not_stopped: str | None
    designs: Designs
    means: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    gap_lower: np.ndarray
    gap_upper: np.ndarray
    sample_means: np.ndarray
    feasible: np.ndarray | None
    outputs: dict[str, float]
    lack_of_fit: bool
    gradients_disagree: bool
    values_only: Self | None
    warnings: tuple[str, ...]
    policy: str
