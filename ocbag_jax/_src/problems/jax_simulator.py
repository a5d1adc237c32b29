"""A simulator written in JAX, with its pathwise gradient by autodiff."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.errors import SelectionWarning, SimulationError
from ocbag_jax._src.base.pytree import pytree, static
from ocbag_jax._src.problems.identity import Identity, digest, identify
from ocbag_jax._src.problems.outputs import split_output
from ocbag_jax._src.problems.regrets import smallest_gap
from ocbag_jax._src.problems.simulator import Simulator, check_function
from ocbag_jax._src.samples.plan import Plan
from ocbag_jax._src.samples.summary import Summary
from ocbag_jax._src.samples.variates import Stream

_VECTOR_WIDTH = 32  # replications simulated side by side in a single selection


class _Pinned:
    """A simulator as a static field: equal to another only if it also traced alike.

    JAX would otherwise reuse the program of a model whose attributes or globals have changed.
    """

    def __init__(self, function: Callable[..., Any], fingerprint: str) -> None:
        self.__wrapped__, self.fingerprint = function, fingerprint

    def __call__(self, *arguments: Any) -> Any:
        return self.__wrapped__(*arguments)

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Pinned) or self.fingerprint != other.fingerprint:
            return False
        ours, theirs = self.__wrapped__, other.__wrapped__
        return ours is theirs or (type(ours).__hash__ is not None and (ours == theirs) is True)


@pytree
class JaxSimulator(Simulator):
    designs: Float[ArrayLike, " k"]
    simulate: Callable[[Array, PRNGKeyArray], Any] = static()
    returns_gradient: bool = static()

    @staticmethod
    def of(simulate: Callable[..., Any], designs: Any) -> "JaxSimulator":
        check_function("simulate", simulate)
        checks.resolvable(designs)
        where = "" if checks.is_traced(designs) else f" at design {designs[0]:g} (index 0)"
        program, returns_gradient = _trace(simulate, where)
        pinned = _Pinned(simulate, f"{_constants(program)} {program}")
        return JaxSimulator(designs, pinned, returns_gradient)

    def draw(self, plan: Plan, stream: Stream, gradients: bool, vectorise: bool) -> Summary:
        width, slots = _VECTOR_WIDTH if vectorise else 1, len(plan.index)
        x, ends = jnp.asarray(self.designs, float)[plan.index], jnp.cumsum(plan.counts)

        def add_chunk(carry: tuple[Array, Summary]) -> tuple[Array, Summary]:
            done, summary = carry
            numbers = done + jnp.arange(width, dtype=done.dtype)
            # Replications past the end get the slot past the end, and are dropped.
            slot = jnp.sum(numbers[:, None] >= ends[None, :], axis=1, dtype=jnp.int32)
            values, slopes = jax.vmap(lambda x, n: self._replicate(x, stream.key(n), gradients))(
                x[jnp.minimum(slot, slots - 1)], numbers
            )
            chunk = Summary.singles(values, slopes, gradients)
            chunk = chunk.grouped(slot, slots) if vectorise else _in_slot(chunk, slot, slots)
            return done + width, summary.merge(chunk)

        start = jnp.zeros((), jnp.int32), Summary.empty(slots)
        _, summary = jax.lax.while_loop(lambda carry: carry[0] < ends[-1], add_chunk, start)
        return summary

    def _replicate(self, x: Array, key: PRNGKeyArray, gradients: bool) -> tuple[Array, Array]:
        def run(x: Array) -> Any:
            parts = split_output(self.simulate(x, key))[: 1 + self.returns_gradient]
            return tuple(jnp.asarray(part).astype(x.dtype) for part in parts)

        if not gradients:
            return run(x)[0], jnp.zeros_like(x)
        if self.returns_gradient:
            return run(x)
        try:
            # Forward mode stores no path, and passes through while loops.
            return jax.jvp(lambda x: run(x)[0], (x,), (jnp.ones_like(x),))
        except TypeError:  # a custom_vjp has reverse mode only
            return jax.value_and_grad(lambda x: run(x)[0])(x)

    def identity(self) -> Identity:
        return identify(self.simulate)


def _in_slot(single: Summary, slot: Array, slots: int) -> Summary:
    """`single.grouped(slot, slots)` for one replication, without the cost of scattering."""
    here = jnp.arange(slots, dtype=slot.dtype) == slot
    return jax.tree.map(lambda x: jnp.where(here.reshape(-1, *[1] * (x.ndim - 1)), x, 0), single)


def _trace(simulate: Callable[..., Any], where: str) -> tuple[Any, bool]:
    """The simulator's program, and whether it returns its own gradient."""
    dtype = checks.float_dtype()
    try:
        key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
        (program, output), (again, _) = (
            jax.make_jaxpr(lambda *inputs: simulate(*inputs), return_shape=True)(
                jax.ShapeDtypeStruct((), dtype), key
            )
            for _ in range(2)
        )
    except (jax.errors.JAXTypeError, AttributeError) as error:
        raise TypeError(
            f"JAX cannot trace simulate(x, key): {str(error).splitlines()[0]} For a simulator "
            "in plain Python, simulate(x, rng), use Problem.from_callable"
        ) from error
    if _constants(program) != _constants(again):
        raise TypeError(
            "simulate draws random numbers outside JAX, which compiling would freeze: draw them "
            "from its key, or use Problem.from_callable"
        )
    value, gradient = split_output(output)
    is_pair = gradient is not None
    if any(getattr(part, "shape", None) != () for part in (value, gradient)[: 1 + is_pair]):
        shapes = jax.tree.map(lambda part: f"shape {part.shape}", output)
        raise SimulationError(
            f"simulate must return a number or a pair (value, gradient), not {shapes}{where}"
        )
    return program, is_pair


def warn_if_unresolved(true_means: Any, regrets: Any) -> None:
    """Warn when JAX's precision cannot tell the best true mean from the next."""
    if true_means is None or checks.is_traced(true_means):
        return
    best, dtype = np.asarray(true_means, np.float64)[np.argmin(regrets)], checks.float_dtype()
    if smallest_gap(regrets) < 4 * np.finfo(dtype).eps * abs(best):
        warnings.warn(unresolved_values(dtype, best), SelectionWarning, stacklevel=3)


def unresolved_values(dtype: np.dtype, level: float) -> str:
    return (
        f"{dtype} cannot resolve the differences between the best designs at values near "
        f"{level:.3g}. Subtract a constant inside the simulator, or {checks.X64_MEND}."
    )


def _constants(program: Any) -> str:
    """A digest of the numbers that a trace holds."""
    inputs = (variable for equation in program.eqns for variable in equation.invars)
    literals = [variable.val for variable in inputs if hasattr(variable, "val")]
    known = (value for value in literals + list(program.consts) if not checks.is_traced(value))
    numbers = (value for value in known if jnp.issubdtype(jnp.result_type(value), jnp.number))
    return digest(*map(np.real, numbers), dtype="<f8")
