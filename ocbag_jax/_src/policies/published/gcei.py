"""The gradient of complete expected improvement, of Avci, Nelson and Wächter (2021)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from ocbag_jax._src.policies.published.sequential import Gaps, SequentialPolicy


class GCEI(SequentialPolicy):
    """Run the design with the highest g_i σ_i²/N_i², where g_i = φ(δ_i/√ν_i)/√ν_i and g_b = Σ g_i.

    It takes `initial` (5), `batch` (1, as published) and known `variances`.
    """

    def _next_design(self, found: Gaps, key: PRNGKeyArray) -> Int[Array, ""]:
        log_slopes = -(found.gaps**2 / found.gap_errors + jnp.log(found.gap_errors)) / 2
        of_best = jax.nn.logsumexp(log_slopes, where=~found.is_best)
        log_slopes = jnp.where(found.is_best, of_best, log_slopes)
        return jnp.argmax(log_slopes + jnp.log(found.errors / found.counts))
