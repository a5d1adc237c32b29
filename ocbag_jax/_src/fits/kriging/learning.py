"""The amplitude and a length for each variable, learned afresh from the data at each decision.

A few Newton steps ascend their posterior, with the average information (Gilmour, Thompson and
Cullis, 1995) for the Hessian. That curvature also gives the evidence, by Laplace's approximation.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ocbag_jax._src.base.pytree import take
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.fits.kriging.data import KrigingData
from ocbag_jax._src.fits.kriging.kernel import correlation_times
from ocbag_jax._src.fits.kriging.posterior import Model, condition, member_covariance
from ocbag_jax._src.fits.linalg import dot, inverse_root

# The prior: the amplitude's median and log standard deviation, in standardised values.
AMPLITUDE, AMPLITUDE_SPREAD = 0.05, 3.0
# The median length in two variables, which grows as the root of their number, and the log
# standard deviations that all lengths share and that each has of its own.
LENGTH, SHARED_SPREAD, OWN_SPREAD = 1.2, 0.6, 0.7
STEP_LIMITS = (2.5, 2.0, 1.2, 0.7)  # on the log amplitude; a log length may move a third as far
ROUGHER = 1.5  # posterior standard deviations toward roughness, for the third model
PRIOR = (0.5, 0.35, 0.15)  # of the quadratic alone, the learned model, and the rougher one


class Learned(NamedTuple):
    models: Model  # the three, stacked
    # Added to minus half of a model's deviance, it gives its log posterior.
    log_prior: Float[Array, " 3"]
    log_evidence: Float[Array, ""]  # of the Gaussian process on the members, near the optimum


def learn(data: KrigingData) -> Learned:
    dtype = data.unit.dtype
    size = data.points.positions.shape[1] + data.points.categories.shape[1]
    centre = np.log([AMPLITUDE, *[LENGTH * math.sqrt(size / 2)] * size]).astype(dtype)
    spread = np.diag([AMPLITUDE_SPREAD**2, *[OWN_SPREAD**2] * size])
    spread[1:, 1:] += SHARED_SPREAD**2
    prior = np.linalg.inv(spread).astype(dtype)
    reach = np.append(1, np.full(size, 3)).astype(dtype)

    def step(logs: Array, limit: Array) -> tuple[Array, tuple[Array, Array]]:
        deviance, slope, curvature = _deviance_and_derivatives(data, logs)
        root = inverse_root(curvature / 2 + prior)
        move = -dot(dot(root, slope / 2 + dot(prior, logs - centre)), root)
        move *= limit / jnp.maximum(jnp.max(jnp.abs(move) * reach), limit)
        # Where the matrix could not be factored, shorter lengths make it easier.
        return logs + jnp.where(jnp.isfinite(move), move, -0.3), (root, deviance + penalty(logs))

    def penalty(logs: Array) -> Array:
        return jnp.sum((logs - centre) * dot(prior, logs - centre))

    path: tuple[Array, Array]
    logs, path = jax.lax.scan(step, jnp.asarray(centre), jnp.array(STEP_LIMITS, dtype))
    roots, scores = path
    root = jnp.where(jnp.all(jnp.isfinite(roots[-1])), roots[-1], jnp.eye(size + 1, dtype=dtype))
    volume = jnp.sum(jnp.log(jnp.diag(root))) - float(np.linalg.slogdet(spread)[1]) / 2
    direction = dot(root, np.append(1, np.full(size, -4 / size)).astype(dtype))
    rougher = logs + ROUGHER * dot(direction, root) / jnp.linalg.norm(direction)
    three = joining.stack([logs, logs, rougher])
    models = Model(jnp.exp(three[:, 0]).at[0].set(0), three[:, 1:])
    # The rougher model stands for that side of the posterior, whose density there is lower.
    shares = joining.stack([0, -penalty(logs) / 2, (ROUGHER**2 - penalty(rougher)) / 2])
    log_prior = np.log(PRIOR).astype(dtype) + shares.at[1:].add(volume)
    return Learned(models, log_prior, volume - jnp.nanmin(scores) / 2)


def _deviance_and_derivatives(data: KrigingData, logs: Array) -> tuple[Array, Array, Array]:
    def model_of(logs: Array) -> Model:
        return Model(jnp.exp(logs[0]), logs[1:])

    covariance, pull_back = jax.vjp(lambda logs: member_covariance(data, model_of(logs)), logs)
    posterior = condition(data, model_of(logs), covariance, members_only=True)
    # P, the precision of the readings once the trend is integrated out, and α = P y.
    whiten = posterior.whiten * posterior.root_precision[None, :]
    by_trend = dot(dot(posterior.trend_root, posterior.trend.T), whiten)
    precision = dot(whiten.T, whiten) - dot(by_trend.T, by_trend)
    weights = dot(posterior.residual, whiten)
    (slope,) = pull_back(precision - jnp.outer(weights, weights))

    def fitted(logs: Array) -> Array:
        points, by_channel = take(data.points, data.members), weights.reshape(data.channels, -1)
        return jnp.exp(logs[0]) * correlation_times(points, logs[1:], by_channel).ravel()

    changes = jax.vmap(lambda axis: jax.jvp(fitted, (logs,), (axis,))[1])(
        jnp.eye(len(logs), dtype=logs.dtype)
    )
    whitened, of_trend = dot(changes, whiten.T), dot(changes, by_trend.T)
    whitened -= dot(dot(of_trend, posterior.trend_root), posterior.trend.T)
    return posterior.deviance, slope, dot(whitened, whitened.T)
