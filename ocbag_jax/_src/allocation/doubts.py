"""Why a selection may be wrong, and the runs that only a doubted design itself can settle."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.goal import Standing
from ocbag_jax._src.allocation.rounding import apportion
from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.samples import normal

# Runs go first to the doubtful designs that are nearest to being shown feasible.
FEASIBLE_POWER = 4.0


def log_risks(standing: Standing) -> Float[Array, " hypotheses"]:
    """The log chance that each hypothesis holds, and that a rival wins under it."""
    upsets = normal.log_tail(jnp.clip(standing.scores, -10, 1e4))
    risks = jax.nn.logsumexp(jnp.where(standing.is_rival, upsets, -1e9), axis=1)
    # Where its own leader is not the selection, that leader is a rival too.
    selected = standing.selected
    lead = standing.gaps[:, selected] - standing.tolerance
    score = lead * jax.lax.rsqrt(standing.gap_variance[:, selected])
    beaten = normal.log_tail(jnp.clip(-score, -10, 1e4))
    risks = jnp.where(standing.leaders == selected, risks, jnp.logaddexp(risks, beaten))
    return standing.posterior.log_weights + jnp.minimum(risks, 0)


def direct_runs(
    standing: Standing, risks: Array, counts: Int[Array, " k"], size: Int[Array, ""]
) -> Int[Array, " k"]:
    """The part of a batch for designs that may be odd or infeasible, in step with those doubts."""
    spent, of_rivals = jnp.sum(counts, dtype=size.dtype), jnp.sum(jnp.exp(risks))
    # The selected design may be unlike its neighbours, which only a run of its own can show.
    selected = standing.selected
    runs = (
        jnp.zeros_like(counts)
        .at[selected]
        .set(jnp.where(counts[selected] == 0, jnp.minimum(size, 1), 0))
    )
    if standing.goal.outputs:
        doubt, priority = _feasibility_doubts(standing)
        rest = (size - jnp.sum(runs, dtype=size.dtype)).astype(doubt.dtype)
        part = jnp.floor(rest * ratio(doubt, doubt + of_rivals) + 0.5).astype(size.dtype)
        runs += apportion(priority, part, spent)

    upsets = _odd_upsets(standing)
    wanted = (spent + size).astype(upsets.dtype) * ratio(upsets, jnp.sum(upsets) + of_rivals)
    lacking = jnp.maximum(jnp.floor(wanted) - counts.astype(upsets.dtype), 0)
    room = (size - jnp.sum(runs, dtype=size.dtype)) // 2
    return runs + apportion(lacking, jnp.minimum(jnp.sum(lacking).astype(size.dtype), room), spent)


def _odd_upsets(standing: Standing) -> Float[Array, " k"]:
    """The chance that each design is odd, and that this makes the leader the wrong selection."""
    posterior, odd = standing.posterior, standing.posterior.odd

    runner_up = jnp.min(jnp.where(standing.is_rival, standing.gaps, 1e15), axis=1, keepdims=True)
    as_odd = standing.gaps + (1 - odd.apart) * odd.shift
    lead = jnp.where(standing.is_leader, runner_up - as_odd, as_odd) + standing.tolerance
    sd = jnp.sqrt(odd.variance + standing.gap_variance)
    upsets = odd.chance * normal.tail(normal.from_student(lead / sd, posterior.dof[None]))
    return posterior.average(jnp.where(standing.is_rival | standing.is_leader, upsets, 0))


def _feasibility_doubts(standing: Standing) -> tuple[Float[Array, ""], Float[Array, " k"]]:
    """The chance of being wrong over feasibility, and each design's claim on the runs for that."""
    goal, selected = standing.goal, standing.selected
    assert goal.feasible is not None
    assert goal.eligible is not None
    feasible, better = goal.feasible, standing.posterior.average(normal.tail(standing.scores))
    # Should the selection be infeasible, a dearer design will do.
    risks = jnp.where(
        goal.eligible, 0, feasible * (better + (1 - better) * (1 - feasible[selected]) ** 4)
    )
    claims = (risks * feasible ** (FEASIBLE_POWER - 1)).at[selected].set(0)
    doubt = 1 - feasible[selected]
    others = 1 - jnp.prod(1 - risks)
    claims = others * ratio(claims, jnp.sum(claims))
    return doubt + others, claims.at[selected].set(doubt + 1e-12)
