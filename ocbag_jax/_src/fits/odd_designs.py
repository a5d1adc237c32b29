"""A design may stand apart from the curve through the others. Its own runs decide.

Each design has a small prior chance of an offset of its own. The evidence for one is the design's
leave-one-out residual. Nothing here depends on which model made the fit.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.samples import normal

ODD_DESIGNS = 0.1  # how many a problem is expected to have
OFFSET_SIZE = 0.5  # the standard deviation of an offset, over the range of the fitted means


class Fitted(NamedTuple):
    """What a model says of each design, and how that design's own runs compare."""

    mean: Float[Array, " k"]
    variance: Float[Array, " k"]  # of that mean
    residual: Float[Array, " k"]  # the design's own sample mean less the fit
    precision: Float[Array, " k"]  # of that sample mean; 0 without runs
    leverage: Float[Array, " k"]  # the weight of that sample mean in the design's fit
    noise_var: Float[Array, " k"]  # of one value
    dof: Float[Array, " k"]  # of `noise_var`


class Odd(NamedTuple):
    """The posterior chance that each design is odd, and its mean and variance if it is."""

    chance: Float[Array, " k"]
    mean: Float[Array, " k"]
    variance: Float[Array, " k"]

    def with_prior_times(self, factor: Array) -> "Odd":
        return self._replace(chance=factor * self.chance / (1 + (factor - 1) * self.chance))


def weigh_odd_designs(fit: Fitted) -> Odd:
    # An offset is on the scale of the curve or of the design's own error, and within two standard
    # deviations of the noise. Its prior is widened to let the design be the best, or fit its runs.
    height = fit.mean - jnp.min(fit.mean)
    own_var = 1 / jnp.maximum(fit.precision, 1 / fit.noise_var)
    usual = jnp.minimum((OFFSET_SIZE * jnp.max(height)) ** 2 + 4 * own_var, 4 * fit.noise_var)
    prior_var = usual + height**2 + fit.residual**2
    free = jnp.clip(1 - fit.leverage, 1e-3, 1)
    widening = 1 + prior_var * fit.precision * free
    score = fit.precision * fit.residual**2 / free / fit.dof  # the leave-one-out t², over its dof
    log_factor = (fit.dof + 1) * (jnp.log1p(score) - jnp.log1p(score / widening))
    log_factor -= jnp.log(widening)
    chance = jax.nn.sigmoid(log_factor / 2 + math.log(ODD_DESIGNS / len(fit.mean)))
    return Odd(
        chance,
        fit.mean + fit.residual * (1 - 1 / widening),
        fit.variance + free * free * prior_var / widening,
    )


def mixed(fit: Fitted, odd: Odd) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """Each design's mean under the likelier account, and its squared error under both."""
    mean = jnp.where(odd.chance > 0.5, odd.mean, fit.mean)
    as_fitted, as_odd = fit.variance + (fit.mean - mean) ** 2, odd.variance + (odd.mean - mean) ** 2
    return mean, as_fitted + odd.chance * (as_odd - as_fitted)


def upset_risks(
    fit: Fitted, odd: Odd, best: Int[Array, ""], tolerance: Float[Array, ""]
) -> Float[Array, " k"]:
    """The chance that each design is odd, and that this makes `best` the wrong selection."""
    is_best = jnp.arange(len(fit.mean)) == best
    runner_up = jnp.min(jnp.where(is_best, jnp.inf, fit.mean))
    lead = jnp.where(is_best, runner_up - odd.mean, odd.mean - fit.mean[best]) + tolerance
    sd = jnp.sqrt(odd.variance + fit.variance[best] + 1e-30)
    return odd.chance * normal.tail(normal.from_student(lead / sd, fit.dof))


def pcs_with_odd_designs(
    fit: Fitted,
    odd: Odd,
    best: Int[Array, ""],
    fit_pcs: Float[Array, ""],
    tolerance: Float[Array, ""],
) -> Float[Array, ""]:
    """The PCS of `best`, given that of the design with the lowest fitted mean.

    Where `best` is odd, the fit's correlations do not hold for it. The PCS is then Slepian's
    product over the rivals, which errs low.
    """
    (mean, variance), fit_best = mixed(fit, odd), jnp.argmin(fit.mean).astype(jnp.int32)
    is_best = jnp.arange(len(mean)) == best
    apart = jnp.where(best == fit_best, odd.chance[best], 1)
    scores = (mean - odd.mean[best] + tolerance) / jnp.sqrt(variance + odd.variance[best] + 1e-30)
    rivals = normal.tail(normal.from_student(scores, fit.dof[best]))
    # No budget could rule out an odd design among very many, so those without a run do not count.
    upsets = jnp.where(fit.precision > 0, upset_risks(fit, odd, fit_best, tolerance), 0)
    as_odd, as_fitted = (jnp.prod(jnp.where(is_best, 1, 1 - risks)) for risks in (rivals, upsets))
    return apart * as_odd + (1 - apart) * fit_pcs * as_fitted
