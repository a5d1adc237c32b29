"""What the rules of a single selection make of its data, in the caller's order and units."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from ocbag_jax._src.base.checks import MAX_BUDGET
from ocbag_jax._src.designs.listing import coordinates_of
from ocbag_jax._src.loop.step import Decision, Review, is_supervised, second_opinion, seconded
from ocbag_jax._src.policies.choosing import prepared, values_policy
from ocbag_jax._src.policies.estimate import Estimate
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import Status
from ocbag_jax._src.selection.decisions import Asked, raise_for, start_counts
from ocbag_jax._src.selection.record import Record

_ANY_SIZE = 0, MAX_BUDGET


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
        return self.differences_see_nothing or bool(self._decision.review.gradients_refuted)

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

    @functools.cached_property
    def asked(self) -> Asked:
        return Asked.of(self.rules.policy, self.record, self.rules.confidence)

    @property
    def estimate(self) -> Estimate:
        """The estimate, in the caller's order and the state's units."""
        found = self.deciding._decision.estimate
        sound = 0 <= found.best < len(found.means) and np.isfinite(found.means[found.best])
        status = Status.OK if sound else Status.BAD_ESTIMATE
        status = status if self.record.replications else Status.NO_DATA
        raise_for(status, -1, self.record.designs, self.rules.policy)
        return found

    @property
    def review(self) -> Review:
        return self.deciding._decision.review

    @property
    def objectives(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each objective's means and standard errors, in the caller's units."""
        pairs = zip(self.deciding.record.scaled.scales, self.deciding._own_step[1], strict=True)
        return [scale.estimates(*fitted) for scale, fitted in pairs]

    @property
    def may_stop(self) -> bool:
        confidence = self.rules.confidence
        record = self.record
        if not (confidence and record.replications and self.estimate.reaches(confidence)):
            return False
        unrun = (record.table.count + record.failures == 0) & record.allowed
        if unrun.any() and start_counts(self.rules.policy, record.problem)[unrun].any():
            return False  # designs were added to a log
        return not self.rules.supervised or bool(self.review.confirmed)

    def plan(self, size: int | None = None, least: int = 0, most: int = MAX_BUDGET) -> np.ndarray:
        """The replications to make next at each design: `size` of them, or the policy's batch."""
        sizes = (least, most) if size is None else (size, size)
        record = self.record
        counts: Any
        if not record.replications and record.allowed.all():
            # So the simulator starts before the policy is compiled, and shows if it has gradients.
            counts = start_counts(self.rules.policy, record.problem)
            if sizes[0] <= counts.sum() <= sizes[1]:
                return counts
        if not (self.rules.supervised and record.replications):
            counts = self._step(sizes)[0].plan.counts
        elif size is None and least <= self.deciding._decision.plan.counts.sum() <= most:
            counts = self.deciding._decision.plan.counts
        else:
            counts = self.deciding._decide(sizes).plan.counts
        if np.any(counts < 0):
            raise_for(Status.BAD_PLAN, -1, record.designs, self.rules.policy)
        return _diverted(counts, record)

    @property
    def runs_to_confirm(self) -> int:
        """The runs that the confirmation now lacks."""
        if not (self.rules.supervised and self.rules.confirm and self.record.replications):
            return 0
        lacking = self.review.lacking_at_best.sum() + self.review.unvisited.sum()
        return int(self.review.confirming * lacking)

    @functools.cached_property
    def _decision(self) -> Decision:
        return self._decide(_ANY_SIZE)

    def _decide(self, sizes: tuple[int, int]) -> Decision:
        """The step's decision, with a second opinion if the policy needs one."""
        other = second_opinion(self.rules.policy, self.record.grid)
        if other is None or not self.record.has_gradients:
            return (self._own_step if sizes == _ANY_SIZE else self._step(sizes))[0]
        second = Assessment(self.rules._replace(policy=other), self.record)._decide(sizes)
        tolerance = self.asked.state.tolerance
        return seconded(lambda endorsed: self._step(sizes, endorsed)[0], second, tolerance)

    @functools.cached_property
    def _own_step(self) -> tuple[Decision, Any]:
        return self._step(_ANY_SIZE)

    def _step(self, sizes: tuple[int, int], endorsed: Any = None) -> tuple[Decision, Any]:
        return self.asked.step(sizes, self.rules.confirm, self.rules.supervised, endorsed)


def _diverted(counts: np.ndarray, record: Record) -> np.ndarray:
    """The plan, with the runs that the mask forbids moved to the nearest or least run designs."""
    allowed = record.allowed
    if not counts[~allowed].any():
        return counts
    moved = np.where(allowed, counts, 0)
    others = np.flatnonzero(allowed)
    points = coordinates_of(record.designs)
    points = points / np.maximum(np.ptp(points, axis=0), 1e-300)
    for design in np.flatnonzero(counts > moved):
        if record.pseudo_observations[design] or not record.grid.ordered:
            fewest = others[np.argsort((record.table.count + moved)[others])]
            np.add.at(moved, np.resize(fewest, counts[design]), 1)
        else:
            distances = np.sum((points[others] - points[design]) ** 2, axis=1)
            moved[others[np.argmin(distances)]] += counts[design]
    return moved
