"""The noise of the value and of each partial derivative, as it varies over the designs.

A design's prior variance is an average of the other designs' scatter. The data weigh a few
accounts of it: one level everywhere, unrelated levels, and levels shared among neighbours. The
design's own replications then outweigh that prior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.fits.heavy_tails import missed_event_variance, variance_worth
from ocbag_jax._src.fits.linalg import dot
from ocbag_jax._src.fits.sample_means import variance_before_any_variation
from ocbag_jax._src.samples.summary import Summary, degrees_of_freedom

# For each account: how fast a neighbour's say falls with its squared distance, what the prior is
# worth in replications, and the account's own prior probability.
_FALLOFF, _WORTH, _PRIOR = np.array([[0, 60, 0.85], [0, 3, 0.05], [3, 8, 0.05], [12, 5, 0.05]]).T
_SMALLEST = 1e-12  # in standardised values, near what float32 resolves


class Noise(NamedTuple):
    variance: Float[Array, "channels k"]  # of one replication
    dof: Float[Array, " k"]  # how many degrees of freedom the value's variance is worth
    seen_var: Float[Array, " k"]  # the value's, with no allowance for events that were missed


def estimate_noise(
    table: Summary, members: Int[Array, " m"], distances: Float[Array, "k m"]
) -> Noise:
    """`distances` are squared, from each design to each of the `members` that advise it."""
    dtype, discount = distances.dtype, variance_worth(table)
    runs = degrees_of_freedom(joining.vstack([table.count, table.gradient_count.T])).astype(dtype)
    scatter = discount * joining.vstack([table.value_scatter, table.gradient_scatter.T])
    # Replications that agree exactly may be luck, so they say nothing of the other designs.
    dof, seen = discount * runs, discount * jnp.where(scatter > 0, runs, 0)
    total, total_dof = (jnp.sum(column, axis=1, keepdims=True) for column in (scatter, seen))
    unseen = jax.vmap(variance_before_any_variation)(runs)[:, None]
    pooled = jnp.maximum(jnp.where(total_dof > 0, ratio(total, total_dof), unseen), _SMALLEST)

    others = jnp.arange(len(distances))[:, None] != members[None, :]
    advising = others & (seen[0, members] > 0)[None, :]
    beyond_nearest = distances - jnp.min(jnp.where(advising, distances, 1e6), axis=1, keepdims=True)
    # A design with many runs has no more say than one with enough to know its variance.
    say = jnp.minimum(seen[:, members], 8)
    levels = say * ratio(scatter, seen)[:, members]
    priors = []
    for falloff in _FALLOFF.tolist():
        if falloff:
            nearness = jnp.where(advising, jnp.exp(-falloff * jnp.maximum(beyond_nearest, 0)), 0).T
            local = (dot(levels, nearness) + 1e-3 * pooled) / (dot(say, nearness) + 1e-3)
        priors.append(
            jnp.maximum(local, _SMALLEST) if falloff else jnp.broadcast_to(pooled, dof.shape)
        )
    prior, worth = joining.stack(priors), _WORTH.astype(dtype)[:, None, None]

    # The evidence of each account: Student's predictive density of each member's scatter.
    n, s = seen[None, :, members], scatter[None, :, members]
    n, s, mass = (
        jnp.minimum(n, 1000),
        s * ratio(jnp.minimum(n, 1000), n),
        worth * prior[:, :, members],
    )
    density = gammaln((worth + n) / 2) - gammaln(worth / 2)
    density -= (worth * jnp.log1p(s / mass) + n * jnp.log(mass + s)) / 2
    weights = jax.nn.softmax(
        jnp.sum(density, axis=2) + np.log(_PRIOR).astype(dtype)[:, None], axis=0
    )
    variance = jnp.sum(
        weights[:, :, None] * (worth * prior + scatter[None]) / (worth + dof[None]), axis=0
    )
    variance, even = jnp.maximum(variance, _SMALLEST), weights[0, 0]
    return Noise(
        variance.at[0].add(missed_event_variance(table)),
        jnp.maximum(even * jnp.sum(dof[0]) + (1 - even) * (5 + dof[0]), 1),
        variance[0],
    )
