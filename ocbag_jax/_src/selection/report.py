"""From the end of a selection to its result, with every reason to doubt it."""

import dataclasses
import logging
import warnings
from collections.abc import Sequence

import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.errors import SelectionWarning
from ocbag_jax._src.policies.protocol import Z_95
from ocbag_jax._src.problems.jax_simulator import JaxSimulator, unresolved_values
from ocbag_jax._src.problems.simulator import Simulator
from ocbag_jax._src.selection.confirmation import Assessment
from ocbag_jax._src.selection.result import Result

LACK_OF_FIT_LEVEL = 1e-3
_NEVER_VARIED = (
    "No design's values ever varied. If the simulator is random, it is fixing its own seed, and "
    "this result rests on one draw a design: give each run its own stream."
)


def report(
    assessment: Assessment,
    spent: float,
    stopped_by: str | None = None,
    simulator: Simulator | None = None,
    known_doubts: Sequence[str] = (),
) -> Result:
    """The result, with its warnings raised. A `Selector` does not know its `simulator`."""
    result, policy = _result(assessment, spent, stopped_by), assessment.rules.policy
    doubts, table = list(known_doubts), assessment.record.table
    if result.lack_of_fit:
        doubts.append(
            f"The data do not fit the quadratic that {type(policy).__name__} assumes, so its "
            "selection and PCS may be wrong. The default policy, SplineOCBAG, does not assume one."
            + (" Wrong gradients show this way too." if policy.uses_gradients else "")
        )
    if assessment.gradient_check.refuted:
        alone = _result(assessment.values_only, spent, stopped_by)
        result = dataclasses.replace(result, gradients_disagree=True, values_only=alone)
        doubts.append(_wrong_gradients(assessment, alone))
    if isinstance(simulator, JaxSimulator) and _unresolved(result, checks.float_dtype()):
        doubts.append(unresolved_values(checks.float_dtype(), result.means[result.best_index]))
    if table.count.max() < 2:
        doubts.append("No design has two replications yet, so the noise is unknown.")
    for doubt in doubts:
        warnings.warn(doubt, SelectionWarning, stacklevel=3)
    varied = table.count.max() < 2 or table.value_scatter.any()
    if not varied and not (simulator and simulator.is_test_function):
        # Logged and not raised, since a simulator without noise rightly gives the same data.
        logging.getLogger("ocbag_jax").warning(_NEVER_VARIED)
        doubts.append(_NEVER_VARIED)
    return dataclasses.replace(result, warnings=tuple(doubts))


def _wrong_gradients(assessment: Assessment, alone: Result) -> str:
    if assessment.gradients_dropped:
        outcome = "so they were dropped, and the values alone made this selection."
    else:
        outcome = (
            "so the selection and its PCS may be wrong. The values alone select "
            f"{alone.best_design:.10g}, with PCS {alone.pcs:.3f} (result.values_only)."
        )
    advice = "Check the gradient"
    if assessment.rules.finite_differences:
        advice = (
            "Finite differences do this when the simulator rounds x, or its output moves in "
            "jumps. Give a step= as wide as the rounding"
        )
    return (
        f"The gradients disagree with the values beyond their noise, {outcome} {advice}, or run "
        "with values only: use_gradients=False in the default policy, or --values-only."
    )


def _unchecked(assessment: Assessment) -> str | None:
    """What the confirmation still lacks, in a line."""
    reviewed, confirm = assessment.review, assessment.rules.confirm
    lacking, unvisited, gaps = reviewed.lacking_at_best.sum(), reviewed.unvisited.sum(), []
    if lacking:
        gaps.append(f"the selected design has {confirm - lacking} of the {confirm} runs it needs")
    if unvisited:
        gaps.append(f"{unvisited} more design{'s need' if unvisited > 1 else ' needs'} a first run")
    if not reviewed.values_agree:
        gaps.append("the values alone do not yet support the selection")
    return "; ".join(gaps) or None


def _result(assessment: Assessment, spent: float, stopped_by: str | None) -> Result:
    found, record = assessment.estimate, assessment.record
    counts, means = np.asarray(record.table.count, np.int64), np.asarray(found.means)
    margin = Z_95 * np.asarray(found.stderr)
    return Result(
        best_index=int(found.best),
        best_design=float(record.designs[int(found.best)]),
        pcs=float(found.pcs),
        confirmed=bool(assessment.review.confirmed),
        unchecked=_unchecked(assessment),
        counts=counts,
        spent=round(spent, 9),
        stopped_by=stopped_by,
        designs=record.designs.copy(),
        means=means,
        lower=means - margin,
        upper=means + margin,
        sample_means=np.where(counts > 0, record.table.value_mean, np.nan),
        lack_of_fit=bool(found.fit_p_value < LACK_OF_FIT_LEVEL),
        gradients_disagree=False,
        values_only=None,
        warnings=(),
        policy=repr(assessment.rules.policy),
    )


def _unresolved(result: Result, dtype: np.dtype) -> bool:
    """Whether rounding, and not noise, is what blurs the best design and the runner-up."""
    if dtype == np.float64 or len(result.designs) < 2:
        return False
    best = result.best_index
    blur = 4 * float(np.finfo(dtype).eps) * abs(result.means[best])
    gap = np.sort(np.abs(result.means - result.means[best]))[1]
    return bool(gap < blur and result.upper[best] - result.means[best] < 4 * blur)
