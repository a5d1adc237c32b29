"""The problems of the paper's five experiments, and three with several variables."""

from ocbag_jax._src.problems.builtin import (
    asymmetric,
    camel,
    hartmann3,
    mm1_queue,
    random_bowl,
    random_quadratic,
    three_minima,
)

__all__ = [
    "asymmetric",
    "camel",
    "hartmann3",
    "mm1_queue",
    "random_bowl",
    "random_quadratic",
    "three_minima",
]
