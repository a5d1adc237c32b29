"""What the compiled step makes of a single selection's data, in the caller's order and units."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ocbag_jax._src.allocation.goals.verdict import Verdict, judge
from ocbag_jax._src.base import checks
from ocbag_jax._src.base.checks import SimulationError
from ocbag_jax._src.compiler import programs
from ocbag_jax._src.designs.listing import Designs, Geometry, coordinates_of, label
from ocbag_jax._src.loop import steps
from ocbag_jax._src.loop.confirmation import (
    Review,
    endorsed_by,
    is_supervised,
    second_opinion,
    supervise,
)
from ocbag_jax._src.loop.rollout import needs_gradients
from ocbag_jax._src.policies.choosing import prepared, values_policy
from ocbag_jax._src.policies.estimate import Estimate, posterior_of
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import State, Status
from ocbag_jax._src.problems.problem import Problem, affordable, replication_cost
from ocbag_jax._src.samples.summary import Summary
from ocbag_jax._src.selection.record import Record, Scale, Scaled

_FEW_DESIGNS = 200


def raise_for(status: int, failed_index: int, designs: Designs, policy: Policy) -> None:
    """Raise, unless the status is OK."""
    if status == Status.NOT_FINITE:
        raise SimulationError(
            "the simulator gave a value or gradient that is NaN, infinite or too large to square "
            f"at design {label(designs, failed_index)} (index {failed_index})"
        )
    if status == Status.BAD_PLAN:
        raise ValueError(
            f"{policy!r} made a bad plan: its shares are NaN, negative or all 0, or its indices "
            "are out of range, or its counts are negative or do not sum to the size asked for"
        )
    if status == Status.NO_DATA:
        raise ValueError("there is nothing to select from: tell some replications first")
    if status != Status.OK:
        raise FloatingPointError(
            f"the estimate of {policy!r} is not finite: rescale the values, or {checks.X64_ADVICE}"
        )


def replications_within(budget: int, problem: Problem, policy: Policy) -> int:
    """How many replications the budget buys. It must cover the policy's start."""
    replications = affordable(budget, replication_cost(problem, policy.uses_gradients))
    start = int(start_counts(policy, problem.grid).sum())
    if replications < start:
        cost = replication_cost(problem, policy.uses_gradients)
        priced = f" at a cost of {cost:g} each" if cost != 1 else ""
        raise ValueError(
            f"budget must be at least {int(np.ceil(start * cost * (1 - 1e-14)))}, not {budget}: "
            f"{policy!r} starts with {start} replications{priced}"
        )
    return replications


def start_counts(policy: Policy, grid: Geometry) -> np.ndarray:
    """The policy's first batch, by design in the caller's order."""
    index, counts = programs.run(_start, True, policy, grid)
    if np.any((index < 0) | (index >= grid.size) | (counts < 0)):
        raise_for(Status.BAD_PLAN, -1, np.empty(0), policy)
    return np.bincount(
        grid.order[index] if grid.order is not None else index, counts, grid.size
    ).astype(np.int64)


def _start(policy: Policy, grid: Geometry) -> tuple[jax.Array, jax.Array]:
    plan = policy.start(grid)
    return plan.index, plan.counts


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


class Rules(NamedTuple):
    """How a selection is made, apart from its data."""

    policy: Policy
    confirm: int
    confidence: float | None
    finite_differences: bool = False
    common_random_numbers: bool = False
    confirms_anyway: bool = False  # whether any policy's runs may go to the confirmation

    @property
    def numbers_runs(self) -> bool:
        """Whether the record must keep each value by its replication number."""
        return self.common_random_numbers or self.policy.has_guarantee

    @property
    def supervised(self) -> bool:
        return self.confirms_anyway or is_supervised(self.policy, self.confidence)


@dataclasses.dataclass(frozen=True)
class Assessment:
    """What the rules make of a record. Each part is computed when it is first needed."""

    rules: Rules
    record: Record

    @property
    def differences_see_nothing(self) -> bool:
        """Whether every finite difference was exactly 0, though the designs' values differ."""
        table = self.record.table
        flat = not (table.gradient_mean.any() or table.gradient_scatter.any())
        differ = len(np.unique(table.value_mean[table.count > 0])) > 1
        return self.rules.finite_differences and self.record.has_gradients and flat and differ

    @property
    def gradients_refuted(self) -> bool:
        if not (self.rules.policy.uses_gradients and self.record.has_gradients):
            return False
        weighing = self._second_opinion or self
        return self.differences_see_nothing or bool(weighing._decision.review.gradients_refuted)

    @property
    def gradients_dropped(self) -> bool:
        return self.rules.supervised and self.gradients_refuted

    @functools.cached_property
    def values_only(self) -> "Assessment":
        record = self.record.values_only()
        policy = values_policy(self.rules.policy.as_named, record.grid)
        policy = prepared(policy, record.grid, record.is_restricted)
        return Assessment(self.rules._replace(policy=policy), record)

    @property
    def deciding(self) -> "Assessment":
        """This one, or that of the values alone once the gradients are dropped."""
        return self.values_only if self.gradients_dropped else self

    @property
    def estimate(self) -> Estimate:
        return self.deciding._decision.found

    @property
    def review(self) -> Review:
        return self.deciding._decision.review

    @property
    def further(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The means and standard errors of each objective after the first."""
        return self.deciding._decision.further

    @property
    def may_stop(self) -> bool:
        confidence = self.rules.confidence
        if not (confidence and self.record.replications and self.estimate.reaches(confidence)):
            return False
        unrun = (self.record.table.count + self.record.failures == 0) & ~self.record.barred
        if unrun.any() and start_counts(self.rules.policy, self.record.grid)[unrun].any():
            return False  # designs were added to a log
        return not self.rules.supervised or bool(self.review.confirmed)

    def plan(
        self, size: int | None = None, least: int = 0, most: int = checks.MAX_BUDGET
    ) -> np.ndarray:
        """The replications to make next at each design: `size` of them, or the policy's batch."""
        least, most = (least, most) if size is None else (size, size)
        if not (self.rules.supervised and self.record.replications):
            return plan(self.rules.policy, self.record, least, most)
        source = self.deciding
        if source._second_opinion and source.review.contested:
            source = source._second_opinion
        counts = source._decision.counts
        if not least <= counts.sum() <= most:
            counts = source._decide(least, most).counts
        return checked_plan(np.asarray(counts), source.rules.policy, self.record)

    @property
    def runs_to_confirm(self) -> int:
        """The runs that the confirmation now lacks."""
        if not (self.rules.supervised and self.rules.confirm and self.record.replications):
            return 0
        lacking = self.review.lacking_at_best.sum() + self.review.unvisited.sum()
        return int(self.review.confirming * lacking)

    @functools.cached_property
    def _decision(self) -> Decided:
        return self._decide(0, checks.MAX_BUDGET)

    def _decide(self, least: int, most: int) -> Decided:
        policy, confirm, confidence = self.rules[:3]
        endorsed = np.ones(self.record.grid.size, bool)
        if self._second_opinion:
            found = self._second_opinion._decision.found
            endorsed = np.asarray(endorsed_by(found, self.record.tolerance))
        return decide(policy, self.record, confirm, confidence, endorsed, (least, most))

    @functools.cached_property
    def _second_opinion(self) -> "Assessment | None":
        other = second_opinion(self.rules.policy, self.record.grid)
        if other is None or not self.record.has_gradients:
            return None
        return Assessment(self.rules._replace(policy=other), self.record)
