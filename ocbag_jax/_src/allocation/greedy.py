"""The greedy rule: spend each part of a batch where it most cuts the doubt about the selection."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ocbag_jax._src.allocation.doubts import direct_runs, log_risks
from ocbag_jax._src.allocation.goal import Standing
from ocbag_jax._src.allocation.rounding import equal_parts
from ocbag_jax._src.base.pytree import take
from ocbag_jax._src.fits.gaussian import Gaussian, Outlook
from ocbag_jax._src.samples.variates import evenly_varying

VIEWS, RIVALS, PARTS = 4, 4, 2  # hypotheses a batch, and the rivals and the parts for each
# A rival weighs exp(−FOCUS z²). That is sharper than its chance of winning, since the runs that
# remain can overturn only the closer calls.
FOCUS = 0.75


def place(
    standing: Standing, counts: Int[Array, " k"], size: Int[Array, ""], channels: Bool[Array, " n"]
) -> Int[Array, " k"]:
    """`size` runs, beside the `counts` made or planned. A run is read in these `channels`."""
    spent, risks = jnp.sum(counts, dtype=size.dtype), log_risks(standing)
    direct = direct_runs(standing, risks, counts, size)
    squares = jnp.where(standing.is_rival, jnp.minimum(standing.scores**2, 1e12), 1e15)
    views = _quantiles(_worth(standing, squares), VIEWS, evenly_varying(spent))

    def look(gaussian: Gaussian, view: Array, turn: Array) -> tuple[Outlook, Array, Array]:
        weights = jnp.exp(FOCUS * (jnp.min(squares[view]) - squares[view]))
        rivals, leader = _quantiles(weights, RIVALS, turn), standing.leaders[view]
        outlook = gaussian.outlook(leader, rivals, spent + view)
        gains = outlook.covariance**2 / standing.gap_variance[view, rivals, None, None]
        gains = jnp.where(channels[:, None], jnp.sum(gains, axis=0), 0)
        return outlook._replace(covariance=gains), rivals, gaussian.shares_noise(leader)[rivals]

    turns = evenly_varying(VIEWS * spent + jnp.arange(VIEWS, dtype=spent.dtype))
    looks = jax.vmap(look)(take(standing.posterior.gaussians, views), views, turns)

    def place_part(planned: Array, part: tuple[Array, Array]) -> tuple[Array, None]:
        (number, runs), view = part, part[0] % VIEWS
        (candidates, gains, variance, noise), rivals, paired = take(looks, view)

        def removed(more: Array) -> Array:
            """Δζ / ζ, summed over the rivals, for this many more runs at each candidate."""
            more = more.astype(gains.dtype)[None]
            return jnp.sum(gains * more / (variance * more + noise), axis=0)

        before = planned[candidates]
        chosen = candidates[jnp.argmax(jnp.nan_to_num(removed(before + runs) - removed(before)))]
        # Noise that two designs share cancels only run for run, so their counts are levelled.
        turn = (number + spent) % RIVALS
        leader, rival, have = standing.leaders[views[view]], rivals[turn], counts + planned
        to_rival = jnp.clip((runs + have[leader] - have[rival]) // 2, 0, runs)
        levelled = planned.at[rival].add(to_rival).at[leader].add(runs - to_rival)
        return jnp.where(paired[turn], levelled, planned.at[chosen].add(runs)), None

    parts = equal_parts(size - jnp.sum(direct, dtype=size.dtype), VIEWS * PARTS)
    return jax.lax.scan(place_part, direct, (jnp.arange(VIEWS * PARTS, dtype=jnp.int32), parts))[0]


def _worth(standing: Standing, squares: Array) -> Float[Array, " hypotheses"]:
    """How fast runs would raise the PCS under each hypothesis: φ(z) z, for its closest rival.

    A hypothesis whose leader is not the selection counts as having a close one.
    """
    closest = jnp.min(squares, axis=1)
    closest = jnp.where(standing.leaders == standing.selected, closest, jnp.minimum(closest, 1))
    return jax.nn.softmax(standing.posterior.log_weights + (jnp.log(closest + 0.25) - closest) / 2)


def _quantiles(weights: Float[Array, " n"], count: int, offset: Array) -> Int[Array, " count"]:
    """Evenly spaced. The few heaviest rivals would all be neighbours, and miss a second valley."""
    reached = jnp.cumsum(weights)
    levels = reached[-1] * (np.arange(count).astype(weights.dtype) + 0.01 + 0.98 * offset) / count
    return jnp.sum(reached[None, :-1] < levels[:, None], axis=1, dtype=jnp.int32)
