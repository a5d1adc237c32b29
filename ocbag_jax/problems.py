"""The problems of the paper's five experiments."""

from ocbag_jax._src.problems.paper import asymmetric, random_quadratic, three_minima
from ocbag_jax._src.problems.queue import mm1_queue

__all__ = ["asymmetric", "mm1_queue", "random_quadratic", "three_minima"]
