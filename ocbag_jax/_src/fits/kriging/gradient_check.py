"""Do the partial derivatives belong to the values?"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ocbag_jax._src.base.pytree import take
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.fits.gradient_odds import GradientCheck
from ocbag_jax._src.fits.kriging.data import KrigingData
from ocbag_jax._src.fits.kriging.kernel import trend_rows
from ocbag_jax._src.fits.kriging.learning import learn
from ocbag_jax._src.fits.kriging.posterior import Posterior, condition
from ocbag_jax._src.fits.linalg import dot, inverse_root

_WIDER_NOISE = 1.25  # since a variance that is too low raises an alarm
_FAULT_SIZE = 3.0  # the prior of an offset or a factor, in standard errors of its estimate


def check_gradients(data: KrigingData) -> GradientCheck:
    """Weigh "the gradients are the mean's" against three faults.

    They may be off by constants, off by factors, or the gradient of an unrelated surface.
    """
    if data.channels == 1:
        return GradientCheck(jnp.asarray(False), jnp.asarray(False))
    variance = data.noise.variance
    typical = jnp.exp(jnp.mean(jnp.log(variance[:, data.members]), axis=1, keepdims=True))
    data = data._replace(
        noise=data.noise._replace(variance=_WIDER_NOISE * jnp.maximum(variance, typical))
    )
    is_value = (jnp.arange(data.channels) == 0)[:, None]
    kept = joining.stack([jnp.ones_like(is_value), is_value, ~is_value])
    learned = jax.lax.map(
        lambda rows: learn(data._replace(counts=jnp.where(rows, data.counts, 0))), kept
    )
    joint, values, gradients = learned.log_evidence

    posterior = condition(data, take(learned.models, (0, 1)), members_only=True)
    # A column for each partial derivative: 1, or the trend's slope, in that derivative's rows.
    # The readings themselves would not do for the slope, since they would explain their own noise.
    picks = jnp.repeat(jnp.eye(data.channels, dtype=joint.dtype)[:, 1:], len(data.members), axis=0)
    rows = trend_rows(data.points.positions[data.members], data.channels)
    slopes = dot(rows, posterior.coefficients)[:, None]
    # These odds take the learned surface as known, which few designs cannot make it.
    visited = jnp.sum(data.counts[0, data.members] > 0).astype(joint.dtype)
    trust = visited / (visited + len(posterior.coefficients))
    faults = [trust * _log_odds_of(posterior, columns) for columns in (picks, picks * slopes)]
    log_odds = jax.nn.logsumexp(joining.stack([values + gradients - joint, *faults])) - math.log(3)
    log_odds = jnp.where(jnp.any(data.counts[1:] > 0) & jnp.isfinite(log_odds), log_odds, 0)
    return GradientCheck.of(log_odds, jnp.all(data.counts[0] > 0))


def _log_odds_of(posterior: Posterior, columns: Float[Array, "rows n"]) -> Float[Array, ""]:
    """The Bayes factor for adding these columns to the trend, under Zellner's g-prior."""
    whitened = dot(posterior.whiten, posterior.root_precision[:, None] * columns)
    of_trend = dot(posterior.trend_root, dot(posterior.trend.T, whitened))
    own = dot(whitened.T, whitened)
    information = own - dot(of_trend.T, of_trend) + jnp.diag(1e-5 * jnp.diag(own) + 1e-20)
    scores = dot(inverse_root(information), dot(posterior.residual, whitened))
    widening, present = 1 + _FAULT_SIZE**2, jnp.sum(jnp.diag(own) > 0).astype(own.dtype)
    return (jnp.sum(scores**2) * (1 - 1 / widening) - present * math.log(widening)) / 2
