"""A user's JAX function, traced once and known by the program that it gave.

A problem runs this program and never the Python function again. Two programs are equal only if
they lower to the same text and hold the same constants, so an edited function can never meet a
program compiled for the old one.
"""

import hashlib
import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ocbag_jax._src.base import checks
from ocbag_jax._src.compiler.jaxprs import constants_in, with_fences

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr

# Part of the key of JAX's own caches, so that an inner `jit` or loop body is traced afresh too.
_TRACE_NUMBER = jax.make_user_context(0)
_trace_numbers = itertools.count(1)


class Program:
    """The static part of a traced function. Its numbers are passed in, so that they may vary."""

    def __init__(self, jaxpr: "Jaxpr", outputs: jax.tree_util.PyTreeDef) -> None:
        self._jaxpr, self._outputs = jaxpr, outputs
        inputs = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in jaxpr.invars]  # type: ignore[attr-defined]
        text = jax.jit(self._flat, keep_unused=True).lower(*inputs).as_text()
        digest = hashlib.sha256(f"{outputs} {text}".encode())
        # The text leaves out a large constant, on some versions of JAX.
        for constant in constants_in(jaxpr):
            digest.update(np.asarray(_kept(constant)).tobytes())
        self.fingerprint = digest.hexdigest()
        self.calls_lapack = "lapack_" in text
        # The text does not say which Python function a callback calls.
        self._key = self.fingerprint, id(self) if "callback" in text else None

    def __call__(self, numbers: Sequence[Array], *inputs: Array) -> PyTree:
        dtypes = (variable.aval.dtype for variable in self._jaxpr.invars)  # type: ignore[attr-defined]
        cast = map(_as_input, numbers, dtypes)
        return jax.tree.unflatten(self._outputs, self._flat(*cast, *inputs))

    def _flat(self, *inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(self._jaxpr, (), *inputs)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key


def trace(function: Callable[..., PyTree], *inputs: object) -> tuple[Program, tuple[Array, ...]]:
    """The program of `function`, and the numbers to call it with.

    Those are the arrays that it closes over and the floats at its top level. So closures that
    differ only in such numbers share one compiled program.
    """
    from jax.extend import core  # it loads Pallas, which a Python simulator need not wait for

    with _TRACE_NUMBER(next(_trace_numbers)):
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    numbers = list(jaxpr.consts)
    variables = list(jaxpr.constvars)
    new_variable = core.gensym()

    def hoisted(atom: core.Var | core.Literal) -> core.Var | core.Literal:
        if not isinstance(atom, core.Literal) or not jnp.issubdtype(atom.aval.dtype, jnp.floating):  # type: ignore[attr-defined]
            return atom
        variables.append(new_variable(atom.aval))
        numbers.append(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return variables[-1]

    equations = [eqn.replace(invars=list(map(hoisted, eqn.invars))) for eqn in jaxpr.eqns]
    opened = core.Jaxpr(
        (),
        [*variables, *jaxpr.invars],
        jaxpr.outvars,
        equations,
        jaxpr.effects,
        jaxpr.debug_info.with_unknown_names(),
    )
    program = Program(with_fences(opened), jax.tree.structure(shapes))
    return program, tuple(map(_kept, numbers))


def same_numbers(first: Sequence[Array], second: Sequence[Array]) -> bool:
    known = (pair for pair in zip(first, second, strict=True) if not checks.is_traced(pair))
    return all(np.asarray(a).tobytes() == np.asarray(b).tobytes() for a, b in known)


def _kept(number: Array) -> Array:
    """A copy, since the user may change an array in place. A key is kept as its bits."""
    if jax.dtypes.issubdtype(getattr(number, "dtype", float), jax.dtypes.prng_key):
        number = jax.random.key_data(number)
    return number if checks.is_traced(number) else cast(Array, np.array(number))


def _as_input(number: Array, dtype: np.dtype) -> Array:
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        impl = jax.random.key_impl(jnp.zeros((), dtype))
        return jax.random.wrap_key_data(jnp.asarray(number), impl=impl)
    return jnp.asarray(number, dtype)
