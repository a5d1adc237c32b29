"""The compiled questions that a single selection puts to its policy."""

import jax
import jax.numpy as jnp
import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.compiler.options import decision
from ocbag_jax._src.fits.gradient_odds import GradientCheck
from ocbag_jax._src.loop import steps
from ocbag_jax._src.loop.confirmation import Review, confirming_runs
from ocbag_jax._src.loop.rollout import needs_gradients
from ocbag_jax._src.policies.defaults import check_gradients
from ocbag_jax._src.policies.protocol import Estimate, Policy
from ocbag_jax._src.policies.state import State, Status
from ocbag_jax._src.selection.record import Record
from ocbag_jax._src.selection.status_errors import raise_for


def estimate(policy: Policy, record: Record) -> Estimate:
    """The policy's estimate as NumPy arrays, in the caller's order and units."""
    _require_gradients(policy, record)
    scaled, table = record.scaled, record.table
    found = jax.device_get(decision(_recommend, record.grid.size)(policy, scaled.state))
    raise_for(found["status"], found["failed_index"], record.designs, policy)
    means = scaled.origin + scaled.unit * found["means"].astype(np.float64)
    stderr = abs(scaled.unit) * found["stderr"].astype(np.float64)
    own_stderr = np.sqrt(table.value_scatter) / np.maximum(table.count - 1, 1)
    means, stderr = np.where(scaled.penalised, [table.value_mean, own_stderr], [means, stderr])
    return Estimate(
        found["best_index"],
        found["pcs"],
        means,
        stderr,
        found["fit_p_value"],
        found["stopping_pcs"],
    )


def gradient_check(record: Record) -> GradientCheck:
    if len(record.designs) < 2 or not record.has_gradients:
        return GradientCheck(np.False_, np.False_)
    return GradientCheck(*jax.device_get(decision(_check, record.grid.size)(record.scaled.state)))


def plan(
    policy: Policy, record: Record, reviewed: Review, least: int = 0, most: int = checks.MAX_BUDGET
) -> np.ndarray:
    """The replications to make at each design: the policy's batch, kept within the two sizes."""
    _require_gradients(policy, record)
    sizes = np.int32(max(least, 1)), np.int32(most)
    counts, sound = jax.device_get(
        decision(_plan, record.grid.size)(policy, record.scaled.state, reviewed, *sizes)
    )
    raise_for(Status.OK if sound else Status.BAD_PLAN, -1, record.designs, policy)
    return counts


def _require_gradients(policy: Policy, record: Record) -> None:
    if policy.needs_gradients and record.replications and not record.has_gradients:
        raise ValueError(needs_gradients(policy))


def _recommend(policy: Policy, state: State) -> dict[str, jax.Array]:
    found = policy.estimate(state)
    chosen = steps.recommendation_of(found, state)
    stopping = (
        chosen.pcs if found.stopping_pcs is None else jnp.minimum(found.stopping_pcs, chosen.pcs)
    )
    return vars(chosen) | {"stopping_pcs": stopping}


def _check(state: State) -> tuple[jax.Array, ...]:
    return tuple(check_gradients(state))


def _plan(
    policy: Policy, state: State, reviewed: Review, least: jax.Array, most: jax.Array
) -> tuple[jax.Array, jax.Array]:
    size = jnp.clip(steps.next_size(policy, state), least, most)
    reserved = confirming_runs(reviewed, size)
    rest = size - jnp.sum(reserved, dtype=size.dtype)
    asked = steps.ask(policy, state, rest)
    counts = reserved + asked.by_design(state.grid.size)
    return counts, jnp.all((asked.counts >= 0) & (asked.index >= 0)) & (jnp.sum(counts) == size)
