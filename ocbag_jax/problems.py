"""The problems of the paper's five experiments, and three with several variables."""

from ocbag_jax._src.problems.paper import asymmetric, random_quadratic, three_minima
from ocbag_jax._src.problems.queue import mm1_queue
from ocbag_jax._src.problems.surfaces import camel, hartmann3, random_bowl

__all__ = [
    "asymmetric",
    "camel",
    "hartmann3",
    "mm1_queue",
    "random_bowl",
    "random_quadratic",
    "three_minima",
]
