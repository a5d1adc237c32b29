"""The barriers of `joining`, put into a program that was written without them."""

from typing import TYPE_CHECKING, Any

import jax

from ocbag_jax._src.compiler.joining import fenced

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn

_JOINS = "concatenate", "stack"
_NESTED = "jaxpr", "call_jaxpr", "cond_jaxpr", "body_jaxpr", "branches"


def with_fences(jaxpr: "Jaxpr") -> "Jaxpr":
    """The same program, with each of its concatenations fenced, in loops and calls too."""
    equations = []
    for equation in jaxpr.eqns:
        if equation.primitive.name in _JOINS:
            equations += _between_fences(equation)
        elif equation.primitive.name == "pallas_call":  # a kernel, which XLA does not fuse
            equations.append(equation)
        else:
            nested = {
                name: _inside(part) for name, part in equation.params.items() if name in _NESTED
            }
            equations.append(equation.replace(params=equation.params | nested))
    return jaxpr.replace(eqns=equations)


def _inside(part: Any) -> Any:
    from jax.extend import core  # it loads Pallas, which a Python simulator need not wait for

    if isinstance(part, tuple):
        return tuple(map(_inside, part))
    if isinstance(part, core.Jaxpr):
        return with_fences(part)
    if isinstance(part, core.ClosedJaxpr):
        return part.replace(jaxpr=with_fences(part.jaxpr))
    return part


def _between_fences(join: "JaxprEqn") -> list["JaxprEqn"]:
    from jax.extend import core

    new_variable = core.gensym()
    parts: list = [new_variable(part.aval) for part in join.invars]
    joined = [new_variable(result.aval) for result in join.outvars]
    return [
        _fence(join.invars, parts),
        join.replace(invars=parts, outvars=joined),
        _fence(joined, join.outvars),
    ]


def _fence(inputs: list, outputs: list) -> "JaxprEqn":
    (call,) = jax.make_jaxpr(fenced)([variable.aval for variable in inputs]).eqns
    return call.replace(invars=inputs, outvars=outputs)
