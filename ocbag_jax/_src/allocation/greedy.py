"""The greedy rule: spend each part of a batch where it most cuts the doubt about the selection."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.doubts import runs_for_odd_designs
from ocbag_jax._src.allocation.standing import Standing
from ocbag_jax._src.base.pytree import take
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.extremes import greatest, least
from ocbag_jax._src.fits.gaussian import Gaussian
from ocbag_jax._src.samples.variates import evenly_varying

VIEWS, RIVALS, PARTS = 4, 4, 2  # hypotheses a batch, and the rivals and the parts for each
# A rival weighs exp(−FOCUS z²). That is sharper than its chance of winning, since the runs that
# remain can overturn only the closer calls.
FOCUS = 0.75
_NEAR_BEST = 0.02  # designs whose gains are about this close share a part, so the rule is smooth


def greedy(
    standing: Standing, counts: Float[Array, " k"], size: Float[Array, ""]
) -> Float[Array, " k"]:
    """The shares of `size` more runs that most shrink the variances of the closest comparisons.

    A run may serve best far from the designs that are compared, if the model ties them together.
    """
    posterior, spent = standing.posterior, jnp.rint(jnp.sum(counts)).astype(jnp.int32)
    direct = runs_for_odd_designs(standing, counts, size)
    squares = jnp.where(standing.is_rival, jnp.clip(standing.scores, 0, 1e6) ** 2, 1e15)
    views = _quantiles(_worth(standing, squares), VIEWS, evenly_varying(spent))
    runs = (size - jnp.sum(direct)) / (VIEWS * PARTS)

    def look(gaussian: Gaussian, view: Array, turn: Array) -> tuple:
        weights = jnp.exp(FOCUS * (jnp.min(squares[view]) - squares[view]))
        rivals, partners = _quantiles(weights, RIVALS, turn), standing.partners[view]
        paired = gaussian.shares_noise(partners)[rivals]
        partners = partners if len(partners) == 1 else partners[rivals]
        outlook = gaussian.outlook(partners, rivals, spent + view)
        gains = jnp.sum(outlook.covariance**2 / standing.gap_variance[view, rivals, None, None], 0)
        if len(gains) > 1:
            gains = jnp.where(joining.append(True, posterior.has_partial)[:, None], gains, 0)  # type: ignore[arg-type]
        return outlook._replace(covariance=gains), rivals, partners + 0 * rivals, paired

    turns = evenly_varying(VIEWS * spent + jnp.arange(VIEWS, dtype=spent.dtype))
    looks = jax.vmap(look)(take(posterior.gaussians, views), views, turns)

    def place_part(planned: Array, number: Array) -> tuple[Array, None]:
        (candidates, gains, variance, noise), rivals, partners, paired = take(looks, number % VIEWS)
        # Δζ / ζ, summed over the rivals, for a part on top of what is planned at each candidate.
        before = variance * (planned if candidates is None else planned[candidates])[None] + noise
        removed = jnp.nan_to_num(jnp.sum(noise / before * gains / (before + variance * runs), 0))
        chosen = runs * jax.nn.softmax(removed / (greatest(removed) + 1e-18) / _NEAR_BEST)
        greedily = planned + chosen if candidates is None else planned.at[candidates].add(chosen)
        # Noise that two designs share cancels only run for run, so their counts are levelled.
        turn, have = (number + spent) % RIVALS, counts + planned
        partner, rival = partners[turn], rivals[turn]
        to_rival = jnp.clip((runs + have[partner] - have[rival]) / 2, 0, runs)
        levelled = planned.at[rival].add(to_rival).at[partner].add(runs - to_rival)
        return jnp.where(paired[turn], levelled, greedily), None

    return jax.lax.scan(place_part, direct, jnp.arange(VIEWS * PARTS, dtype=jnp.int32))[0] / size


def _worth(standing: Standing, squares: Array) -> Float[Array, " hypotheses"]:
    """How fast runs would raise the PCS under each hypothesis: φ(z) z, for its closest rival.

    A hypothesis whose leader is not the selection counts as having a close one.
    """
    closest = least(squares, axis=1)
    closest = jnp.where(standing.leads[:, standing.best], closest, jnp.minimum(closest, 1))
    return jax.nn.softmax(standing.posterior.log_weights + (jnp.log(closest + 0.25) - closest) / 2)


def _quantiles(weights: Float[Array, " n"], count: int, offset: Array) -> Int[Array, " count"]:
    """Evenly spaced. The few heaviest rivals would all be neighbours, and miss a second valley."""
    reached = jnp.cumsum(weights)
    levels = reached[-1] * (np.arange(count).astype(weights.dtype) + 0.01 + 0.98 * offset) / count
    return jnp.sum(reached[None, :-1] < levels[:, None], axis=1, dtype=jnp.int32)
