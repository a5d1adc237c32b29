"""What a model gives, before it is weighed into a posterior."""

import jax
from jaxtyping import Array, Float

from ocbag_jax._src.base.pytree import pytree, static
from ocbag_jax._src.fits.gaussian import Fitted, Gaussian
from ocbag_jax._src.fits.odd_designs import Odd, weigh_odd_designs
from ocbag_jax._src.fits.prior import Claim
from ocbag_jax._src.fits.readings import Readings

_UNSEEN_SUSPECTS = 60


@pytree
class Hypotheses:
    gaussians: Gaussian
    odd: Odd
    log_evidence: Float[Array, " hypotheses"]
    claims: tuple[Claim, ...] = static()

    @staticmethod
    def of(
        claims: tuple[Claim, ...],
        fitted: Fitted,
        log_evidence: Array,
        readings: Readings,
    ) -> "Hypotheses":
        """`fitted` is stacked, with an entry for each of the `claims`."""
        # No budget could rule out an odd design among very many, so only some without runs count.
        suspects = (readings.counts[0] > 0) | (readings.spread_rank < _UNSEEN_SUSPECTS)
        odd = jax.vmap(weigh_odd_designs, (0, None, None))(fitted, readings.noise, suspects)
        return Hypotheses(fitted.gaussian, odd, log_evidence, claims)
