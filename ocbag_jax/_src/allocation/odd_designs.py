"""Runs for the designs that the fit rules out, but that their own runs do not."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.rounding import apportion
from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.fits.odd_designs import Fitted, upset_risks, weigh_odd_designs


def runs_for_odd_designs(
    fit: Fitted,
    fit_risk: Float[Array, ""],
    counts: Int[Array, " k"],
    size: Int[Array, ""],
    tolerance: Float[Array, ""],
) -> Int[Array, " k"]:
    """At most half of `size`, so that each design's runs follow its share of all the risk.

    `fit_risk` is the chance that the closest rival wins when no design is odd.
    """
    best = jnp.argmin(fit.mean).astype(jnp.int32)
    risks = upset_risks(fit, weigh_odd_designs(fit), best, tolerance)
    spent = jnp.sum(counts, dtype=size.dtype)
    wanted = (spent + size).astype(risks.dtype) * ratio(risks, jnp.sum(risks) + fit_risk)
    lacking = jnp.maximum(jnp.floor(wanted) - counts.astype(risks.dtype), 0)
    return apportion(lacking, jnp.minimum(jnp.sum(lacking).astype(size.dtype), size // 2), spent)
