"""The problems of the paper's five experiments, three in several variables, and three of names."""

from ocbag_jax._src.problems.builtin import (
    asymmetric,
    camel,
    hartmann3,
    mm1_queue,
    monotone,
    random_bowl,
    random_means,
    random_quadratic,
    slippage,
    three_minima,
)

__all__ = [
    "asymmetric",
    "camel",
    "hartmann3",
    "mm1_queue",
    "monotone",
    "random_bowl",
    "random_means",
    "random_quadratic",
    "slippage",
    "three_minima",
]
