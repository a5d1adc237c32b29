"""Minimise log(1 − APCS) over shares, by mirror descent with optax."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ocbag_jax._src.allocation.descent import Descent, Optimizer
from ocbag_jax._src.allocation.experiment import Experiment
from ocbag_jax._src.base.pytree import choose


class Best(NamedTuple):
    """The lowest value found, and the highest lower bound on the minimum."""

    value: Float[Array, ""]
    shares: Float[Array, " k"]
    bound: Float[Array, ""]

    @staticmethod
    def at_first(experiment: Experiment) -> "Best":
        size, far = experiment.offered.shape[-1], jnp.full_like(experiment.gaps[0], jnp.inf)
        return Best(far, jnp.full(size, 1 / size, far.dtype), -far)

    @property
    def gap(self) -> Float[Array, ""]:
        """Relative to the value, where that is above 1."""
        return (self.value - self.bound) / jnp.maximum(jnp.abs(self.value), 1)

    def after(
        self, value: Array, shares: Array, gradient: Array, slack: Array | float = 0.0
    ) -> "Best":
        """The function is convex, so its tangent plane bounds it below (the Frank-Wolfe bound)."""
        bound = jnp.fmax(self.bound, value - (jnp.sum(shares * gradient) - jnp.min(gradient)))
        return Best(*choose(value < self.value + slack, (value, shares), self[:2]), bound)


def mirror_descent(experiment: Experiment, optimizer: Optimizer, steps: int | Array) -> Best:
    """Move the logarithms of the shares along the gradient in the shares."""
    import optax  # slow to import, and most runs never need it

    if optimizer is None:
        length = jnp.asarray(steps, experiment.gaps.dtype)
        last = jnp.minimum(2 / length, 0.1)
        optimizer = optax.adam(
            lambda step: last ** (jnp.asarray(step, length.dtype) / length),
            b1=0.7,
            b2=0.99,
            eps=1e-4,
        )

    def loss(logits: Array) -> Array:
        return experiment.log_error(jax.nn.softmax(logits))

    def tidy(logits: Array) -> Array:
        return jnp.maximum(logits - jnp.max(logits), -20)  # so that a dropped design can return

    def descend(_: Array, carry: tuple[Descent, Best]) -> tuple[Descent, Best]:
        descent, best = carry
        shares = jax.nn.softmax(descent.point)
        value, gradient = experiment.at(shares)[:2]
        mean = jnp.sum(shares * gradient)
        direction = (gradient - mean) / jnp.maximum(jnp.abs(mean), 1e-30)
        return descent.step(optimizer, direction, value, loss, tidy), best.after(
            value, shares, gradient
        )

    first = Best.at_first(experiment)
    start = Descent.start(optimizer, jnp.zeros_like(first.shares)), first
    return jax.lax.fori_loop(0, steps, descend, start)[1]
