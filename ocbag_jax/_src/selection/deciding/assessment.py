"""What the rules of a single selection make of its data."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.loop.confirmation import (
    Review,
    endorsed_by,
    is_supervised,
    second_opinion,
)
from ocbag_jax._src.policies.defaults import prepared, values_policy
from ocbag_jax._src.policies.estimate import Estimate
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.selection.deciding import decisions
from ocbag_jax._src.selection.deciding.record import Record
from ocbag_jax._src.selection.deciding.status_errors import start_counts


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
            return decisions.plan(self.rules.policy, self.record, least, most)
        source = self.deciding
        if source._second_opinion and source.review.contested:
            source = source._second_opinion
        counts = source._decision.counts
        if not least <= counts.sum() <= most:
            counts = source._decide(least, most).counts
        return decisions.checked_plan(np.asarray(counts), source.rules.policy, self.record)

    @property
    def runs_to_confirm(self) -> int:
        """The runs that the confirmation now lacks."""
        if not (self.rules.supervised and self.rules.confirm and self.record.replications):
            return 0
        lacking = self.review.lacking_at_best.sum() + self.review.unvisited.sum()
        return int(self.review.confirming * lacking)

    @functools.cached_property
    def _decision(self) -> decisions.Decided:
        return self._decide(0, checks.MAX_BUDGET)

    def _decide(self, least: int, most: int) -> decisions.Decided:
        policy, confirm, confidence = self.rules[:3]
        endorsed = np.ones(self.record.grid.size, bool)
        if self._second_opinion:
            found = self._second_opinion._decision.found
            endorsed = np.asarray(endorsed_by(found, self.record.tolerance))
        return decisions.decide(policy, self.record, confirm, confidence, endorsed, (least, most))

    @functools.cached_property
    def _second_opinion(self) -> "Assessment | None":
        other = second_opinion(self.rules.policy, self.record.grid)
        if other is None or not self.record.has_gradients:
            return None
        return Assessment(self.rules._replace(policy=other), self.record)
