"""OCBAG's two allocations in several variables, where two supports no longer suffice."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.experiment import Experiment
from ocbag_jax._src.allocation.simplex import mirror_descent
from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.fits.linalg import dot
from ocbag_jax._src.fits.quadratic.surface import LinearFit, covariance_root, information

PARTS = 4  # of a batch, for the cheap rule
EXACT_STEPS = 40
EXACT_RIVALS = 64  # the closest; the others' part of 1 − APCS hardly moves the shares


def squared_scores(
    fit: LinearFit, tolerance: Array
) -> tuple[Int[Array, ""], Float[Array, " k"], Array]:
    """The best design, each design's z² (infinite for the best), and its whitened contrast."""
    best = jnp.argmin(fit.means).astype(jnp.int32)
    gaps, vectors = fit.gaps(best)
    squares = ratio((gaps + tolerance) ** 2, jnp.sum(vectors**2, axis=1))
    return best, jnp.where(jnp.arange(len(gaps)) == best, jnp.inf, squares), vectors


def channel_precision(fit: LinearFit) -> Float[Array, " channels"]:
    """Of one more replication; 0 for a partial derivative that the simulator does not give."""
    return jnp.where(jnp.any(fit.weights > 0, axis=1), 1 / fit.noise_var, 0)


def for_closest_rival(
    fit: LinearFit, sizes: Float[Array, " parts"], tolerance: Array
) -> Int[Array, " parts"]:
    """A design for each part of a batch: where the closest rival's gap variance falls fastest.

    These are Frank-Wolfe steps toward the design of experiments that minimises that variance,
    which is what the closed form (18) does in one variable.
    """
    best, squares, _ = squared_scores(fit, tolerance)
    contrast, precision = (
        fit.rows[0, jnp.argmin(squares)] - fit.rows[0, best],
        channel_precision(fit),
    )

    def place_part(matrix: Array, size: Array) -> tuple[Array, Array]:
        root = covariance_root(matrix)
        levers = dot(fit.rows, dot(dot(root, contrast), root))
        chosen = jnp.argmax(jnp.sum(precision[:, None] * levers**2, axis=0)).astype(jnp.int32)
        rows = fit.rows[:, chosen]
        return matrix + jnp.sum(
            (size * precision)[:, None, None] * rows[:, :, None] * rows[:, None, :], axis=0
        ), chosen

    return jax.lax.scan(place_part, information(fit.rows, fit.weights), sizes)[1]


def for_all_rivals(fit: LinearFit, size: Float[Array, ""], tolerance: Array) -> Float[Array, " k"]:
    """The shares of a batch that maximise APCS, given the runs so far."""
    best, squares, _ = squared_scores(fit, tolerance)
    rivals = jax.lax.top_k(-squares, min(EXACT_RIVALS, len(squares) - 1))[1]
    contrasts = fit.rows[0, rivals] - fit.rows[0, best][None]
    gaps = jnp.maximum(dot(contrasts, fit.coefficients), 0) + tolerance
    experiment = Experiment.of(
        fit.rows, channel_precision(fit), size, 0 * fit.weights[0], contrasts, gaps
    )
    experiment = experiment._replace(known=information(fit.rows, fit.weights))
    return mirror_descent(jax.lax.stop_gradient(experiment), None, EXACT_STEPS).shares
