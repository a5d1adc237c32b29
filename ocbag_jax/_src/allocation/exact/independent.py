"""The allocation among independent designs: OCBA's closed form, and the maximiser of APCS."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ocbag_jax._src.allocation.exact.optimum import Slopes, at_optimum
from ocbag_jax._src.base import checks
from ocbag_jax._src.compiler.fusion import batched_like, greatest, least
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
    means, variances = checked_gaps(means, variances)
    budget = jnp.asarray(checks.positive_scalar("budget", budget), float)
    targets = ocba_targets(means, variances)
    shares = targets / jnp.sum(targets)
    return IndependentAllocation(shares, _log_error(budget * shares, means, variances))


def exact_independent(
    means: ArrayLike, variances: ArrayLike, budget: ArrayLike, *, steps: int = 200
) -> IndependentAllocation:
    """The shares of `budget` runs that maximise APCS, by up to `steps` of Newton's from OCBA's.

        APCS = 1 − Σ Φ(−δ_i / √(σ_i²/n_i + σ_b²/n_b))

    Derivatives come from the optimality conditions and not from the steps.
    """
    gaps, variances = checked_gaps(means, variances)
    budget = jnp.asarray(checks.positive_scalar("budget", budget), float)
    shares = _exact_shares(gaps, variances / budget, checks.whole_number("steps", steps, 1))
    return IndependentAllocation(shares, _log_error(budget * shares, gaps, variances))


@jax.jit
def _exact_shares(gaps: Array, variances: Array, steps: int) -> Float[Array, " k"]:
    """`variances` are of a mean that gets the whole budget."""
    is_best = jnp.arange(len(gaps)) == jnp.argmin(gaps)
    unit = jax.lax.stop_gradient(greatest(variances))
    scores = gaps * jax.lax.rsqrt(unit)
    # A rival that ties with the best is worth no runs, and nor is one far behind. Within these
    # limits they get next to none, and float32 has room.
    furthest = 1e3 * jnp.maximum(least(jnp.where(is_best, jnp.inf, scores)), 1)
    problem = jnp.clip(scores, 1e-5, jax.lax.stop_gradient(furthest)), variances / unit

    def slopes(gaps: Array, variances: Array, shares: Array) -> Array:
        """The logarithm of what more of each rival's share would add to APCS.

        The best's is level with those when (α_b/σ_b)² = Σ (α_i/σ_i)², a form that has no corner.
        """
        errors = variances / shares
        gap_errors = errors + jnp.sum(errors, where=is_best)
        rivals = jnp.log(gaps * errors / shares) - gaps**2 / gap_errors / 2
        rivals -= 1.5 * jnp.log(gap_errors)
        weights = shares / errors
        balance = jnp.log(jnp.sum(weights, where=~is_best) / weights)
        return jnp.where(is_best, jnp.mean(rivals, where=~is_best) + balance, rivals)

    def leveller(linear: Slopes, change: Array) -> Array:
        """A rival's slope has only its own share and the best's, so this takes linear time."""
        best = is_best.astype(change.dtype)
        diagonal = jnp.where(is_best, 1, linear(1 - best))
        with_best = jnp.where(is_best, 1, -linear(best) / diagonal)

        def solve(side: Array) -> Array:
            alone = jnp.where(is_best, 0, side / diagonal)
            left = jnp.sum(best * (side - linear(alone)))
            return alone + with_best * left / jnp.sum(best * linear(with_best))

        along = solve(change)
        level = solve(jnp.ones_like(change))
        return level * jnp.sum(along) / jnp.sum(level) - along

    def improve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shares, left = carry
        values, linear = jax.linearize(functools.partial(slopes, *fixed), shares)
        growth = leveller(linear, values - values[jnp.argmax(is_best)]) / shares
        moved = shares * jnp.clip(1 + growth, 0.3, 3)
        settled = jnp.max(jnp.abs(growth)) < jnp.finfo(shares.dtype).eps ** 0.6
        return moved / jnp.sum(moved), jnp.where(settled, 0, left - 1)

    fixed = jax.lax.stop_gradient(problem)
    targets = ocba_targets(jnp.where(is_best, 0, fixed[0]), fixed[1])
    most = batched_like(targets[0], jnp.asarray(steps))
    start = targets / jnp.sum(targets) + 1e-3 / len(gaps), most
    shares = jax.lax.while_loop(lambda carry: carry[1] > 0, improve, start)[0]
    return at_optimum(functools.partial(slopes, *problem), shares, leveller)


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


def checked_gaps(means: ArrayLike, variances: ArrayLike) -> tuple[Array, Array]:
    """Each mean less the lowest, and a variance for each."""
    centres = checks.finite("means", means)
    spreads = checks.positive("variances", variances)
    if centres.ndim != 1 or len(centres) < 2 or spreads.shape not in ((), centres.shape):
        raise ValueError(
            "means must list two or more numbers, and variances one number or as many; got shapes "
            f"{centres.shape} and {spreads.shape}"
        )
    gaps = jnp.asarray(centres - centres.min(), float)
    return gaps, jnp.broadcast_to(jnp.asarray(spreads, float), gaps.shape)
