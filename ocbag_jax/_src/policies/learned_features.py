"""What a learned policy sees of each design. No feature has a unit, or depends on k or d."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ocbag_jax._src.allocation.comparison import compare_on_grid
from ocbag_jax._src.allocation.quadratic_surface import channel_precision, squared_scores
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.extremes import greatest, least
from ocbag_jax._src.designs.listing import one_variable
from ocbag_jax._src.fits.linalg import dot
from ocbag_jax._src.fits.quadratic.gls import fit_moments
from ocbag_jax._src.policies.regression import linear_fit
from ocbag_jax._src.policies.state import State

OF_A_DESIGN, OF_THE_STATE = 4, 5
ONE_VARIABLE = 6


def features(state: State, batch: int) -> tuple[Float[Array, "k design"], Float[Array, " state"]]:
    """Those of each design, and those that all designs share."""
    fit = linear_fit(state, use_gradients=True)
    _, squares, vectors = squared_scores(fit, state.tolerance)
    squares, precision = jnp.minimum(squares, 1e4), channel_precision(fit)
    lengths = jnp.sum(vectors**2, axis=1, keepdims=True)
    directions = vectors * jax.lax.rsqrt(jnp.where(lengths > 0, lengths, 1))
    # Not `dot`, whose derivative here the GPU compiler of JAX 0.10 cannot tile.
    levers = jnp.sum(fit.rows[:, :, None, :] * fit.root[None, None], axis=3)
    levers *= jnp.sqrt(precision + 1e-20)[:, None, None]
    leverage = jnp.sum(levers**2, axis=2)

    def worth(focus: float) -> Array:
        """The part of the rivals' gap variances that a quarter of a batch would remove."""
        weighted = directions.T * jax.nn.softmax(-focus * squares)[None]
        gains = jnp.sum(dot(levers, dot(weighted, directions)) * levers, axis=2)
        return jnp.sum(gains / (1 + batch / 4 * leverage), axis=0)

    counts = state.table.count.astype(squares.dtype)
    spent = jnp.maximum(jnp.sum(counts), 1)
    relative = [
        column / (greatest(column) + 1e-20) - 1
        for column in (worth(0.5), worth(0.05), jnp.sum(leverage, axis=0))
    ]
    shared = [
        jnp.log(spent / (batch * fit.rows.shape[2])) / 2,
        jnp.log(jnp.clip(jnp.mean(precision[1:]) / (precision[0] + 1e-20), 1e-3, 1e2)) / 3,
        jnp.log1p(least(squares)) / 2,
        jnp.linalg.norm(jax.nn.softmax(-squares / 2)),  # near 1 when one rival stands out
        jnp.asarray(1 - 2 / len(precision), squares.dtype),
    ]
    return joining.stack(
        [*(4 * column for column in relative), counts / spent], axis=1
    ), joining.stack(shared)


def one_variable_features(state: State) -> Float[Array, "k features"]:
    """For weights that were saved with release 1.0."""
    fit, x = fit_moments(state.moments, use_gradients=True), state.grid.positions
    comparison = compare_on_grid(fit, one_variable(state.grid))
    midpoint = (comparison.best + comparison.rivals[0]) / 2
    # The covariance of each design's value and gradient with the slope at the midpoint.
    lever = 2 * fit.curvature_var * (midpoint - fit.pivot)
    with_value = fit.slope_var * (x - fit.centre) + lever * ((x - fit.pivot) ** 2 - fit.spread)
    with_gradient = fit.slope_var + 2 * lever * (x - fit.pivot)
    variance = fit.gradient_variance(midpoint)
    worth = (with_value / variance) ** 2 + (with_gradient / variance) ** 2 * (
        fit.value_var / fit.gradient_var
    )
    vagueness = fit.curvature_var / (fit.curvature_var + fit.curvature**2)
    value_share = fit.gradient_var / (fit.value_var + fit.gradient_var)
    columns = (
        4 * (worth / jnp.maximum(greatest(worth), 1e-30) - 1),
        *(x * x, x * midpoint, midpoint**2, jnp.sqrt(vagueness), value_share),
    )
    return joining.stack(jnp.broadcast_arrays(*columns), axis=1)
