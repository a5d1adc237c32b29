"""The problem that Theorem 1 restricts: shares over every design, given the runs already spent."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ocbag_jax._src.allocation.comparison import Comparison, experiment_of
from ocbag_jax._src.allocation.descent import Optimizer
from ocbag_jax._src.allocation.experiment import Experiment
from ocbag_jax._src.allocation.interior_point import polished, with_derivatives
from ocbag_jax._src.allocation.simplex import mirror_descent
from ocbag_jax._src.base import checks
from ocbag_jax._src.base.pytree import pytree
from ocbag_jax._src.designs.listing import checked_designs
from ocbag_jax._src.fits.quadratic.moments import Scalar

_FIRST_STEPS, _USER_STEPS = 12, 2000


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
    polish = optimizer is None and steps is None
    if steps is None:
        steps = _FIRST_STEPS if polish else _USER_STEPS
    experiment = experiment_of(x, comparison, budget, counts)
    return _solve(experiment, optimizer, checks.whole_number("steps", steps, 1), polish, tolerance)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _solve(
    experiment: Experiment, optimizer: Optimizer, steps: int, polish: bool, tolerance: float
) -> DesignAllocation:
    fixed = jax.lax.stop_gradient(experiment)
    best = mirror_descent(fixed, optimizer, steps)
    lowest, shares, bound = polished(fixed, best) if polish else best
    size = jnp.maximum(jnp.abs(lowest), 1)
    # The bound is itself rounded, and the certificate must never be too small.
    gap = jnp.maximum(lowest - bound, 0) + 200 * jnp.finfo(lowest.dtype).eps * size
    converged = jnp.isfinite(gap) & (gap <= tolerance * size) & jnp.all(fixed.gaps >= 0)
    # At the optimum the value does not feel the shares' change (the envelope theorem).
    apcs = -jnp.expm1(experiment.log_error(shares))
    shares = with_derivatives(experiment, shares)
    return DesignAllocation(shares, apcs, experiment.gap_variances(shares), gap, converged)
