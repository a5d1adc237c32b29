"""The confirmation and the gradient check, applied to a single selection on the host.

The rules are those of `loop.confirmation`. Here a check that is not needed is not run.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import Flag
from ocbag_jax._src.fits.gradient_odds import GradientCheck
from ocbag_jax._src.loop import confirmation
from ocbag_jax._src.loop.confirmation import Review
from ocbag_jax._src.policies.defaults import values_policy
from ocbag_jax._src.policies.kn import KN
from ocbag_jax._src.policies.protocol import Estimate, Policy
from ocbag_jax._src.selection.deciding import decisions
from ocbag_jax._src.selection.deciding.record import Record


class Rules(NamedTuple):
    """How a selection is made, apart from its data."""

    policy: Policy
    confirm: int
    confidence: float | None
    finite_differences: bool = False
    common_random_numbers: bool = False

    @property
    def numbers_runs(self) -> bool:
        """Whether the record must keep each value by its replication number."""
        return self.common_random_numbers or isinstance(self.policy, KN)

    @property
    def supervised(self) -> bool:
        return confirmation.is_supervised(self.policy, self.confidence)


@dataclasses.dataclass(frozen=True)
class Assessment:
    """What the rules make of a record. Each part is computed when it is first needed."""

    rules: Rules
    record: Record

    @functools.cached_property
    def gradient_check(self) -> GradientCheck:
        if not self.rules.policy.uses_gradients:
            return GradientCheck(np.False_, np.False_)
        if self.differences_see_nothing:
            return GradientCheck(np.True_, np.True_)
        return decisions.gradient_check(self.record)

    @property
    def differences_see_nothing(self) -> bool:
        """Whether every finite difference was exactly 0, though the designs' values differ."""
        table = self.record.table
        flat = not (table.gradient_mean.any() or table.gradient_scatter.any())
        differ = len(np.unique(table.value_mean[table.count > 0])) > 1
        return self.rules.finite_differences and self.record.has_gradients and flat and differ

    @property
    def gradients_dropped(self) -> bool:
        return self.rules.supervised and bool(self.gradient_check.refuted)

    @functools.cached_property
    def values_only(self) -> "Assessment":
        policy = values_policy(self.rules.policy, self.record.grid)
        return Assessment(self.rules._replace(policy=policy), self.record.values_only())

    @functools.cached_property
    def estimate(self) -> Estimate:
        if self.gradients_dropped:
            return self.values_only.estimate
        return decisions.estimate(self.rules.policy, self.record)

    @functools.cached_property
    def values_estimate(self) -> Estimate:
        """Of the values alone at half the tolerance, as `confirmation.values_agree` wants it."""
        alone = self.values_only
        if not self.record.tolerance:
            return alone.estimate
        stricter = dataclasses.replace(alone.record, tolerance=self.record.tolerance / 2)
        return decisions.estimate(alone.rules.policy, stricter)

    @functools.cached_property
    def review(self) -> Review:
        used = self.rules.policy.uses_gradients and self.record.has_gradients
        if not (self.rules.confirm and used) or self.gradients_dropped:
            return self._review(np.True_)
        alone, sign = self.values_estimate, -1 if self.record.problem.maximize else 1
        alone = dataclasses.replace(alone, means=sign * alone.means)
        tolerance = self.record.tolerance
        return self._review(
            confirmation.values_agree(self.estimate, alone, self.gradient_check, tolerance)
        )

    @property
    def may_stop(self) -> bool:
        confidence = self.rules.confidence
        if not (confidence and self.record.replications and self.estimate.reaches(confidence)):
            return False
        return not self.rules.supervised or bool(self.review.confirmed)

    def plan(
        self, size: int | None = None, least: int = 0, most: int = checks.MAX_BUDGET
    ) -> np.ndarray:
        """The replications to make next at each design: `size` of them, or the policy's batch."""
        reviewed = self._guide
        by_values = self.gradients_dropped or (reviewed.by_values and self.record.has_gradients)
        source = self.values_only if by_values else self
        sizes = (least, most) if size is None else (size, size)
        return decisions.plan(source.rules.policy, source.record, reviewed, *sizes)

    @property
    def runs_to_confirm(self) -> int:
        """The runs that the confirmation now lacks, whatever the values may yet need."""
        guide = self._guide
        return int(guide.confirming * (guide.lacking_at_best.sum() + guide.unvisited.sum()))

    @property
    def _guide(self) -> Review:
        """The review that the next batch follows."""
        active = self.rules.supervised and self.rules.confirm and self.record.replications
        if active and self._review(np.False_).confirming:
            return self.review
        return self._idle

    def prepare(self) -> None:
        """Start to compile all that the coming rounds need."""
        if self.record.replications and not (
            self.rules.policy.needs_gradients and not self.record.has_gradients
        ):
            decisions.prepare(
                self.rules.policy, self.record, self._idle, self.rules.policy.uses_gradients
            )

    @property
    def _idle(self) -> Review:
        none = np.zeros(self.record.grid.size, np.int32)
        return Review(none, none > 0, np.True_, np.False_, np.False_, np.False_)

    def _review(self, agreed: Flag) -> Review:
        grid, confirm, confidence = self.record.grid, self.rules.confirm, self.rules.confidence
        return confirmation.review(
            self.estimate,
            agreed,
            np.bool_(self.gradients_dropped),
            self.record.table.count + self.record.barred,
            grid.in_callers_order(grid.spread_rank),
            confirm,
            confidence,
        )
