"""Why a selection may be wrong, and how a batch is shared out among those reasons."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ocbag_jax._src.allocation.standing import Standing
from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.extremes import greatest, least
from ocbag_jax._src.samples import normal

# Each design's share of a batch, from a standing, the runs so far and the size of the batch.
Rule = Callable[[Standing, Float[Array, " k"], Float[Array, ""]], Float[Array, " k"]]
# Runs go first to the doubtful designs that are nearest to being shown feasible.
FEASIBLE_POWER = 4.0


def share_out(
    rule: Rule, standings: Sequence[Standing], counts: Float[Array, " k"], size: Float[Array, ""]
) -> Float[Array, " k"]:
    """Each objective, and feasibility, get a part of the batch in step with the doubt in them."""
    feasibility = standings[0].feasibility
    risks = joining.stack([jax.nn.logsumexp(log_risks(standing)) for standing in standings])
    if len(standings) == 1:
        shares = rule(standings[0], counts, size)
    else:
        parts = zip(jax.nn.softmax(risks), standings, strict=True)
        by_objective = [part * rule(one, counts, part * size + 1e-3) for part, one in parts]
        shares = jnp.sum(joining.stack(by_objective), axis=0)
    if feasibility is None or not feasibility.outputs:
        return shares
    doubt, claims = _feasibility_doubts(standings)
    part = ratio(doubt, doubt + jnp.sum(jnp.exp(risks)))
    return part * claims / jnp.sum(claims) + (1 - part) * shares


def log_risks(standing: Standing) -> Float[Array, " hypotheses"]:
    """The log chance that each hypothesis holds, and that a comparison is upset under it."""
    upsets = normal.log_tail(jnp.clip(standing.scores, -10, 1e4))
    risks = jax.nn.logsumexp(jnp.where(standing.is_rival, upsets, -1e9), axis=1)
    # Where its own leader is not the selection, that leader is a rival too.
    best = standing.best
    lead = standing.gaps[:, best] - standing.tolerance
    score = lead * jax.lax.rsqrt(standing.gap_variance[:, best])
    beaten = normal.log_tail(jnp.clip(-score, -10, 1e4))
    risks = jnp.where(standing.leads[:, best], risks, jnp.logaddexp(risks, beaten))
    return standing.posterior.log_weights + jnp.minimum(risks, 0)


def runs_for_odd_designs(
    standing: Standing, counts: Float[Array, " k"], size: Float[Array, ""]
) -> Float[Array, " k"]:
    """Only a design's own runs can show that it is odd. They take at most half of the batch."""
    upsets = _odd_upsets(standing)
    doubt = jnp.sum(upsets) + jnp.sum(jnp.exp(log_risks(standing)))
    wanted = (jnp.sum(counts) + size) * upsets / (doubt + 1e-18)
    lacking = jnp.maximum(wanted - counts - 0.5, 0)
    return lacking / jnp.maximum(2 * jnp.sum(lacking) / size, 1)


def _odd_upsets(standing: Standing) -> Float[Array, " k"]:
    """The chance that each design is odd, and that this upsets its comparison."""
    posterior, odd, is_rival = standing.posterior, standing.posterior.odd, standing.is_rival
    # A leader has no comparison of its own, and stands or falls with its closest rival's.
    closest = least(jnp.where(is_rival, standing.gaps, 1e15), axis=1)[:, None]
    shift = (1 - odd.apart) * odd.shift
    lead = jnp.where(is_rival, standing.gaps, closest) + jnp.where(standing.leads, -shift, shift)
    scores = (lead + standing.tolerance) * jax.lax.rsqrt(odd.variance + standing.gap_variance)
    scores = normal.from_student(jnp.clip(scores, -1e6, 1e6), posterior.dof[None])
    return posterior.average(
        jnp.where(is_rival | standing.leads, odd.chance * normal.tail(scores), 0)
    )


def _feasibility_doubts(
    standings: Sequence[Standing],
) -> tuple[Float[Array, ""], Float[Array, " k"]]:
    """The chance of being wrong over feasibility, and each design's claim on the runs for that."""
    feasibility, selected = standings[0].feasibility, standings[0].selected
    assert feasibility is not None
    better = sum(
        one.posterior.average(jnp.where(one.decides, normal.tail(one.scores), 0))
        for one in standings
    )
    chance = feasibility.chance
    doubts = jnp.where(selected, 1 - chance, 0)
    # Should the selection be infeasible, a dearer design will do.
    risks = chance * (better + (1 - better) * greatest(doubts) ** 4)
    risks = jnp.where(feasibility.eligible, 0, risks)
    claims = jnp.where(selected, 0, risks * chance ** (FEASIBLE_POWER - 1))
    others = 1 - jnp.prod(1 - risks)
    claims = others * ratio(claims, jnp.sum(claims))
    claims = jnp.where(selected, doubts + 1e-12, claims)
    return jnp.sum(claims), claims
