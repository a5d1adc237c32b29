"""When a selection counts as confirmed, and which runs would confirm it.

A PCS is only as good as its model, and real simulators have biased gradients, rare events and odd
designs. So a selection is confirmed only when

- the selected design has `confirm` runs of its own, enough to meet any event of probability
  3 / `confirm` nineteen times in twenty;
- every design has a run, or `confirm` designs spread over the range do, if there are more;
- the values select the same design without the gradients, and cast no doubt on the gradients.

The rules take NumPy arrays from a single selection, and JAX arrays from a rollout.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import AnyArray, Flag, namespace
from ocbag_jax._src.fits.gradient_odds import GradientCheck
from ocbag_jax._src.policies.kn import KN
from ocbag_jax._src.policies.protocol import Estimate, Policy

DEFAULT_RUNS = 60
VALUES_PCS = 0.5  # with which the values alone must select the design
# Confirming begins at this PCS, or at the confidence if that is lower.
BEGINS_AT_PCS = 0.95
# A biased gradient can hold the PCS down at a false tie, so it also begins once this many times
# `confirm` runs are spent.
BEGINS_AFTER = 10


class Review(NamedTuple):
    """What has been checked of a selection."""

    lacking_at_best: Int[AnyArray, " k"]  # the runs that the selected design lacks, at its rank
    unvisited: Bool[AnyArray, " k"]  # designs that need a first run
    values_agree: Flag
    gradients_refuted: Flag
    confirmed: Flag
    confirming: Flag  # whether the next batch should serve the confirmation

    @property
    def by_values(self) -> Flag:
        """Whether the next batch is allocated without the gradients."""
        return self.gradients_refuted | (self.confirming & ~self.values_agree)


def checked_confirm(confirm: object, is_test_function: bool = False) -> int:
    if confirm is None:
        return 0 if is_test_function else DEFAULT_RUNS
    return checks.whole_number("confirm", confirm, 0, 10**8)


def is_supervised(policy: Policy, confidence: object) -> bool:
    """Whether confirming and dropping gradients may overrule the policy's allocation.

    At a fixed budget the published policies are left as they were published. KN always is,
    since its guarantee rests on its own order of runs.
    """
    return (policy.confirms_unasked or confidence is not None) and not isinstance(policy, KN)


def values_agree(
    found: Estimate, alone: Estimate, check: GradientCheck, tolerance: Float[Array, ""] | float
) -> Flag:
    """Whether the values support `found`. `alone` is their estimate at half the tolerance."""
    near = abs(alone.means[found.best] - alone.means[alone.best]) < tolerance / 2
    return ((alone.best == found.best) | near) & (alone.pcs >= VALUES_PCS) & ~check.doubted


def review(
    found: Estimate,
    agreed: Flag,
    refuted: Flag,
    counts: Int[AnyArray, " k"],
    spread_rank: Int[AnyArray, " k"],
    confirm: int,
    confidence: Float[Array, ""] | float | None,
) -> Review:
    """Review the estimate `found`.

    Args:
        found: The estimate, which is without gradients if they are refuted.
        agreed: `values_agree`, where gradients made the estimate, and otherwise True.
        refuted: Whether the gradients are refuted.
        counts: The runs at each design.
        spread_rank: Each design's turn in an order that spreads over the range.
        confirm: The runs that the selected design needs. With 0 there is nothing to confirm.
        confidence: At which the run stops, if it does.
    """
    xp = namespace(counts, found.pcs)
    is_best = xp.arange(len(counts)) == found.best
    lacking = xp.where(is_best, xp.maximum(confirm - counts, 0), 0)
    unvisited = (counts == 0) & (spread_rank < confirm) & ~is_best
    level = BEGINS_AT_PCS if confidence is None else xp.minimum(confidence, BEGINS_AT_PCS)
    agreed = (agreed & (found.pcs >= xp.minimum(level, VALUES_PCS))) | (confirm == 0)
    confirmed = agreed & ~xp.any(unvisited | (lacking > 0))
    due = (found.pcs >= level) | (xp.sum(counts) // BEGINS_AFTER >= confirm)
    return Review(lacking, unvisited, agreed, refuted, confirmed, due & ~confirmed)


def confirming_runs(reviewed: Review, size: Int[Array, ""]) -> Int[Array, " k"]:
    """The part of the next batch that the confirmation takes. The policy places the rest.

    Designs without a run come first, since one of them may change the selection.
    """
    xp = namespace(reviewed.unvisited)
    room = xp.where(reviewed.confirming, size, 0)
    first = (reviewed.unvisited & (xp.cumsum(reviewed.unvisited) <= room)).astype(xp.int32)
    room = room - xp.sum(first)
    # While the values disagree the selection may yet move, so they get half of the runs.
    room = xp.where(reviewed.values_agree, room, room // 2)
    return (first + xp.minimum(reviewed.lacking_at_best, room)).astype(xp.int32)
