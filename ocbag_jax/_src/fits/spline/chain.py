"""The smoother's posterior, as a Markov chain run backward.

    s_(i−1) = A_i s_i + noise of covariance C_i

Gaps are carried through it directly, since var(y_i) + var(y_b) − 2 cov cancels on a fine grid.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ocbag_jax._src.base.pytree import pytree
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.fusion import batched_like, once
from ocbag_jax._src.fits.gaussian import (
    LEAST_VARIANCE,
    Fitted,
    Gaussian,
    Outlook,
    Partners,
    Rank,
    contrasts,
)
from ocbag_jax._src.fits.spline.kalman import (
    Evidence,
    Filtered,
    Jolt,
    Matrix,
    Vector,
    back_substitute,
    directions,
    dot,
    step_back,
)


@pytree
class Chain(Gaussian):
    """A design's mean is `keep` times the curve's y, plus a part of its own from its offset."""

    filtered: Filtered
    transition: Matrix  # A, by rows; each entry is an array over the designs
    step_noise: Matrix  # the upper triangle of C
    state: Matrix  # the upper triangle of the covariance of s
    keep: Float[Array, " k"]
    own_var: Float[Array, " k"]
    coupling: Float[Array, " k"]
    noise: Float[Array, "channels k"]  # of one run's y − coupling·gradient, and of its gradient

    def gap_variance(self, reference: Rank) -> Float[Array, " k"]:
        keep, kept = self.keep, self.keep * self.state[0][0]
        gap = keep * keep[reference] * _curve_gap_variance(self, reference)
        gap += (keep - keep[reference]) * (kept - kept[reference])
        return jnp.maximum(gap + self.own_var + self.own_var[reference], LEAST_VARIANCE)

    @property
    def num_shocks(self) -> int:
        return (len(self.state) + 1) * (self.mean.shape[-1] + 1)

    def deviations(self, shocks: Float[Array, "shocks count"]) -> Float[Array, "k count"]:
        filtered, size = self.filtered, len(self.state)
        shocks = shocks.reshape(size + 1, len(self.mean) + 1, -1)

        def step(state: Vector, row: Any) -> tuple[Vector, Array]:
            h, jolts, kicks = row
            return list(step_back(state, h, jolts, size, kicks)), state[0]

        weights = zip(filtered.last.weights, shocks, strict=False)
        last = back_substitute(filtered.last, [z[0] * jax.lax.rsqrt(w) for w, z in weights])
        rows = filtered.spacing, filtered.jolts, [z[1:] for z in shocks[:size]]
        curve = jax.lax.scan(step, last, rows, reverse=True)[1]
        own = jnp.sqrt(self.own_var + LEAST_VARIANCE)[:, None] * shocks[size][1:]
        return self.keep[:, None] * curve + own

    def outlook(self, partners: Partners, rivals: Int[Array, " rivals"], spent: Array) -> Outlook:
        def with_readings(contrast: Array) -> Array:
            value, *gradient = _covariance_with(self, contrast * self.keep)
            value = self.keep * value + contrast * self.own_var
            return joining.stack([value - dot([self.coupling], gradient), *gradient])

        variances = [self.variance]
        if len(self.noise) > 1:
            cross, gradient_var = _of_gradient(_full(self.state))
            variances = [_uncoupled(self.variance, self.keep * cross, gradient_var, self.coupling)]
            variances.append(gradient_var)
        covariance = jax.vmap(with_readings)(contrasts(partners, rivals, len(self.mean)))
        return Outlook(None, covariance, joining.stack(variances), self.noise)


def smooth(filtered: Filtered, evidence: Evidence, offsets: Array, noise: Array) -> Fitted:
    """Pass back from the last design to the first. `offsets` is the variance of a design's own."""
    size = len(filtered.last.weights)

    def backward(carry: Any, row: Any) -> Any:
        (mean, upper), (h, jolts) = carry, row
        a, c = once(_step_back_matrices(h, jolts, size))
        moved = once([_apply(_full(upper), a[i]) for i in range(size)])
        earlier = [[dot(moved[i], a[j]) + c[i][j - i] for j in range(i, size)] for i in range(size)]
        return (list(step_back((*mean, -1.0), h, jolts, size)), earlier), (a, c, mean, upper)

    columns = [back_substitute(filtered.last, axis) for axis in np.eye(size).tolist()]
    last = (
        back_substitute(filtered.last, [row[-1] for row in filtered.last.rows]),
        _weighted_squares(columns, [1 / weight for weight in filtered.last.weights]),
    )
    rows = filtered.spacing, filtered.jolts
    transition, step_noise, mean, upper = jax.lax.scan(backward, last, rows, reverse=True)[1]

    precision, coupling, curve_var = evidence.value_weight, evidence.coupling, upper[0][0]
    cross, gradient_var = _of_gradient(_full(upper))
    miss = jnp.where(precision > 0, evidence.value - mean[0] + coupling * _gradient(mean), 0)
    keep = 1 / (1 + precision * offsets)
    own_var = keep * offsets + ((1 - keep) * coupling) ** 2 * gradient_var
    chain = Chain(
        mean[0] + (1 - keep) * miss,
        keep**2 * jnp.maximum(curve_var, 0) + own_var,
        *(filtered, transition, step_noise, upper, keep, own_var, coupling, noise),
    )
    leverage = keep * precision * _uncoupled(curve_var, cross, gradient_var, coupling)
    return Fitted(chain, keep * miss, precision, 1 - keep * (1 - leverage))


