"""The exact shares of Theorem 1, by gradient ascent with optax, with implicit derivatives."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ocbag_jax._src.allocation.exact.all_designs import over_all_designs
from ocbag_jax._src.allocation.exact.comparison import (
    Comparison,
    Rival,
    apcs_of,
    checked_rivals,
    has_several_variables,
    log_error_of,
)
from ocbag_jax._src.allocation.exact.descent import Descent, Optimizer
from ocbag_jax._src.allocation.exact.optimum import at_optimum, by_newton
from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import pytree
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.fusion import batched_like
from ocbag_jax._src.fits.quadratic.gls import Scalar

Rivals = list[Rival]
_USER_STEPS = 1000


@pytree
class ExactAllocation:
    shares: Float[Array, " 2"]
    apcs: Scalar
    converged: Bool[Array, ""]  # the maximiser is proved to lie within `tolerance` of `shares`


def exact(
    supports: ArrayLike,
    comparison: Comparison,
    budget: ArrayLike,
    *,
    optimizer: Optimizer = None,
    steps: int | None = None,
    tolerance: float = 1e-4,
) -> ExactAllocation:
    """The shares on two supports that maximise APCS. They satisfy Theorem 1 (15):

        αj ∝ √qj        qj = Σ φ(d/√ζ) d D²j / ζ^(3/2)        summed over the rivals

    The ascent is on −log(1 − APCS), which has the same maximiser and does not round to 1.
    Derivatives come from the optimality condition and not from the steps.

    Args:
        supports: The two designs to simulate. With several variables there may be any number,
            and the problem is that of `over_all_designs`.
        comparison: The best design, its rivals, their gaps and the noise.
        budget: T, the number of replications.
        optimizer: An optax optimiser. The default is `optax.sign_sgd` with a step that halves,
            which on this concave problem gains one bit a step however sharp the optimum is.
        steps: How many to take. By default, enough for the precision, or 1,000 with your optimiser.
        tolerance: The distance from the maximiser within which the shares count as converged, in
            one variable.

    >>> comparison = Comparison(best=0.2, rivals=[0.0, 0.4], gaps=[0.052, 0.028])
    >>> round(float(exact([-1, 1], comparison, budget=20).shares[0]), 4)
    0.3951
    """
    if has_several_variables(comparison):
        found = over_all_designs(supports, comparison, budget, optimizer=optimizer, steps=steps)
        return ExactAllocation(found.shares, found.apcs, found.converged)
    rivals = checked_rivals(supports, comparison, budget)
    if steps is None:
        steps = jnp.finfo(rivals[0].gap.dtype).nmant + 1 if optimizer is None else _USER_STEPS
    checks.positive("tolerance", tolerance)
    return _exact(rivals, optimizer, checks.whole_number("steps", steps, 1), tolerance)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _exact(rivals: Rivals, optimizer: Optimizer, steps: int, tolerance: float) -> ExactAllocation:
    first = best_share(rivals, optimizer, steps)
    share, fixed = jax.lax.stop_gradient((first, _normalised(rivals)))

    def slope_at(point: Scalar) -> Scalar:
        return _error_slope(fixed, point, 1 - point)

    # 1 − APCS is convex in the share, so a change of sign in its slope brackets the optimum.
    falls_before = (share <= tolerance) | (slope_at(share - tolerance) <= 0)
    rises_after = (share >= 1 - tolerance) | (slope_at(share + tolerance) >= 0)
    each_valid = (jnp.isfinite(sum(rival)) & (rival.gap >= 0) for rival in rivals)
    valid = functools.reduce(jnp.logical_and, each_valid)
    shares = joining.stack([first, 1 - first])
    return ExactAllocation(shares, apcs_of(rivals, *shares), valid & falls_before & rises_after)


def best_share(rivals: Rivals, optimizer: Optimizer, steps: int) -> Scalar:
    """α1, the share of the first support that maximises APCS."""
    share = ascend_share(jax.lax.stop_gradient(rivals), optimizer, steps)
    rivals = _normalised(rivals)
    corrections = _balance(jax.lax.stop_gradient(rivals), share)

    def slopes(shares: Float[Array, " 2"]) -> Float[Array, " 2"]:
        first = share + (shares[0] - shares[1])
        slope = _error_slope(rivals, first, 1 - first, corrections)
        return joining.stack([slope, -slope])

    # A share of 0 stays at 0.
    inside = jnp.minimum(share, 1 - share) > 2 * jnp.finfo(share.dtype).eps
    leveller = functools.partial(by_newton, free=jnp.full(2, inside))
    moves = at_optimum(slopes, batched_like(share, jnp.zeros(2, share.dtype)), leveller)
    return share + (moves[0] - moves[1])


def ascend_share(rivals: Rivals, optimizer: Optimizer, steps: int) -> Scalar:
    """`best_share`, for a caller that needs no derivative."""
    import optax  # slow to import, and most runs never need it

    rivals = _normalised(rivals)
    start = jnp.zeros_like(rivals[0].gap)
    bisecting = optimizer is None
    if bisecting:
        optimizer = optax.sign_sgd(lambda step: jnp.exp2(-1 - step.astype(start.dtype)))

    def loss(angle: Float[Array, " 1"]) -> Scalar:
        return log_error_of(rivals, *_shares(angle[0])) / scale

    # So that one learning rate suits every budget.
    scale = jnp.maximum(-log_error_of(rivals, *_shares(start)), 1)

    def ascend(_: Array, descent: Descent) -> Descent:
        if bisecting:  # only the sign is used, and that is far cheaper than the gradient
            slope = _error_slope(rivals, *_shares(descent.point))
            return descent.step(optimizer, slope, start, loss)
        value, grad = jax.value_and_grad(loss)(descent.point)
        return descent.step(optimizer, grad, value, loss)

    first = Descent.start(optimizer, start if bisecting else start[None])
    angle = jax.lax.fori_loop(0, steps, ascend, first).point.reshape(())
    epsilon = jnp.finfo(start.dtype).eps
    return jnp.clip(_shares(angle)[0], epsilon, 1 - epsilon)


def _shares(angle: Scalar) -> tuple[Scalar, Scalar]:
    """Shares from an unconstrained number. They reach 0 and 1, smoothly, at −1 and 1."""
    scale = 0.5 / (1 + angle * angle)
    return scale * (1 + angle) ** 2, scale * (1 - angle) ** 2


def _normalised(rivals: Rivals) -> Rivals:
    """The same scores from numbers near 1. If every gap is 0, any shares do: serve them alike."""
    no_gap = functools.reduce(jnp.logical_and, (rival.gap == 0 for rival in rivals))
    scaled = []
    for gap, *terms in rivals:
        unit = jax.lax.stop_gradient(1 / sum(terms))
        score = jnp.where(no_gap, 1e-9, gap * jnp.sqrt(unit))
        scaled.append(Rival(score, *(term * unit for term in terms)))
    return scaled


def _slope_terms(rivals: Rivals, first: Scalar, second: Scalar) -> tuple[list[Scalar], ...]:
    """Each rival's part of d(1 − APCS)/dα1 is factor · exp(−z²/2): the z²/2, and the factors.

    All are multiplied by α1² α2², which removes the poles at the ends.
    """
    exponents = []
    factors = []
    for rival in rivals:
        product = first * second
        denominator = rival.first * second + rival.second * first + rival.rest * first * second
        precision = product / (denominator + 1e-30)
        coupling = rival.second * first * first - rival.first * second * second
        factors.append(rival.gap * precision * jnp.sqrt(precision) * coupling)
        exponents.append(0.5 * rival.gap * rival.gap * precision)
    return exponents, factors


def _error_slope(rivals: Rivals, first: Scalar, second: Scalar, corrections: Any = None) -> Scalar:
    """d(1 − APCS)/dα1 times a positive number, chosen so that it never underflows."""
    exponents, factors = _slope_terms(rivals, first, second)
    if corrections is not None:
        exponents = [e - correction for e, correction in zip(exponents, corrections, strict=True)]
    live = [jnp.where(r.gap > 0, e, jnp.inf) for r, e in zip(rivals, exponents, strict=True)]
    nearest = functools.reduce(jnp.minimum, live)
    scales = (jnp.exp(jnp.minimum(nearest - exponent, 30)) for exponent in exponents)
    terms = (factor * scale for factor, scale in zip(factors, scales, strict=True))
    return functools.reduce(jnp.add, terms)


def _balance(rivals: Rivals, share: Scalar) -> list[Scalar]:
    """Corrections to the exponents, within their rounding error, that make the slope 0.

    When two rivals tie at a large budget, z² is so great that its rounding decides which one
    seems to matter. The derivative needs their true weights, and at the optimum these balance.
    """
    exponents, factors = map(joining.stack, _slope_terms(rivals, share, 1 - share))
    sizes = jnp.log(jnp.abs(factors)) - exponents
    up, down = (jax.nn.logsumexp(sizes, where=side) for side in (factors > 0, factors < 0))
    slack = 16 * jnp.finfo(share.dtype).eps * jnp.min(exponents) + math.ulp(1)
    excess = up - down
    correction = jnp.where(jnp.abs(excess) <= slack, excess, 0)
    return [jnp.where(factor < 0, correction, 0) for factor in factors]
