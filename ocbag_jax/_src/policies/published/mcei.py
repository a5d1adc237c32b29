"""The modified complete expected improvement of Chen and Ryzhov (2019)."""

import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from ocbag_jax._src.policies.published.sequential import Gaps, SequentialPolicy
from ocbag_jax._src.samples import normal


class MCEI(SequentialPolicy):
    """Run b while (N_b/σ_b)² < Σ (N_i/σ_i)², and else the rival with the largest √ν f(−δ/√ν).

    Here f(z) = z Φ(z) + φ(z). It takes `initial` (5), `batch` (1, as published) and known
    `variances`.
    """

    def _next_design(self, found: Gaps, key: PRNGKeyArray) -> Int[Array, ""]:
        weights = found.counts / found.errors
        lags = jnp.sum(weights, where=found.is_best) < jnp.sum(weights, where=~found.is_best)
        sds = jnp.sqrt(found.gap_errors)
        log_gains = jnp.log(sds) + normal.log_improvement(found.gaps / sds)
        rival = jnp.argmax(jnp.where(found.is_best, -jnp.inf, log_gains))
        return jnp.where(lags, jnp.argmax(found.is_best), rival)