def _gradient(state: Vector) -> Any:
    """What the simulator's gradient estimates: y' + b."""
    return dot((0.0, 1.0, 0.0, 1.0), state)


def _of_gradient(covariance: Matrix) -> tuple[Array, Array]:
    """Its covariance with y, and its variance."""
    with_state = [_gradient(row) for row in covariance]
    return with_state[0], jnp.maximum(_gradient(with_state), 0)


def _uncoupled(value_var: Array, cross: Array, gradient_var: Array, coupling: Array) -> Array:
    """The variance of value − coupling·gradient."""
    return jnp.maximum(value_var - coupling * (2 * cross - coupling * gradient_var), 0)


@jax.jit
def _curve_gap_variance(chain: Chain, reference: Rank) -> Float[Array, " k"]:
    """Of y_i − y_b."""
    ranks, size = jnp.arange(len(chain.mean), dtype=jnp.int32), len(chain.state)

    def backward(carry: Any, row: Any) -> Any:
        (with_state, gap), (rank, a, c, upper) = carry, row
        with_state = [jnp.where(rank < reference, x, 0) for x in with_state]
        gap = jnp.where(rank < reference, gap, 0)
        rise = (a[0][0] - 1, *a[0][1:])
        with_rise = _apply(_full(upper), rise)
        earlier = gap + 2 * dot(rise, with_state) + dot(rise, with_rise) + c[0][0]
        return (_plus(_apply(a, _plus(with_state, with_rise)), c[0]), earlier), gap

    def forward(carry: Any, row: Any) -> Any:
        (link, unexplained), (rank, a, c, upper) = carry, row
        beyond = rank > reference
        unexplained = jnp.where(beyond, unexplained + dot(link, _apply(_full(c), link)), 0)
        moved = _apply(_transpose(a), link)
        link = [jnp.where(beyond, entry, float(axis == 0)) for axis, entry in enumerate(moved)]
        rise = (link[0] - 1, *link[1:])
        return (link, unexplained), dot(rise, _apply(_full(upper), rise)) + unexplained

    zero = batched_like(chain.mean[0], jnp.zeros_like(chain.mean[0]))
    rows = ranks, chain.transition, chain.step_noise, chain.state
    below = jax.lax.scan(backward, ([zero] * size, zero), rows, reverse=True)[1]
    above = jax.lax.scan(forward, ([zero] * size, zero), rows)[1]
    return jnp.where(ranks < reference, below, above)


def _covariance_with(chain: Chain, contrast: Float[Array, " k"]) -> Vector:
    """The covariance of Σ contrast·y with each design's y, and with its gradient if it has one."""

    def in_channels(with_state: Vector) -> Vector:
        return [with_state[0], _gradient(with_state)][: len(chain.noise)]

    def forward(link: Vector, row: Any) -> Any:
        weight, a, upper = row
        first, *others = _apply(_transpose(a), link)
        link = [first + weight, *others]
        return link, in_channels(_apply(_full(upper), link))

    def backward(later: Vector, row: Any) -> Any:
        weight, a, upper = row
        return _apply(a, _plus(later, [weight * entry for entry in upper[0]])), in_channels(later)

    zero = [batched_like(contrast[0], jnp.zeros_like(contrast[0]))] * len(chain.state)
    rows = contrast, chain.transition, chain.state
    return _plus(
        jax.lax.scan(forward, zero, rows)[1], jax.lax.scan(backward, zero, rows, reverse=True)[1]
    )


def _step_back_matrices(h: Array, jolts: Sequence[Jolt], size: int) -> tuple[Matrix, Matrix]:
    """A, and the upper triangle of C."""
    transition = _transpose([step_back(axis, h, jolts, size) for axis in np.eye(size).tolist()])
    kicks = [
        step_back((*direction, 0.0, 0.0, 0.0)[:size], h, jolts[:part], size)
        for part, direction in enumerate(directions(h)[:size])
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
    return [[upper[min(i, j)][abs(i - j)] for j in range(len(upper))] for i in range(len(upper))]


def _weighted_squares(vectors: Matrix, weights: Vector) -> Matrix:
    """The upper triangle of Σ weight · vector vectorᵀ."""
    rows = _transpose(vectors)
    scaled = [[weight * entry for weight, entry in zip(weights, row, strict=True)] for row in rows]
    return [[dot(scaled[i], rows[j]) for j in range(i, len(rows))] for i in range(len(rows))]
