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

    def after(
        self, value: Array, shares: Array, gradient: Array, slack: Array | float = 0.0
    ) -> "Best":
        """The function is convex, so its tangent plane bounds it below (the Frank-Wolfe bound)."""
        bound = jnp.fmax(self.bound, value - (jnp.sum(shares * gradient) - jnp.min(gradient)))
        return Best(*choose(value < self.value + slack, (value, shares), self[:2]), bound)


def mirror_descent(experiment: Experiment, optimizer: Optimizer, steps: int) -> Best:
    """Move the logarithms of the shares along the gradient in the shares."""
    import optax  # slow to import, and most runs never need it

    if optimizer is None:
        rate = optax.exponential_decay(1.0, steps, min(2 / steps, 0.1))
        optimizer = optax.adam(rate, b1=0.7, b2=0.99, eps=1e-4)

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

    logits = jnp.zeros(experiment.offered.shape[-1], experiment.gaps.dtype)
    far = jnp.full_like(logits[0], jnp.inf)
    start = Descent.start(optimizer, logits), Best(far, jax.nn.softmax(logits), -far)
    return jax.lax.fori_loop(0, steps, descend, start)[1]
