"""What one kriging model says of every design, and of its gap to the best."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.base.pytree import take
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.fits.kriging.data import KrigingData
from ocbag_jax._src.fits.kriging.learning import learn
from ocbag_jax._src.fits.kriging.posterior import (
    Errors,
    Posterior,
    condition,
    errors_at,
    prior_between,
)
from ocbag_jax._src.fits.linalg import dot
from ocbag_jax._src.fits.odd_designs import Fitted

T = TypeVar("T")
_CHUNK = 4096  # designs at a time, which bounds the memory


@jax.jit
def posteriors(data: KrigingData) -> tuple[Posterior, Float[Array, " models"]]:
    """Each model's posterior, stacked, and its log posterior probability up to a constant."""
    learned = learn(data)
    found = jax.lax.map(lambda model: condition(data, model), learned.models)
    scores = learned.log_prior - found.deviance / 2
    return found, jnp.where(jnp.isfinite(scores), scores, -jnp.inf)


class Belief(NamedTuple):
    fit: Fitted
    gap_variance: Float[Array, " k"]  # of each design's mean less the reference's


def believe(
    data: KrigingData, posterior: Posterior, reference: Int[Array, ""] | None = None
) -> tuple[Belief, Int[Array, ""]]:
    """The belief about a reference design: the one given, or else the lowest of this model."""
    model, size = posterior.model, len(data.nugget)
    # A design outside the matrix takes in its own runs here. The quadratic alone has them all.
    outside = jnp.where(data.is_member | (model.amplitude == 0), 0, data.precision[0])

    def marginals(errors: Errors) -> tuple[Array, Array, Array]:
        prior = errors.own_var + jnp.where(errors.direct, 0, model.amplitude)
        variance = (
            prior + jnp.sum(errors.by_trend**2, axis=0) - jnp.sum(errors.explained**2, axis=0)
        )
        variance = jnp.maximum(variance, 1e-6 * prior)
        kept = 1 / (1 + outside[errors.index] * variance)
        return (
            kept * errors.mean + (1 - kept) * data.readings[0, errors.index],
            kept * variance,
            kept,
        )

    def at(index: Array) -> Errors:
        return errors_at(data, posterior, index, 1)

    whole = at(jnp.arange(size, dtype=jnp.int32)) if size <= _CHUNK else None
    if reference is None:
        means = marginals(whole)[0] if whole else _in_chunks(lambda i: marginals(at(i))[0], size)
        reference = jnp.argmin(means).astype(jnp.int32)
    base = at(reference[None])
    _, base_var, base_kept = marginals(base)

    def compare(errors: Errors) -> tuple[Array, Array, Array]:
        mean, variance, kept = marginals(errors)
        priors = [e.own_var + jnp.where(e.direct, 0, model.amplitude) for e in (errors, base)]
        gap = priors[0] + priors[1] - 2 * prior_between(data, model, errors, base)[:, 0]
        gap += jnp.sum((errors.by_trend - base.by_trend) ** 2, axis=0)
        gap -= jnp.sum((errors.explained - base.explained) ** 2, axis=0)
        both = kept * base_kept
        gap = both * gap + (1 - base_kept) * variance + (1 - kept) * base_var
        return mean, variance, jnp.maximum(gap, 1e-6 * (priors[0] + priors[1]) + 1e-20)

    mean, variance, gap = compare(whole) if whole else _in_chunks(lambda i: compare(at(i)), size)
    precision, noise = data.precision[0], data.noise
    residual = jnp.where(precision > 0, data.readings[0] - mean, 0)
    fit = Fitted(
        mean, variance, residual, precision, precision * variance, noise.variance[0], noise.dof
    )
    return Belief(fit, gap), reference


def gap_correlations(
    data: KrigingData, posterior: Posterior, rivals: Int[Array, " n"], best: Int[Array, ""]
) -> Float[Array, "n n"]:
    """Among the rivals' gaps to the best."""
    errors = errors_at(data, posterior, joining.append(rivals, best), 1)
    prior = prior_between(data, posterior.model, errors, errors)
    prior = prior[:-1, :-1] - prior[:-1, -1:] - prior[-1:, :-1] + prior[-1, -1]
    trend, explained = (part[:, :-1] - part[:, -1:] for part in (errors.by_trend, errors.explained))
    covariance = prior + dot(trend.T, trend) - dot(explained.T, explained)
    scale = jax.lax.rsqrt(jnp.maximum(jnp.diag(covariance), 1e-30))
    return jnp.clip(covariance * jnp.outer(scale, scale), -1, 1)


def _in_chunks(function: Callable[[Array], T], size: int) -> T:
    index = jnp.arange(-(-size // _CHUNK) * _CHUNK, dtype=jnp.int32).reshape(-1, _CHUNK)
    found = jax.lax.map(function, jnp.minimum(index, size - 1))
    return take(jax.tree.map(jnp.ravel, found), slice(size))
