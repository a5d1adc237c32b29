"""The matrix products in a traced program, which show its weight before it is compiled."""

from typing import Any

import jax


def largest_product(jaxpr: Any) -> int:
    """The largest n for which the program multiplies two matrices of at least n by n."""
    largest = 0
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            sides = (_shorter_side(operand.aval.shape) for operand in equation.invars)
            largest = max(largest, min(sides))
        for part in jax.tree.leaves(equation.params):
            if hasattr(part, "eqns"):
                largest = max(largest, largest_product(part))
    return largest


def _shorter_side(shape: tuple[int, ...]) -> int:
    return sorted((1, 1, *shape))[-2]
