"""A quintic smoothing spline through values and gradients, averaged over its roughness λ.

The mean is a quadratic plus √λ times a twice-integrated Wiener process; λ = 0 is the paper's model.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.designs.grid import Grid
from ocbag_jax._src.fits.odd_designs import Fitted
from ocbag_jax._src.fits.penalties import capped, penalty_ceiling
from ocbag_jax._src.fits.scaling import standardised
from ocbag_jax._src.fits.spline import kalman
from ocbag_jax._src.fits.spline.kalman import EVEN, KINKED, UNEVEN
from ocbag_jax._src.fits.spline.noise import Noise, estimate_noise
from ocbag_jax._src.fits.spline.shapes import local_roughness
from ocbag_jax._src.samples.summary import Summary

# Where each shape's λ lie on a log scale from 0 to 1. Rich data single out one λ, and a coarser
# scale would then pick the shape that happens to have one nearby.
_SCALE = sorted(
    [(level, EVEN) for level in np.linspace(0, 1, 15)]
    + [((step + 0.5) / 10, UNEVEN) for step in range(10)]
    + [((step + 0.5) / 4, KINKED) for step in range(4)]
)
LEVELS = np.array([level for level, _ in _SCALE])
# The models in order of λ: the quadratic without and with a kink, that scale, unrelated designs.
SHAPES = np.array([EVEN, KINKED, *(shape for _, shape in _SCALE), EVEN], np.int32)
PRIOR = np.append(0.5, (np.array([0.31, 0.18, 0.01]) / np.bincount(SHAPES[1:]))[SHAPES[1:]])
SCEPTICAL_QUADRATIC, SCEPTICAL_KINK = 0.3, 10.0  # factors on the prior, for the decision to stop
FAINTEST = 3000.0  # λ times the information in all the data, below which the curve looks quadratic
_UNRELATED = 1e22  # a λ at which every design stands alone
_FLAT = 1e3  # the prior's standard deviation, over the size of the data


class SplineData(NamedTuple):
    """The data with values in a unit of their own spread, so that float32 has room."""

    origin: Float[Array, ""]
    unit: Float[Array, ""]
    spacing: Float[Array, " k"]
    table: Summary
    noise: Noise
    boost: Float[Array, " k"]
    kink: Float[Array, " k"]
    jump: Float[Array, " k"]
    penalised: Bool[Array, " k"]  # `table` holds these designs' means capped

    @staticmethod
    @jax.jit
    def of(grid: Grid, table: Summary) -> "SplineData":
        table, penalised = capped(table, penalty_ceiling(table))
        table, origin, unit = standardised(table)
        spacing = jnp.pad(grid.spacing, (1, 0))
        noise = estimate_noise(spacing, table)
        shapes = local_roughness(spacing, table, noise, penalised)
        return SplineData(origin, unit, spacing, table, noise, *shapes, penalised)

    def fitted(self, curve: tuple[Array, Array], covariance: kalman.Matrix) -> Fitted:
        """A model's posterior of (y, y'), set beside each design's own values."""
        evidence = self.evidence()
        coupling, precision = evidence.coupling, evidence.value_weight
        (yy, yd, *_), (_, dd, *_) = covariance[:2]
        return Fitted(
            mean=curve[0],
            variance=jnp.maximum(yy, 0),
            residual=jnp.where(precision > 0, evidence.value - curve[0] + coupling * curve[1], 0),
            precision=precision,
            leverage=precision * (yy - coupling * (2 * yd - coupling * dd)),
            noise_var=self.noise.value_var,
            dof=jnp.maximum(self.noise.dof, 1),
        )

    def evidence(self, planned: Array | int = 0) -> kalman.Evidence:
        """The readings, as precise as they would be after `planned` more replications."""
        table, noise, dtype = self.table, self.noise, self.spacing.dtype
        count = (table.count + planned).astype(dtype)
        paired = (table.gradient_count + jnp.where(self.has_gradients, planned, 0)).astype(dtype)

        def rounding(size: Array) -> Array:
            return (4 * jnp.finfo(dtype).eps * size) ** 2 + 1e-16

        # Rounding counts as noise, or a gradient that is all but exact would get a huge coupling.
        gradient_var = noise.gradient_var + paired * rounding(4 + jnp.abs(table.gradient_mean))
        cross = noise.correlation * jnp.sqrt(noise.value_var) * jnp.sqrt(noise.gradient_var)
        coupling = ratio(paired, count) * cross / gradient_var
        value = table.value_mean - coupling * table.gradient_mean
        value_weight = count / (noise.value_var - coupling * cross + count * rounding(value))
        return kalman.Evidence(
            self.spacing,
            self.boost,
            self.kink,
            self.jump,
            value,
            value_weight,
            coupling,
            table.gradient_mean,
            paired / gradient_var,
        )

    @property
    def has_gradients(self) -> Array:
        return jnp.any(self.table.gradient_count > 0)

    def models(self) -> kalman.Model:
        """λ = 0, then log-spaced from the least that the data could show to the most that fits."""
        evidence = self.evidence()
        information = jnp.sum(evidence.value_weight + 10 * evidence.gradient_weight)
        finest = jnp.maximum(jnp.min(self.spacing[1:], initial=1), 0.01)
        high = jnp.log(2 / finest**5)
        low = jnp.minimum(jnp.log(FAINTEST / jnp.maximum(information, 1)), high - 5)
        steps = LEVELS.astype(low.dtype)
        ends = np.array([0, 0, _UNRELATED], low.dtype)
        roughness = joining.concatenate([ends[:2], jnp.exp(low + (high - low) * steps), ends[2:]])
        return kalman.Model(roughness, jnp.asarray(SHAPES))


def filter_with(
    evidence: kalman.Evidence, model: kalman.Model, width: float = _FLAT
) -> kalman.Filtered:
    sd = jnp.full_like(model.roughness, width)
    return kalman.run_filter(evidence, model, (sd, 10 * sd, 100 * sd))


@functools.partial(jax.jit, static_argnames="width")
def filter_all(
    evidence: kalman.Evidence, models: kalman.Model, width: float = _FLAT
) -> tuple[kalman.Filtered, Float[Array, " models"]]:
    """Every model's filter, and its log prior plus log evidence."""
    filtered = jax.vmap(lambda one: filter_with(evidence, one, width))(models)
    return filtered, filtered.log_evidence + np.log(PRIOR).astype(filtered.log_evidence.dtype)


def sceptical_weights(scores: Float[Array, " models"]) -> Float[Array, " models"]:
    """The posterior of the models for one who seldom expects a quadratic, and often a kink."""
    odds = jnp.where(SHAPES == KINKED, SCEPTICAL_KINK, 1).astype(scores.dtype)
    return jax.nn.softmax(scores + jnp.log(odds.at[0].set(SCEPTICAL_QUADRATIC)))
