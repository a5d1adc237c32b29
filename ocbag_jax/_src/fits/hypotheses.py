"""What a model gives, before it is weighed into a posterior."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ocbag_jax._src.fits.gaussian import Fitted, Gaussian
from ocbag_jax._src.fits.odd_designs import Odd, weigh_odd_designs
from ocbag_jax._src.fits.prior import Claim, log_prior
from ocbag_jax._src.fits.readings import Readings

_UNSEEN_SUSPECTS = 60


class Hypotheses(NamedTuple):
    gaussians: Gaussian
    odd: Odd
    log_weights: Float[Array, " hypotheses"]  # log prior plus log evidence
    biased: Bool[Array, " hypotheses"]  # those under which the gradients are not the mean's
    rough: Bool[Array, " hypotheses"]  # those under which the mean has a walk that they miss

    @staticmethod
    def of(
        model: str,
        claims: tuple[Claim, ...],
        fitted: Fitted,
        log_evidence: Array,
        readings: Readings,
    ) -> "Hypotheses":
        """`fitted` is stacked, with an entry for each of the `claims`."""
        # No budget could rule out an odd design among very many, so only some without runs count.
        suspects = (readings.counts[0] > 0) | (readings.spread_rank < _UNSEEN_SUSPECTS)
        odd = jax.vmap(weigh_odd_designs, (0, None, None))(fitted, readings.noise, suspects)
        log_weights = log_evidence + log_prior(model, claims).astype(log_evidence.dtype)
        biased = jnp.asarray([claim.biased for claim in claims])
        rough = jnp.asarray(["rough" in claim.kinds for claim in claims])
        return Hypotheses(fitted.gaussian, odd, log_weights, biased, rough)
