"""A test function whose means are drawn anew for each selection."""

import dataclasses
from collections.abc import Callable
from typing import Self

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
from ocbag_jax._src.problems.tabulated import TabulatedFunction


@pytree
class DrawnFunction(TabulatedFunction):
    numbers: tuple[Array, ...]  # that `program` closes over
    program: Program = static()
    maximize: bool = static()

    def instance(self, key: PRNGKeyArray) -> tuple[Self, Float[Array, " k"]]:
        means, *slopes = self.program(self.numbers, key)
        losses = -means if self.maximize else means
        # A fused multiply-add can leave a residue in the best mean less itself.
        is_best = jnp.arange(len(means)) == jnp.argmin(losses)
        regrets = jnp.where(is_best, 0, jnp.maximum(losses - jnp.min(losses), 0))
        return dataclasses.replace(self, means=means, slopes=[*slopes, self.slopes][0]), regrets

    def identity(self) -> Identity:
        """By what it draws from one key, which an upgrade of JAX leaves as it is."""
        drawn = self.program(self.numbers, jax.random.key(0, impl="threefry2x32"))
        return Identity(f"prior {digest(*drawn)}, {self.noise_name()}")


def traced_prior(
    draw: Callable[..., object], size: int, reader: Reader, gradient_shape: tuple[int, ...]
) -> tuple[Program, tuple[Array, ...], bool]:
    """Its program and numbers, and whether it gives gradients."""
    check_function("draw", draw)
    sloped = []

    def checked(key: PRNGKeyArray) -> tuple[Array, ...]:
        drawn = draw(key)
        is_pair = isinstance(drawn, tuple) and len(drawn) == 2 and np.ndim(drawn[0]) > 0
        means, *slopes = (jnp.asarray(part, float) for part in (drawn if is_pair else [drawn]))  # type: ignore[attr-defined]
        if means.shape != (size,):
            raise ValueError(
                f"draw must give a mean for each of the {size} designs, or a pair (means, "
                f"gradients), not shape {means.shape}"
            )
        sloped.append(is_pair)
        return means, *(kept_partials(part, (size,), reader, gradient_shape) for part in slopes)  # type: ignore[arg-type]

    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    (program, numbers), (again, numbers_again) = trace(checked, key), trace(checked, key)
    if program.fingerprint != again.fingerprint or not same_numbers(numbers, numbers_again):
        raise TypeError(
            "draw takes random numbers from outside JAX, which compiling would freeze: take them "
            "from its key"
        )
    return program, numbers, sloped[0]
