"""A test function whose means are drawn anew for each selection."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ocbag_jax._src.base.pytree import pytree, static
from ocbag_jax._src.problems.identity import Identity, digest
from ocbag_jax._src.problems.outputs import Reader
from ocbag_jax._src.problems.programs import Program, same_numbers, trace
from ocbag_jax._src.problems.simulator import check_function
from ocbag_jax._src.problems.stored import kept_partials
from ocbag_jax._src.problems.tabulated import Output, TabulatedFunction


@pytree
class DrawnFunction(TabulatedFunction):
    numbers: tuple[Array, ...]  # that `program` closes over
    program: Program = static()
    maximize: bool = static()

    def instance(self, key: PRNGKeyArray) -> tuple[Self, Float[Array, " k"]]:
        means, *rest = self.program(self.numbers, key)
        outputs = tuple(Output(new, old.sds) for new, old in zip(rest, self.outputs, strict=False))
        slopes = [*rest[len(outputs) :], self.slopes][0]
        losses = -means if self.maximize else means
        # A fused multiply-add can leave a residue in the best mean less itself.
        is_best = jnp.arange(len(means)) == jnp.argmin(losses)
        regrets = jnp.where(is_best, 0, jnp.maximum(losses - jnp.min(losses), 0))
        return dataclasses.replace(self, means=means, slopes=slopes, outputs=outputs), regrets

    def identity(self) -> Identity:
        """By what it draws from one key, which an upgrade of JAX leaves as it is."""
        drawn = self.program(self.numbers, jax.random.key(0, impl="threefry2x32"))
        drawn = *drawn, *(output.sds for output in self.outputs)
        return Identity(f"prior {digest(*drawn)}, {self.noise_name()}")


def traced_prior(
    draw: Callable[..., object], size: int, reader: Reader, gradient_shape: tuple[int, ...]
) -> tuple[Program, tuple[Array, ...], bool]:
    """Its program and numbers, and whether it gives gradients."""
    check_function("draw", draw)
    sloped: list[bool] = []

    def checked(key: PRNGKeyArray) -> tuple[Array, ...]:
        try:
            drawn: Any = draw(key)
        except AttributeError as error:
            if error.obj is key or "Tracer" in str(error):
                error.add_note("draw is given a JAX key, as in jax.random.normal(key, (k,)).")
            raise
        is_pair = isinstance(drawn, tuple) and len(drawn) == 2
        is_pair = is_pair and (isinstance(drawn[0], Mapping) or np.ndim(drawn[0]) > 0)
        given, *slopes = drawn if is_pair else [drawn]
        columns = [given]
        if reader.objective or isinstance(given, Mapping):
            parts = reader.split(given)
            columns = [parts.value, *(parts.outputs[name] for name in reader.required)]
        means = [jnp.asarray(column, float) for column in columns]
        for shape in {column.shape for column in means} - {(size,)}:
            raise ValueError(
                f"draw must give a mean for each of the {size} designs, or a pair (means, "
                f"gradients), not shape {shape}"
            )
        sloped.append(is_pair)
        gradients = (jnp.asarray(part, float) for part in slopes)
        kept = (kept_partials(g, (size,), reader, gradient_shape) for g in gradients)
        return *means, *map(jnp.asarray, kept)

    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    (program, numbers), (again, numbers_again) = trace(checked, key), trace(checked, key)
    if program.fingerprint != again.fingerprint or not same_numbers(numbers, numbers_again):
        raise TypeError(
            "draw takes random numbers from outside JAX, which compiling would freeze: take them "
            "from its key"
        )
    return program, numbers, sloped[0]
