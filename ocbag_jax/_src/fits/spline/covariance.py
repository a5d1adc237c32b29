"""Posterior variances of the smoother's curve, and of its gaps to one design.

The posterior is a Markov chain run backward: s_(i−1) = A_i s_i + noise of covariance C_i. Gaps
are carried through it directly, since var(y_i) + var(y_b) − 2 cov cancels on a fine grid.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.compiler.fusion import batched_like, once
from ocbag_jax._src.fits.spline.kalman import (
    Filtered,
    Jolt,
    Matrix,
    Vector,
    back_substitute,
    directions,
    dot,
    step_back,
)

_AXES = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


class Spread(NamedTuple):
    """Every entry is an array over the designs."""

    transition: Matrix  # A, by rows
    state: Matrix  # the covariance of (y, y', y'')
    gap: Float[Array, " k"]  # ζ: the variance of y_i − y_b
    step: Float[Array, " k"]  # the variance of y_i − y_(i−1)


@jax.jit
def spread(filtered: Filtered, best: Int[Array, ""]) -> Spread:
    ranks = jnp.arange(len(filtered.spacing), dtype=jnp.int32)

    def backward(carry: Any, row: Any) -> Any:
        (upper, with_state, gap), (rank, h, jolts) = carry, row
        a, c = once(_step_back_matrices(h, jolts))
        state = _full(upper)
        with_state, gap = (
            [jnp.where(rank < best, x, 0) for x in with_state],
            jnp.where(rank < best, gap, 0),
        )
        rise = (a[0][0] - 1, a[0][1], a[0][2])
        with_rise = _apply(state, rise)
        step = dot(rise, with_rise) + c[0][0]
        moved = [_apply(state, a[i]) for i in range(3)]
        earlier = (
            [[dot(moved[i], a[j]) + c[i][j - i] for j in range(i, 3)] for i in range(3)],
            _plus(_apply(a, _plus(with_state, with_rise)), c[0]),
            gap + 2 * dot(rise, with_state) + step,
        )
        return earlier, (a, c, upper, gap, step)

    def forward(carry: Any, row: Any) -> Any:
        (link, unexplained), (rank, a, c, upper) = carry, row
        unexplained = jnp.where(rank > best, unexplained + dot(link, _apply(_full(c), link)), 0)
        pairs = zip(_apply(_transpose(a), link), _AXES[0], strict=True)
        link = [jnp.where(rank > best, moved, fresh) for moved, fresh in pairs]
        rise = (link[0] - 1, link[1], link[2])
        return (link, unexplained), dot(rise, _apply(_full(upper), rise)) + unexplained

    zero = batched_like(filtered.log_evidence, jnp.zeros_like(filtered.log_evidence))
    columns = [back_substitute(filtered.last, axis) for axis in _AXES]
    last = _weighted_squares(columns, [1 / weight for weight in filtered.last.weights])
    rows = ranks, filtered.spacing, filtered.jolts
    _, found = jax.lax.scan(backward, (last, [zero] * 3, zero), rows, reverse=True)
    transition, noise, upper, below, step = found
    _, above = jax.lax.scan(forward, ([zero] * 3, zero), (ranks, transition, noise, upper))
    gap = jnp.maximum(jnp.where(ranks < best, below, above), 1e-20)
    return Spread(transition, _full(upper), gap, jnp.maximum(step, 0))


def covariance_with(spread: Spread, contrast: Float[Array, " k"]) -> tuple[Array, Array]:
    """The covariance of Σ contrast·y with each design's y, and with its y'."""

    def forward(link: Vector, row: Any) -> Any:
        weight, a, state = row
        first, *others = _apply(_transpose(a), link)
        link = [first + weight, *others]
        return link, _apply(state, link)

    def backward(later: Vector, row: Any) -> Any:
        weight, a, state = row
        return _apply(a, _plus(later, [weight * entry for entry in state[0]])), later[:2]

    zero = [batched_like(contrast[0], jnp.zeros_like(contrast[0]))] * 3
    rows = contrast, spread.transition, spread.state[:2]
    value, gradient = _plus(
        jax.lax.scan(forward, zero, rows)[1], jax.lax.scan(backward, zero, rows, reverse=True)[1]
    )
    return value, gradient


def _step_back_matrices(h: Array, jolts: Sequence[Jolt]) -> tuple[Matrix, Matrix]:
    """A, and the upper triangle of C."""
    transition = _transpose([step_back(axis, h, jolts) for axis in _AXES])
    kicks = [
        step_back((*direction, 0.0, 0.0)[:3], h, jolts[:part])
        for part, direction in enumerate(directions(h))
    ]
    return transition, _weighted_squares(kicks, [jolt.variance for jolt in jolts])


def _apply(matrix: Matrix, vector: Vector) -> list[Any]:
    return [dot(row, vector) for row in matrix]


def _plus(left: Vector, right: Vector) -> list[Any]:
    return [a + b for a, b in zip(left, right, strict=True)]


def _transpose(matrix: Matrix) -> Matrix:
    return list(zip(*matrix, strict=True))


def _full(upper: Matrix) -> Matrix:
    """A symmetric matrix from its rows' entries on and after the diagonal."""
    return [[upper[min(i, j)][abs(i - j)] for j in range(3)] for i in range(3)]


def _weighted_squares(vectors: Matrix, weights: Vector) -> Matrix:
    """The upper triangle of Σ weight · vector vectorᵀ."""
    rows = _transpose(vectors)
    scaled = [[weight * entry for weight, entry in zip(weights, row, strict=True)] for row in rows]
    return [[dot(scaled[i], rows[j]) for j in range(i, 3)] for i in range(3)]
