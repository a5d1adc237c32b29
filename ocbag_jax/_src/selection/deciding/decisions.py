"""The compiled questions that a single selection puts to its policy."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ocbag_jax._src.allocation.verdict import Verdict, judge
from ocbag_jax._src.base import checks
from ocbag_jax._src.compiler import programs
from ocbag_jax._src.designs.listing import coordinates_of
from ocbag_jax._src.loop import steps
from ocbag_jax._src.loop.confirmation import Review, supervise
from ocbag_jax._src.loop.start import needs_gradients
from ocbag_jax._src.policies.estimate import Estimate, posterior_of
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import State, Status
from ocbag_jax._src.samples.summary import Summary
from ocbag_jax._src.selection.deciding.record import Record, Scale, Scaled
from ocbag_jax._src.selection.deciding.status_errors import raise_for, start_counts

_FEW_DESIGNS = 200


class _Question(NamedTuple):
    least: Int[Array, ""]  # the next batch is kept within these two sizes
    most: Int[Array, ""]
    confirm: Int[Array, ""]
    endorsed: Bool[Array, " k"]
    closed: Bool[Array, " k"]


class Decided(NamedTuple):
    """A `Decision`, as NumPy arrays in the caller's order and units."""

    found: Estimate
    review: Review
    counts: np.ndarray
    further: list[tuple[np.ndarray, np.ndarray]]  # each further objective's means and errors


class Asked(NamedTuple):
    """A policy and a state, as the compiled programs take them."""

    small: bool
    policy: Policy
    state: State

    @staticmethod
    def of(policy: Policy, record: Record, confidence: float | None = None) -> "Asked":
        if policy.needs_gradients and record.replications and not record.has_gradients:
            raise ValueError(needs_gradients(policy.as_named))
        level = None if confidence is None else checks.float_dtype().type(confidence)
        budget = np.int32(record.budget) if policy.uses_budget and record.budget else None
        return Asked(
            record.grid.size <= _FEW_DESIGNS,
            policy if record.has_gradients else policy.without_gradients(),
            dataclasses.replace(record.scaled.state, confidence=level, budget=budget),  # type: ignore[arg-type]
        )


def decide(
    policy: Policy,
    record: Record,
    confirm: int,
    confidence: float | None,
    endorsed: np.ndarray,
    sizes: tuple[int, int],
) -> Decided:
    """`supervise`, with a next batch that is kept within the two `sizes`."""
    scaled = record.scaled
    order = slice(None) if record.grid.order is None else record.grid.order
    limits = np.array([max(sizes[0], 1), sizes[1], confirm], np.int32)
    question = _Question(*limits, endorsed[order], record.barred[order])  # type: ignore[call-arg]
    found = programs.run(_decide, *Asked.of(policy, record, confidence), question)
    raise_for(found["status"], found["failed_index"], record.designs, policy)
    means, stderr = _in_callers_units(found["means"], found["stderr"], scaled, record.table)
    gap_stderr = abs(scaled.unit) * found["gap_stderr"].astype(np.float64)
    gap_stderr = np.where(
        scaled.penalised, np.hypot(stderr, stderr[found["best_index"]]), gap_stderr
    )
    judged = found["fit_p_value"], found["stopping_pcs"], gap_stderr, found["feasible"]
    verdict = found["verdict"] and Verdict(*found["verdict"])
    numbers: tuple = found["best_index"], found["pcs"], means, stderr, *judged
    estimate = Estimate(*numbers, verdict=verdict, selected=found["selected"])
    tables = (record.table.outputs[record.output_names.index(n)] for n in record.problem.further)
    rows = zip(found["further"], scaled.further, tables, strict=True)
    further = [_in_callers_units(pair[0], pair[1], scale, table) for pair, scale, table in rows]
    return Decided(estimate, Review(*found["review"]), found["counts"], further)


def _in_callers_units(
    means: np.ndarray, stderr: np.ndarray, scale: Scale | Scaled, table: Summary
) -> tuple[np.ndarray, np.ndarray]:
    """A design that the state holds capped has its own sample mean back."""
    fitted = scale.origin + scale.unit * means.astype(float), abs(scale.unit) * stderr.astype(float)
    own_mean = np.where(table.count > 0, table.value_mean, np.nan)
    own_stderr = np.sqrt(table.value_scatter) / np.maximum(table.count - 1, 1)
    means, stderr = np.where(scale.penalised, [own_mean, own_stderr], fitted)
    return means, stderr


def verdict_on(found: Estimate, policy: Policy, record: Record) -> Verdict:
    """In the caller's order and units. An estimate with a PCS of its own has none yet."""
    verdict = found.verdict or Verdict(*programs.run(_verdict, *Asked.of(policy, record)))
    return verdict._replace(expected_loss=abs(record.scaled.unit) * verdict.expected_loss)


def plan(policy: Policy, record: Record, least: int, most: int) -> np.ndarray:
    """The policy's own batch at each design, kept within the two sizes."""
    if not record.replications and not record.barred.any():
        start = start_counts(policy, record.grid)
        if least <= start.sum() <= most:  # so the simulator starts before the policy is compiled
            return start
    sizes = np.int32(max(least, 1)), np.int32(most)
    return checked_plan(programs.run(_plan, *Asked.of(policy, record), *sizes), policy, record)


def checked_plan(counts: np.ndarray, policy: Policy, record: Record) -> np.ndarray:
    raise_for(Status.BAD_PLAN if np.any(counts < 0) else Status.OK, -1, record.designs, policy)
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


def _decide(policy: Policy, state: State, question: _Question) -> dict[str, object]:
    size = jnp.clip(steps.next_size(policy, state), question.least, question.most)
    found, reviewed, counts = supervise(policy, state, size, *question[2:])
    in_order, whole, verdict = state.grid.in_callers_order, found.completed(), found.verdict
    lacking, unvisited, *flags = reviewed
    return vars(steps.recommendation_of(whole, state)) | {
        "stopping_pcs": whole.stopping_pcs,
        "gap_stderr": in_order(whole.gap_errors),
        "feasible": in_order(whole.feasible),  # type: ignore[type-var]
        "verdict": verdict and _in_callers_order(verdict, state),
        "further": [(in_order(p.means()), in_order(p.stderr())) for p in found.further],
        "review": (in_order(lacking), in_order(unvisited), *flags),
        "counts": in_order(jnp.where(jnp.sum(counts) == size, counts, -1)),
    }


def _verdict(policy: Policy, state: State) -> tuple[Array, ...]:
    found = policy.estimate(state)
    posterior, best = posterior_of(found), jnp.asarray(found.best, jnp.int32)
    verdict = judge(posterior, best, posterior.gap_variances(best), state.tolerance)
    return _in_callers_order(verdict, state)


def _in_callers_order(verdict: Verdict, state: State) -> tuple[Array, ...]:
    return tuple(jax.tree.map(lambda x: state.grid.in_callers_order(x) if x.ndim else x, verdict))


def _plan(policy: Policy, state: State, least: Array, most: Array) -> Array:
    size = jnp.clip(steps.next_size(policy, state), least, most)
    asked = steps.ask(policy, state, size)
    counts = asked.by_design(state.grid.size)
    sound = jnp.all((asked.counts >= 0) & (asked.index >= 0)) & (jnp.sum(counts) == size)
    return jnp.where(sound, counts, -1)
