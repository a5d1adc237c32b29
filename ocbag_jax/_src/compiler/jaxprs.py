"""Reading and amending a traced program, with the programs that are nested in it."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ocbag_jax._src.compiler.joining import fence

Equation = Any  # importing its class would load Pallas
Jaxpr = Any  # open or closed: JAX 0.10 has a class for each, and later releases have one


def nested_in(jaxpr: Jaxpr) -> Iterator[Jaxpr]:
    """The program itself, and those of its loops, branches and calls at any depth."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for part in jax.tree.leaves(list(equation.params.values())):
            if hasattr(part, "eqns"):
                yield from nested_in(part)


def constants_in(jaxpr: Jaxpr) -> Iterator[Any]:
    """Every number that the program holds, wherever this version of JAX keeps it."""
    for part in nested_in(jaxpr):
        yield from getattr(part, "consts", ())
        operands = [atom for equation in part.eqns for atom in equation.invars]
        yield from (atom.val for atom in (*operands, *part.outvars) if hasattr(atom, "val"))
        settings = jax.tree.leaves([list(equation.params.values()) for equation in part.eqns])
        yield from (setting for setting in settings if isinstance(setting, np.ndarray | jax.Array))


def largest_product(jaxpr: Jaxpr) -> int:
    """The largest n for which the program multiplies two matrices of at least n by n."""
    sizes = [
        min(sorted((1, 1, *operand.aval.shape))[-2] for operand in equation.invars)
        for part in nested_in(jaxpr)
        for equation in part.eqns
        if equation.primitive.name == "dot_general"
    ]
    return max(sizes, default=0)


def with_fences(jaxpr: Jaxpr) -> Jaxpr:
    """The same program, with the barriers of `joining` around each of its concatenations."""
    from jax.extend import core  # it loads Pallas, which a Python simulator need not wait for

    if not isinstance(jaxpr, core.Jaxpr):
        return jaxpr.map_jaxpr(with_fences)
    equations = []
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("concatenate", "stack"):
            equations += _between_fences(equation)
        elif equation.primitive.name == "pallas_call":  # a kernel, which XLA does not fuse
            equations.append(equation)
        else:
            params = {name: _fenced_inside(part) for name, part in equation.params.items()}
            equations.append(equation.replace(params=params))
    return jaxpr.replace(eqns=equations)


def _fenced_inside(setting: Any) -> Any:
    if not any(hasattr(part, "eqns") for part in jax.tree.leaves(setting)):
        return setting
    return jax.tree.map(with_fences, setting)


def _between_fences(join: Equation) -> list[Equation]:
    from jax.extend import core

    new_variable = core.gensym()
    parts: list = [new_variable(part.aval) for part in join.invars]
    joined = [new_variable(result.aval) for result in join.outvars]
    inner = join.replace(invars=parts, outvars=joined)
    return [_fence(join.invars, parts), inner, _fence(joined, join.outvars)]


def _fence(inputs: list, outputs: list) -> Equation:
    (call,) = jax.make_jaxpr(fence)([variable.aval for variable in inputs]).eqns
    return call.replace(invars=inputs, outvars=outputs)
