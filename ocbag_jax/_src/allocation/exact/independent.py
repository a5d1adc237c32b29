"""The allocation among independent designs: OCBA's closed form, and the maximiser of APCS."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ocbag_jax._src.base import checks
from ocbag_jax._src.compiler.fusion import greatest, least
from ocbag_jax._src.samples import normal


class IndependentAllocation(NamedTuple):
    shares: Float[Array, " k"]
    log_error: Float[Array, ""]  # log(1 − APCS) at those shares


def ocba(means: ArrayLike, variances: ArrayLike, budget: ArrayLike = 1.0) -> IndependentAllocation:
    """OCBA's shares, which do not depend on the budget. The lowest mean is the best.

        α_i ∝ (σ_i/δ_i)²        α_b = σ_b √Σ (α_i/σ_i)²

    >>> ocba([0.0, 1.0, 2.0], variances=1.0).shares.round(2)
    Array([0.45, 0.44, 0.11], dtype=float32)
    """
    means, variances, budget = _checked(means, variances, budget)
    targets = ocba_targets(means, variances)
    shares = targets / jnp.sum(targets)
    return IndependentAllocation(shares, _log_error(budget * shares, means, variances))


def exact_independent(
    means: ArrayLike, variances: ArrayLike, budget: ArrayLike, *, steps: int = 200
) -> IndependentAllocation:
    """The shares of `budget` runs that maximise APCS, by Adam on their logarithms from OCBA's.

        APCS = 1 − Σ Φ(−δ_i / √(σ_i²/n_i + σ_b²/n_b))

    It is a pure function, for `jit` and `vmap`. Its derivative is that of the steps it takes.
    """
    import optax  # slow to import, and most runs never need it

    means, variances, budget = _checked(means, variances, budget)
    steps = checks.whole_number("steps", steps, 1)
    optimizer = optax.adam(optax.exponential_decay(0.3, steps, 0.003), b1=0.8, b2=0.9, eps=1e-12)

    def loss(logits: Array) -> Array:
        return _log_error(budget * jax.nn.softmax(logits), means, variances)

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        logits, state = carry
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its step count with floats
            change, state = optimizer.update(jax.grad(loss)(logits), state)
        return (jnp.maximum(jax.nn.log_softmax(logits + change), -25), state), None

    start = jnp.log(ocba(means, variances).shares + 1e-3 / len(means))
    logits = jax.lax.scan(step, (start, optimizer.init(start)), length=steps)[0][0]
    return IndependentAllocation(jax.nn.softmax(logits), loss(logits))


def ocba_targets(
    means: Float[Array, " k"], variances: Float[Array, " k"], tolerance: Array | float = 0.0
) -> Float[Array, " k"]:
    """The totals, up to a factor. Designs tied with the best share the budget with it."""
    if len(means) == 1:
        return jnp.ones_like(means)
    is_best = jnp.arange(len(means)) == jnp.argmin(means)
    gaps = means - least(means) + tolerance
    # Gaps and variances enter relative to the extreme one, so that nothing overflows.
    closeness = jnp.where(is_best, 0, closeness_of(jnp.where(is_best, greatest(gaps), gaps)))
    variances = jnp.maximum(variances / greatest(variances), 1e-18)
    targets = variances * closeness
    best_variance = jnp.sum(jnp.where(is_best, variances, 0))
    return jnp.where(is_best, jnp.sqrt(best_variance * jnp.sum(targets * closeness)), targets)


def closeness_of(gaps: Float[Array, " k"]) -> Float[Array, " k"]:
    """1/δ², over its largest value. Gaps of 0 have it all."""
    further = gaps > jnp.min(gaps)
    return jnp.where(further, least(gaps) / jnp.where(further, gaps, 1), 1) ** 2


def _log_error(counts: Array, means: Array, variances: Array) -> Float[Array, ""]:
    best = jnp.argmin(means)
    errors = variances / (counts + 1e-12)
    scores = (means - means[best]) * jax.lax.rsqrt(errors + errors[best])
    return jax.nn.logsumexp(normal.log_tail(scores).at[best].set(-1e30))


def _checked(means: ArrayLike, variances: ArrayLike, budget: ArrayLike) -> tuple[Array, ...]:
    centres = checks.finite("means", means)
    spreads = checks.positive("variances", variances)
    if centres.ndim != 1 or len(centres) < 2 or spreads.shape not in ((), centres.shape):
        raise ValueError(
            "means must list two or more numbers, and variances one number or as many; got shapes "
            f"{centres.shape} and {spreads.shape}"
        )
    runs = checks.positive_scalar("budget", budget)
    gaps = jnp.asarray(centres - centres.min(), float)
    return gaps, jnp.broadcast_to(jnp.asarray(spreads, float), gaps.shape), jnp.asarray(runs, float)
