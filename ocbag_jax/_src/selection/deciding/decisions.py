"""The compiled questions that a single selection puts to its policy."""

import jax
import jax.numpy as jnp
import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import Flag
from ocbag_jax._src.compiler import programs
from ocbag_jax._src.designs.listing import coordinates_of
from ocbag_jax._src.fits.gradient_odds import GradientCheck
from ocbag_jax._src.loop import steps
from ocbag_jax._src.loop.confirmation import Review, confirming_runs
from ocbag_jax._src.loop.start import needs_gradients
from ocbag_jax._src.policies.defaults import as_named, check_gradients
from ocbag_jax._src.policies.protocol import Estimate, Policy
from ocbag_jax._src.policies.state import State, Status
from ocbag_jax._src.selection.deciding.record import Record
from ocbag_jax._src.selection.deciding.status_errors import raise_for, start_counts

_FEW_DESIGNS = 200


def estimate(policy: Policy, record: Record) -> Estimate:
    """The policy's estimate as NumPy arrays, in the caller's order and units."""
    _require_gradients(policy, record)
    scaled, table = record.scaled, record.table
    found = programs.run(_recommend, _is_small(record), policy, scaled.state)
    raise_for(found["status"], found["failed_index"], record.designs, policy)
    means = scaled.origin + scaled.unit * found["means"].astype(np.float64)
    stderr, gap_stderr = (
        abs(scaled.unit) * found[name].astype(np.float64) for name in ("stderr", "gap_stderr")
    )
    own_mean = np.where(table.count > 0, table.value_mean, np.nan)
    own_stderr = np.sqrt(table.value_scatter) / np.maximum(table.count - 1, 1)
    means, stderr = np.where(scaled.penalised, [own_mean, own_stderr], [means, stderr])
    gap_stderr = np.where(
        scaled.penalised, np.hypot(stderr, stderr[found["best_index"]]), gap_stderr
    )
    judged = found["fit_p_value"], found["stopping_pcs"], gap_stderr, found["feasible"]
    return Estimate(found["best_index"], found["pcs"], means, stderr, *judged)


def gradient_check(record: Record) -> GradientCheck:
    if len(record.designs) < 2 or not record.has_gradients:
        return GradientCheck(np.False_, np.False_)
    return GradientCheck(*programs.run(_check, _is_small(record), record.scaled.state))


def plan(
    policy: Policy, record: Record, reviewed: Review, least: int = 0, most: int = checks.MAX_BUDGET
) -> np.ndarray:
    """The replications to make at each design: the policy's batch, kept within the two sizes."""
    _require_gradients(policy, record)
    if not record.replications and not record.barred.any():
        start = start_counts(policy, record.grid)
        if least <= start.sum() <= most:  # so the simulator starts before the policy is compiled
            return start
    sizes = np.int32(max(least, 1)), np.int32(most)
    counts, sound = programs.run(
        _plan, _is_small(record), policy, record.scaled.state, reviewed, *sizes
    )
    raise_for(Status.OK if sound else Status.BAD_PLAN, -1, record.designs, policy)
    barred = record.barred
    return _diverted(counts, barred, record) if counts[barred].any() else counts


def _diverted(counts: np.ndarray, barred: np.ndarray, record: Record) -> np.ndarray:
    """Move the runs that are planned at barred designs to the nearest others, or the least run."""
    moved, open_designs = np.where(barred, 0, counts), np.flatnonzero(~barred)
    points = coordinates_of(record.designs)
    points = points / np.maximum(np.ptp(points, axis=0), 1e-300)
    for design in np.flatnonzero(barred & (counts > 0)):
        if record.pretended[design] or not record.grid.ordered:
            fewest = open_designs[np.argsort((record.table.count + moved)[open_designs])]
            np.add.at(moved, np.resize(fewest, counts[design]), 1)
        else:
            distances = np.sum((points[open_designs] - points[design]) ** 2, axis=1)
            moved[open_designs[np.argmin(distances)]] += counts[design]
    return moved


def prepare(policy: Policy, record: Record, reviewed: Review, checks_gradients: bool) -> None:
    """Start on every program that the rounds will need, so that they compile side by side."""
    small, state = _is_small(record), record.scaled.state
    programs.prepare(_plan, small, policy, state, reviewed, np.int32(1), np.int32(1))
    programs.prepare(_recommend, small, policy, state)
    if checks_gradients and record.has_gradients and record.grid.size > 1:
        programs.prepare(_check, small, state)


def _is_small(record: Record) -> bool:
    return record.grid.size <= _FEW_DESIGNS


def _require_gradients(policy: Policy, record: Record) -> None:
    if policy.needs_gradients and record.replications and not record.has_gradients:
        raise ValueError(needs_gradients(as_named(policy)))


def _recommend(policy: Policy, state: State) -> dict[str, jax.Array | None]:
    found, in_order = policy.estimate(state).completed(), state.grid.in_callers_order
    further = {"gap_stderr": in_order(found.gap_errors), "feasible": in_order(found.feasible)}  # type: ignore[type-var]
    return (
        vars(steps.recommendation_of(found, state)) | further | {"stopping_pcs": found.stopping_pcs}
    )


def _check(state: State) -> tuple[Flag, ...]:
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
