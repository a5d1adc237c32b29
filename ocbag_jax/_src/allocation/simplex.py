"""Minimise log(1 − APCS) over shares: mirror descent with optax, then Newton's method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.descent import Descent, Optimizer
from ocbag_jax._src.allocation.experiment import Experiment
from ocbag_jax._src.base.pytree import choose
from ocbag_jax._src.fits.linalg import dot, inverse_root

_STEP_SIZES = (1.0, 0.4, 0.05)  # of a Newton step, tried side by side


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
        value, gradient = experiment.value_and_gradient(shares)
        mean = jnp.sum(shares * gradient)
        direction = (gradient - mean) / jnp.maximum(jnp.abs(mean), 1e-30)
        return descent.step(optimizer, direction, value, loss, tidy), best.after(
            value, shares, gradient
        )

    logits = jnp.zeros(len(experiment.offered), experiment.gaps.dtype)
    far = jnp.full_like(logits[0], jnp.inf)
    start = Descent.start(optimizer, logits), Best(far, jax.nn.softmax(logits), -far)
    return jax.lax.fori_loop(0, steps, descend, start)[1]


def polished(experiment: Experiment, best: Best) -> Best:
    """Solve to full precision on the likeliest supports, and again with any that were missed."""
    size = _working_size(experiment)

    def solve_once(best: Best, _: None) -> tuple[Best, None]:
        kept = _likeliest(experiment, best.shares, size)
        start = 0.9 * best.shares[kept] / jnp.sum(best.shares[kept]) + 0.1 / size
        found = _interior_point(experiment._replace(offered=experiment.offered[kept]), start)
        shares = jnp.zeros_like(best.shares).at[kept].set(found)
        value, gradient = experiment.value_and_gradient(shares)
        return best.after(
            value, shares, gradient, 8 * jnp.finfo(value.dtype).eps * jnp.abs(value)
        ), None

    return jax.lax.scan(solve_once, best, length=1 if size == len(best.shares) else 2)[0]


def with_derivatives(experiment: Experiment, shares: Float[Array, " k"]) -> Float[Array, " k"]:
    """The same optimal shares, with the derivatives that the implicit function theorem gives.

    On the supports the gradient stays level as the experiment changes. So the shares move as one
    Newton step would move them, and that step is added here with a value of 0.
    """
    fixed = jax.lax.stop_gradient(experiment)
    kept = _likeliest(fixed, shares, _working_size(fixed))
    gradient, hessian = fixed._replace(offered=fixed.offered[kept]).hessian(shares[kept])
    moving = experiment.value_and_gradient(shares)[1][kept]
    level = jnp.sum(shares[kept] * gradient)
    # A design is a support if its share exceeds its gradient's relative distance from the level.
    support = shares[kept] * jnp.abs(level) > gradient - level
    support &= shares[kept] > 10 * jnp.finfo(shares.dtype).eps
    step = _level_step(hessian, moving - jax.lax.stop_gradient(moving), support)
    return shares.at[kept].add(step)


def _working_size(experiment: Experiment) -> int:
    designs, terms = experiment.offered.shape[:2]
    return min(designs, max(16, 3 * terms))


def _likeliest(experiment: Experiment, shares: Array, size: int) -> Int[Array, " size"]:
    """The designs with shares, and then those whose gradients most call for one."""
    gradient = experiment.value_and_gradient(shares)[1]
    level = jnp.sum(shares * gradient)
    score = 10 * shares + (level - gradient) / jnp.maximum(jnp.abs(level), 1e-30)
    return jax.lax.top_k(jnp.nan_to_num(score), size)[1]


def _level_step(hessian: Array, gradient: Array, free: Array) -> Array:
    """The Newton step in the `free` shares that keeps their sum."""
    ones = free.astype(hessian.dtype)
    scale = jnp.min(jnp.where(free, jnp.abs(jnp.diag(hessian)), jnp.inf)) + 1e-30
    # Where several allocations are equally good, the damping picks the shortest step.
    damping = 100 * jnp.finfo(hessian.dtype).eps * jnp.abs(jnp.diag(hessian))
    matrix = jnp.outer(ones, ones) * (hessian + scale) + jnp.diag(jnp.where(free, damping, 1))
    root = inverse_root(matrix)
    along, level = (dot(dot(root, side), root) for side in (ones * gradient, ones))
    return level * jnp.sum(along) / jnp.maximum(jnp.sum(level), 1e-30) - along


def _interior_point(experiment: Experiment, shares: Array) -> Array:
    """A primal-dual method: `prices` are the multipliers of the bounds α ≥ 0."""
    dtype, everywhere = shares.dtype, jnp.ones(len(shares), bool)

    def room(now: Array, change: Array) -> Array:
        return 1 / jnp.maximum(jnp.max(-change / now) / 0.99, 1)

    def step(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], None]:
        shares, prices, shrink = carry
        gradient, hessian = experiment.hessian(shares)
        level = jnp.sum(shares * gradient)
        barrier = jnp.maximum(
            shrink * jnp.mean(shares * prices), jnp.finfo(dtype).eps * jnp.abs(level) / 10
        )
        move = _level_step(
            hessian + jnp.diag(prices / shares), gradient - level - barrier / shares, everywhere
        )
        sizes = room(shares, move) * np.array(_STEP_SIZES, dtype)
        tries = shares[None] + sizes[:, None] * move[None]
        values = jax.vmap(experiment.log_error)(tries) - barrier * jnp.sum(jnp.log(tries), axis=1)
        # Near the end the values differ by rounding alone, and the longest step is right.
        good = values <= jnp.nanmin(values) + 8 * jnp.finfo(dtype).eps * jnp.abs(values)
        size, change = sizes[jnp.argmax(good)], barrier / shares - prices - prices * move / shares
        after = (
            shares + size * move,
            prices + room(prices, change) * change,
            jnp.where(size > 0.6, 0.15, 0.6).astype(dtype),
        )
        return choose(jnp.any(good), after, carry), None

    gradient = experiment.value_and_gradient(shares)[1]
    prices = (jnp.sum(shares * gradient) - jnp.min(gradient) + 1e-30) / len(shares) / shares
    length = 24 if dtype == jnp.float64 else 13
    found = jax.lax.scan(step, (shares, prices, jnp.asarray(0.3, dtype)), length=length)[0][0]
    return found / jnp.sum(found)
