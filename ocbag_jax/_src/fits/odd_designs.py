"""A design may stand apart from the pattern of the others. Its own runs decide.

Each design has a small prior chance of an offset of its own. The evidence for one is
the design's leave-one-out residual, whatever the model.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ocbag_jax._src.compiler.extremes import greatest, least
from ocbag_jax._src.compiler.fusion import log1p
from ocbag_jax._src.fits.gaussian import Fitted
from ocbag_jax._src.fits.noise import Noise

ODD_DESIGNS = 0.35  # how many a problem is expected to have
CERTAIN = 60.0  # log odds


class Odd(NamedTuple):
    """The log odds that each design is odd, and what that would add to its mean and variance."""

    log_odds: Float[Array, " k"]
    shift: Float[Array, " k"]
    variance: Float[Array, " k"]

    @property
    def chance(self) -> Float[Array, " k"]:
        return jax.nn.sigmoid(self.log_odds)

    @property
    def apart(self) -> Float[Array, " k"]:
        """`chance`, but all but 0 where that is slight.

        It serves point estimates, where a slight chance would add more noise than parts neighbours.
        """
        return self.chance * jax.nn.sigmoid(3 * (self.log_odds + 2.5))


def weigh_odd_designs(fit: Fitted, noise: Noise, suspects: Bool[Array, " k"]) -> Odd:
    # An offset is on the scale of the curve or of the design's own error, and within two standard
    # deviations of the noise. Its prior is widened to let the design be the best, or fit its runs.
    mean, noise_var = fit.gaussian.mean, noise.variance[0]
    height = mean - least(mean)
    own_var = 1 / jnp.maximum(fit.precision, 1 / noise_var)
    usual = jnp.minimum(greatest(height) ** 2 / 4 + 4 * own_var, 4 * noise_var)
    prior_var = usual + height**2 + fit.residual**2
    free = jnp.clip(1 - fit.leverage, 1e-3, 1)
    widening = 1 + prior_var * fit.precision * free
    score = fit.precision * fit.residual**2 / free / noise.dof  # the leave-one-out t², over its dof
    log_factor = (noise.dof + 1) * (log1p(score) - log1p(score / widening))
    log_odds = (log_factor - jnp.log(widening)) / 2 + math.log(ODD_DESIGNS / len(mean))
    return Odd(
        jnp.where(suspects, jnp.minimum(log_odds, CERTAIN / 2), -CERTAIN),
        fit.residual * (1 - 1 / widening),
        free * free * prior_var / widening,
    )
