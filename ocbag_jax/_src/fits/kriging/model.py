"""A quadratic plus a Gaussian process, with room for what simulators do.

    mean     = quadratic + Matérn 5/2 process + a second such process + a design's own offset
    gradient = slope of the first two, which is biased if the third is there

The sizes of the parts and the kernel's axes are learned afresh at each decision. A few Newton steps
ascend their posterior, with the average information (Gilmour, Thompson and Cullis, 1995) for the
Hessian. Each hypothesis then leaves some parts out, and Laplace's approximation gives its evidence.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.fusion import once
from ocbag_jax._src.fits import independent
from ocbag_jax._src.fits.hypotheses import Fitted, Hypotheses
from ocbag_jax._src.fits.kriging import conditioning
from ocbag_jax._src.fits.kriging.conditioning import KrigingData, Model
from ocbag_jax._src.fits.kriging.kernel import Metric, sheared_pairs
from ocbag_jax._src.fits.kriging.surface import predict
from ocbag_jax._src.fits.linalg import dot, inverse_root
from ocbag_jax._src.fits.prior import Component
from ocbag_jax._src.fits.readings import Readings

# The parameters are the logarithms of these variances, the log lengths, and the shears.
AMPLITUDE, WALL, OFFSETS, BIAS, LENGTHS = range(5)
# The prior median of each variance, and the standard deviation of its logarithm. The amplitude is
# in standardised values. Offsets and biases are over the square of the typical height.
_MEDIANS = (0.05, 1e-3, 0.1, 0.5)
_SPREADS = (3.0, 2.0, 3.0, 1.5)
# The median length in two variables, which grows as the root of their number, and the standard
# deviations that all log lengths share, that each has of its own, and of a shear.
_LENGTH = 1.2
_SHARED_SPREAD = 0.6
_OWN_SPREAD = 0.7
_SHEAR_SPREAD = 0.5
_STEP_LIMITS = (2.5, 2.0, 1.2, 0.7)  # on a log variance; the others may move a third as far
_ROUGHER = 1.5  # posterior standard deviations toward shorter lengths, for the wavy hypothesis

# Each hypothesis, and whether it has the process, is rougher, and has offsets.
COMPONENTS, _PARTS = zip(
    (Component("kriging", ("quadratic",)), (0, 0, 0)),
    (Component("kriging", ("smooth",)), (1, 0, 0)),
    (Component("kriging", ("wavy",)), (1, 1, 0)),
    (Component("kriging", ("offsets",)), (1, 0, 1)),
    (Component("kriging", ("quadratic", "smooth", "wavy"), biased=True), (1, 0, 0)),
    (Component("kriging", ("offsets",), biased=True), (1, 0, 1)),
    strict=True,
)


def fit(readings: Readings) -> Hypotheses:
    data = KrigingData.of(readings)
    dtype = readings.unit.dtype
    components = tuple(one for one in COMPONENTS if data.channels > 1 or not one.biased)
    process, rougher, offsets = np.array(_PARTS[: len(components)], dtype).T
    centre, precision = _prior(readings)
    logs, root = _learn(data, centre, precision)

    toward = np.zeros(len(centre), dtype)
    toward[LENGTHS:][: data.points.dimension] = -1
    direction = dot(root, toward)
    shift = _ROUGHER * dot(direction, root) / jnp.linalg.norm(direction)
    parameters = logs[None] + rougher[:, None] * shift[None]
    used = np.repeat(process[:, None], len(centre), axis=1)
    used[:, OFFSETS] = offsets
    used[:, BIAS] = [component.biased for component in components]
    # A part that was fitted pays for its prior density, and for how much the data narrowed it. The
    # wavy hypothesis stands for one side of the posterior, whose density there is lower.
    departures = used * (parameters - centre[None])
    prior_root = np.diag(np.linalg.cholesky(precision)).astype(dtype)
    narrowing = jnp.log(jnp.diag(root)) + np.log(prior_root)
    penalty = jnp.sum(departures * dot(departures, precision), axis=1) - rougher * _ROUGHER**2
    models = jax.vmap(lambda logs, used: _model(logs, used, data))(parameters, used)
    fitted, deviance = _condition_each(data, models)
    log_evidence = dot(used, narrowing) - (penalty + deviance) / 2
    return Hypotheses.of(components, fitted, log_evidence, readings)


def fit_scattered(readings: Readings, unrelated: bool = False) -> Hypotheses:
    """The independent model's scattered hypotheses, for runs on common random numbers."""
    data = KrigingData.of(readings)
    assert data.error_correlation is not None
    scatters = independent.UNRELATED * jnp.ones(1, readings.unit.dtype)
    if not unrelated:
        # The part of the errors that all designs share does not scatter their sample means.
        seen = (data.rows(data.precision) > 0).astype(scatters.dtype)
        pairs = jnp.outer(seen, seen) * (1 - np.eye(len(seen), dtype=seen.dtype))
        unshared = 1 - ratio(jnp.sum(pairs * data.error_correlation), jnp.sum(pairs))
        precision = data.precision[0] / jnp.maximum(unshared, 1e-4)
        scatters = independent.scatter_variances(readings, data.means[0], precision)
    size = len(scatters)
    zero = jnp.zeros_like(scatters)
    metric = Metric(jnp.zeros((size, 0, 0), zero.dtype), jnp.zeros((size, 0), zero.dtype))
    fitted, _ = _condition_each(data, Model(zero, zero, scatters, zero, metric))
    return Hypotheses.of(independent.SCATTERED[:size], fitted, zero, readings)


