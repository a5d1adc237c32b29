"""The asymptotically optimal allocation policy of Peng, Chong, Chen and Fu (2018)."""

import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from ocbag_jax._src.policies.published.sequential import Gaps, SequentialPolicy


class AOAP(SequentialPolicy):
    """Run the design whose next run most raises min δ_i²/ν_i.

    It takes `initial` (5), `batch` (1, as published) and known `variances`.
    """

    def _next_design(self, found: Gaps, key: PRNGKeyArray) -> Int[Array, ""]:
        rates = jnp.where(found.is_best, jnp.inf, found.gaps**2 / found.gap_errors)
        best = jnp.argmax(found.is_best)
        closest = jnp.argmin(rates)
        # Gains are taken apart from the rates, beside which float32 would lose them.
        slack = rates - rates[closest]
        falls = found.errors / (found.counts + 1)
        if_best = jnp.min(slack + rates * falls[best] / (found.gap_errors - falls[best]))
        if_closest = (rates * falls / (found.gap_errors - falls))[closest]
        if_closest = jnp.minimum(if_closest, jnp.min(slack.at[closest].set(jnp.inf)))
        return jnp.where(if_closest > if_best, closest, best)
