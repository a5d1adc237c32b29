"""The problem that Theorem 1 restricts: shares over every design, given the runs already spent."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ocbag_jax._src.allocation.comparison import Comparison, experiment_of
from ocbag_jax._src.allocation.descent import Optimizer
from ocbag_jax._src.allocation.experiment import Experiment
from ocbag_jax._src.allocation.interior_point import polished, with_derivatives
from ocbag_jax._src.allocation.simplex import Best, mirror_descent
from ocbag_jax._src.base import checks
from ocbag_jax._src.base.pytree import choose, pytree
from ocbag_jax._src.compiler.fusion import batched_like
from ocbag_jax._src.designs.listing import checked_designs
from ocbag_jax._src.fits.quadratic.moments import Scalar

_FIRST_STEPS, _MOST_STEPS, _USER_STEPS = 12, 1200, 2000


@pytree
class DesignAllocation:
    shares: Float[Array, " k"]
    apcs: Scalar
    gap_variances: Float[Array, " rivals"]  # ζ
    optimality_gap: Scalar  # no shares make log(1 − APCS) lower than ours by more than this
    converged: Bool[Array, ""]


def over_all_designs(
    designs: ArrayLike,
    comparison: Comparison,
    budget: ArrayLike,
    counts: ArrayLike | None = None,
    *,
    optimizer: Optimizer = None,
    steps: int | None = None,
    tolerance: float = 1e-3,
) -> DesignAllocation:
    """The shares of a further `budget`, over all `designs`, that maximise APCS.

    log(1 − APCS) is convex in the shares, so its tangent plane at any step bounds the optimum
    from below (the Frank-Wolfe bound). The best such bound certifies the result.

    Args:
        designs: The k candidates: numbers, or an array of shape (k, d).
        comparison: The best design, its rivals, their gaps and the noise.
        budget: The replications to share out.
        counts: The replications already made at each design. None means none.
        optimizer: An optax optimiser. It moves the logarithms of the shares along the gradient in
            the shares (mirror descent). By default Adam finds the likely supports, and Newton's
            method finishes on them. With `optimizer` or `steps`, the optimiser works alone.
        steps: How many steps it takes; with your optimiser, 2,000 by default.
        tolerance: The optimality gap that counts as converged, relative to |log(1 − APCS)|
            where that is above 1.

    First derivatives, forward and reverse, come from the optimality conditions and not from the
    steps. They hold wherever the supports do not change.

    >>> comparison = Comparison(best=0.2, rivals=[0.0, 0.4], gaps=[0.052, 0.028])
    >>> result = over_all_designs(jnp.linspace(-1, 1, 11), comparison, budget=100)
    >>> round(float(result.shares[0]), 2), bool(result.converged)
    (0.35, True)
    """
    x = checked_designs(designs)
    if len(x) < 2:
        raise ValueError("designs must hold at least 2 to fit a quadratic")
    checks.scalar("tolerance", checks.positive("tolerance", tolerance))
    if optimizer is not None or steps is not None:
        steps = checks.whole_number("steps", _USER_STEPS if steps is None else steps, 1)
    return _solve(experiment_of(x, comparison, budget, counts), optimizer, steps, tolerance)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _solve(
    experiment: Experiment, optimizer: Optimizer, steps: int | None, tolerance: float
) -> DesignAllocation:
    fixed = jax.lax.stop_gradient(experiment)
    best = _searched(fixed, tolerance) if steps is None else mirror_descent(fixed, optimizer, steps)
    lowest, shares, bound = best
    size = jnp.maximum(jnp.abs(lowest), 1)
    # The bound is itself rounded, and the certificate must never be too small.
    gap = jnp.maximum(lowest - bound, 0) + 200 * jnp.finfo(lowest.dtype).eps * size
    converged = jnp.isfinite(gap) & (gap <= tolerance * size) & jnp.all(fixed.gaps >= 0)
    # At the optimum the value does not feel the shares' change (the envelope theorem).
    apcs = -jnp.expm1(experiment.log_error(shares))
    shares = with_derivatives(experiment, shares)
    return DesignAllocation(shares, apcs, experiment.gap_variances(shares), gap, converged)


def _searched(experiment: Experiment, tolerance: float) -> Best:
    """Adam and then Newton's method, and both again with ten times the steps while that fails.

    Where APCS is all but 1 the function nearly has a corner, and Newton needs a close start.
    """

    def attempt(carry: tuple[Best, Array]) -> tuple[Best, Array]:
        best, steps = carry
        found = polished(experiment, mirror_descent(experiment, None, steps))
        bound = jnp.fmax(best.bound, found.bound)
        return choose(best.value < found.value, best, found)._replace(bound=bound), 10 * steps

    def unsolved(carry: tuple[Best, Array]) -> Array:
        return ~(carry[0].gap <= tolerance / 2) & (carry[1] <= _MOST_STEPS)

    start = batched_like(experiment.gaps[0], (Best.at_first(experiment), jnp.int32(_FIRST_STEPS)))
    return jax.lax.while_loop(unsolved, attempt, start)[0]