def _condition_each(data: KrigingData, models: Model) -> tuple[Fitted, Array]:
    def under(model: Model) -> tuple[Fitted, Array]:
        conditioned = conditioning.condition(data, model)
        return predict(data, model, conditioned), conditioned.deviance

    return jax.lax.map(under, models)


def _model(logs: Array, used: Array, data: KrigingData) -> Model:
    log_lengths = logs[LENGTHS:][: data.points.dimension]
    shears = logs[LENGTHS:][data.points.dimension :]
    metric = Metric.of(log_lengths, shears, data.points.positions.shape[1])
    amplitude, wall, offsets, bias = used[:LENGTHS] * jnp.exp(logs[:LENGTHS])
    return Model(amplitude, wall, offsets, bias, metric)


def _prior(readings: Readings) -> tuple[Float[Array, " n"], np.ndarray]:
    """The parameters' mean and precision."""
    size = readings.points.dimension
    dtype = readings.unit.dtype
    shears = len(sheared_pairs(readings.points.positions.shape[1])[0])
    centre = np.log([*_MEDIANS, *[_LENGTH * math.sqrt(max(size, 2) / 2)] * size, *[1] * shears])
    covariance = np.diag(np.square([*_SPREADS, *[_OWN_SPREAD] * size, *[_SHEAR_SPREAD] * shears]))
    covariance[LENGTHS:, LENGTHS:][:size, :size] += _SHARED_SPREAD**2
    # Gradients that are far too large are biased by the height that they imply.
    squares = readings.typical**2
    sizes = jnp.log(joining.stack([squares[0], squares[0] + jnp.sum(squares[1:]) / 3]))
    mean = jnp.asarray(centre, dtype).at[OFFSETS : BIAS + 1].add(sizes)
    return mean, np.linalg.inv(covariance).astype(dtype)


def _learn(data: KrigingData, centre: Array, precision: np.ndarray) -> tuple[Array, Array]:
    """The likeliest parameters, and R, with Rᵀ R their posterior covariance."""
    reach = np.where(np.arange(len(centre)) < LENGTHS, 1, 3).astype(centre.dtype)

    def step(logs: Array, limit: Array) -> tuple[Array, Array]:
        slope, curvature = _derivatives(data, logs)
        root = inverse_root(curvature / 2 + precision)
        move = -dot(dot(root, slope / 2 + dot(precision, logs - centre)), root)
        # Each is limited on its own, or a part that is absent and falling would hold back the rest.
        move = jnp.clip(move, -limit / reach, limit / reach)
        # Where the matrix could not be factored, shorter lengths make it easier.
        return logs + jnp.where(jnp.isfinite(move), move, -0.3), root

    logs, roots = jax.lax.scan(step, centre, jnp.array(_STEP_LIMITS, centre.dtype))
    identity = jnp.eye(len(centre), dtype=centre.dtype)
    return logs, jnp.where(jnp.all(jnp.isfinite(roots[-1])), roots[-1], identity)


def _derivatives(data: KrigingData, logs: Array) -> tuple[Array, Array]:
    """The deviance's gradient, and its average information, with every part in the model."""
    # Values alone cannot tell a bias from the process, and it would take a part of the amplitude.
    used = jnp.where(np.arange(len(logs)) == BIAS, jnp.any(data.precision[1:] > 0), True)

    def model_at(logs: Array) -> Model:
        return _model(logs, used.astype(logs.dtype), data)

    covariance, pull_back = jax.vjp(
        lambda logs: conditioning.row_covariance(data, model_at(logs)), logs
    )
    conditioned = conditioning.condition(data, model_at(logs), covariance, rows_only=True)
    # P, the precision of the readings once the trend is integrated out, and α = P y.
    whiten = conditioned.whiten * conditioned.root_precision[None, :]
    of_trend = dot(conditioned.trend_root.T, dot(conditioned.trend_root, conditioned.trend.T))
    projected = whiten - dot(conditioned.trend, dot(of_trend, whiten))
    weights = dot(conditioned.residual, whiten)
    sensitivity = dot(once(whiten.T), projected) - jnp.outer(weights, weights)
    (slope,) = pull_back(sensitivity)
    _, change_along = jax.linearize(
        lambda logs: conditioning.row_covariance_times(data, model_at(logs), weights), logs
    )
    changes = jax.lax.map(change_along, jnp.eye(len(logs), dtype=logs.dtype))
    whitened = dot(changes, projected.T)
    return slope, dot(whitened, whitened.T)
