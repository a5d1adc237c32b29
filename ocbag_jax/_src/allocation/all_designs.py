"""The problem that Theorem 1 restricts: shares over every design, given the runs already spent."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ocbag_jax._src.allocation.comparison import Comparison, checked
from ocbag_jax._src.base import checks
from ocbag_jax._src.base.pytree import choose, pytree
from ocbag_jax._src.fits.quadratic.gls import solve
from ocbag_jax._src.fits.quadratic.moments import GradientMoments, Scalar, ValueMoments
from ocbag_jax._src.samples import normal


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
    optimizer: Any = None,
    steps: int = 2000,
    tolerance: float = 1e-3,
) -> DesignAllocation:
    """The shares of a further `budget`, over all `designs`, that maximise APCS.

    log(1 − APCS) is convex in the shares, so its tangent plane at any step bounds the optimum
    from below (the Frank-Wolfe bound). The best such bound certifies the result.

    Args:
        designs: The k candidates.
        comparison: The best design, its rivals, their gaps and the noise.
        budget: The replications to share out.
        counts: The replications already made at each design. None means none.
        optimizer: Any optax optimiser that needs only gradients. It moves the logarithms of the
            shares along the gradient in the shares (mirror descent). The default is Adam.
        steps: How many steps to take.
        tolerance: The optimality gap that counts as converged, relative to |log(1 − APCS)|
            where that is above 1.

    The result is not differentiated: its derivatives are 0.

    >>> comparison = Comparison(best=0.2, rivals=[0.0, 0.4], gaps=[0.052, 0.028])
    >>> result = over_all_designs(jnp.linspace(-1, 1, 11), comparison, budget=100)
    >>> round(float(result.shares[0]), 2), bool(result.converged)
    (0.35, True)
    """
    x = checks.design_array(designs)
    if len(x) < 2:
        raise ValueError("designs must hold at least 2 to fit a quadratic")
    spent = jnp.zeros(len(x)) if counts is None else checks.non_negative("counts", counts)
    if spent.shape != x.shape:
        raise ValueError(f"counts has shape {spent.shape}, but designs has shape {x.shape}")
    total = checks.scalar("budget", checks.positive("budget", budget))
    problem = (
        *checked(comparison, designs=x),
        jnp.asarray(total, float),
        jnp.asarray(spent, float),
    )
    steps = checks.whole_number("steps", steps, 1)
    checks.scalar("tolerance", checks.positive("tolerance", tolerance))
    return _solve(*jax.lax.stop_gradient(problem), optimizer, steps, tolerance)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _solve(
    comparison: Comparison,
    x: Array,
    budget: Scalar,
    counts: Array,
    optimizer: Any,
    steps: int,
    tolerance: float,
) -> DesignAllocation:
    import optax  # slow to import, and most runs never need it

    if optimizer is None:
        rate = optax.exponential_decay(1.0, steps, 1e-3)
        optimizer = optax.adam(rate, b1=0.7, b2=0.99, eps=1e-4)
    middle, width = (x.max() + x.min()) / 2, (x.max() - x.min()) / 2
    position, rivals, best = ((p - middle) / width for p in (x, comparison.rivals, comparison.best))

    def variances(shares: Array) -> Array:
        runs, blank = counts + budget * shares, jnp.zeros_like(x)
        moments = ValueMoments.of(position, runs, blank), GradientMoments.of(position, runs, blank)
        fit = solve(*moments, comparison.value_var, comparison.gradient_var * width**2)
        return fit.gap_variance(rivals, best)

    def log_error(shares: Array) -> Scalar:
        return jax.nn.logsumexp(normal.log_tail(comparison.gaps / jnp.sqrt(variances(shares))))

    def descend(_: Array, carry: Any) -> Any:
        logits, state, (lowest, kept), bound = carry
        shares = jax.nn.softmax(logits)
        value, grad = jax.value_and_grad(log_error)(shares)
        mean = jnp.sum(shares * grad)
        bound = jnp.fmax(bound, value - (mean - jnp.min(grad)))
        direction = (grad - mean) / jnp.maximum(jnp.abs(mean), 1e-30)
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its step count with floats
            update, state = optimizer.update(direction, state, logits)
        logits = optax.apply_updates(logits, update)
        logits = jnp.maximum(logits - jnp.max(logits), -20)  # so that a dropped design can return
        return logits, state, choose(value < lowest, (value, shares), (lowest, kept)), bound

    logits, far = jnp.zeros_like(x), jnp.full_like(budget, jnp.inf)
    start = logits, optimizer.init(logits), (far, jax.nn.softmax(logits)), -far
    _, _, (lowest, shares), bound = jax.lax.fori_loop(0, steps, descend, start)
    gap = jnp.maximum(lowest - bound, 0)
    converged = jnp.isfinite(gap) & (gap <= tolerance * jnp.maximum(jnp.abs(lowest), 1))
    converged &= jnp.all(comparison.gaps >= 0)
    return DesignAllocation(shares, -jnp.expm1(lowest), variances(shares), gap, converged)
