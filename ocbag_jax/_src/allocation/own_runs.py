"""Rules that take a run to inform only its own design: top-two, and the knowledge gradient."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ocbag_jax._src.allocation.rounding import equal_parts
from ocbag_jax._src.allocation.standing import Standing
from ocbag_jax._src.compiler.extremes import greatest, least
from ocbag_jax._src.fits.gaussian import Gaussian
from ocbag_jax._src.samples import normal

# A challenger's chance is divided by its runs to this power, so that a design with an unlucky start
# comes back, and then raised to `SHARPNESS`, so that a small budget is not spread too thin.
RUNS_PENALTY, SHARPNESS = 0.45, 4.0
_PARTS = 8  # of a batch, for the knowledge gradient
_NEAR_BEST = 0.002  # designs whose gains are about this close share a part, so that rule is smooth


def top_two(
    standing: Standing, counts: Float[Array, " k"], size: Float[Array, ""]
) -> Float[Array, " k"]:
    """The shares of top-two Thompson sampling (Russo, 2020), with no random numbers.

    Each comparison gets a part by its chance of being upset. The two designs split that as their
    standard errors call for (You, Qin, Wang and Yang, 2023).
    """
    posterior, runs = standing.posterior, jnp.maximum(counts, 1)
    variance = posterior.noise_var / runs

    def under(gaussian: Gaussian, scores: Array, is_rival: Array, partners: Array) -> Array:
        scores = normal.from_student(jnp.clip(scores, -1e6, 1e6), posterior.dof)
        odds = normal.log_tail(jnp.minimum(scores, 1e4)) - RUNS_PENALTY * jnp.log(runs)
        challenger = jax.nn.softmax(SHARPNESS * jnp.where(is_rival, odds, -1e12))
        # Noise that two designs share cancels only run for run, so their counts are levelled.
        levelled = jnp.clip(0.5 + (runs[partners] - runs) / jnp.maximum(size, 1), 0, 1)
        by_errors = variance / (variance + variance[partners])
        own = jnp.where(gaussian.shares_noise(partners), levelled, by_errors)
        own = challenger * jnp.where(is_rival, own, 0)
        passed = challenger - own
        return own.at[partners].add(passed if len(partners) > 1 else jnp.sum(passed))

    rows = posterior.gaussians, standing.scores, standing.is_rival, standing.partners
    return posterior.average(jax.vmap(under)(*rows))


def knowledge_gradient(
    standing: Standing, counts: Float[Array, " k"], size: Float[Array, ""]
) -> Float[Array, " k"]:
    """For a single best. Each part of the batch goes where it most raises the expected value."""
    posterior = standing.posterior
    parts = equal_parts(jnp.maximum(jnp.rint(size), 1).astype(jnp.int32), _PARTS).astype(size.dtype)

    def under(gaps: Array, is_rival: Array, leads: Array) -> Array:
        gaps = jnp.where(is_rival, gaps, 1e15)
        distance = jnp.where(leads, least(gaps), gaps)

        def place_part(planned: Array, runs: Array) -> tuple[Array, None]:
            have, more = jnp.maximum(counts + planned, 1), jnp.maximum(runs, 1)
            change = jnp.sqrt(posterior.noise_var * more / (have * (have + more)))
            z = jnp.minimum(distance, 1e6 * change) / change
            # f(−z) = φ(z) (1 − z / hazard(z)), which is φ(z) / z² far out.
            factor = jnp.where(z < 20, 1 - z / normal.hazard(jnp.minimum(z, 20)), 1 / (z * z + 3))
            log_gains = jnp.log(change * factor) - z * z / 2
            chosen = jax.nn.softmax((log_gains - greatest(log_gains)) / _NEAR_BEST)
            return planned + runs * chosen, None

        return jax.lax.scan(place_part, jnp.zeros_like(counts), parts)[0] / jnp.sum(parts)

    return posterior.average(jax.vmap(under)(standing.gaps, standing.is_rival, standing.leads))
