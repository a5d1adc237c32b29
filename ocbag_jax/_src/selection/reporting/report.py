"""From the end of a selection to its result, with every reason to doubt it."""

import copy
import dataclasses
import logging
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from ocbag_jax._src.allocation.goals.goals import Top, goal_of
from ocbag_jax._src.allocation.goals.verdict import needed_to_stop
from ocbag_jax._src.base import checks
from ocbag_jax._src.base.checks import SelectionWarning
from ocbag_jax._src.designs.listing import describe, design_at
from ocbag_jax._src.policies.choosing import default_policy
from ocbag_jax._src.policies.estimate import SURELY_FEASIBLE
from ocbag_jax._src.problems.jax_simulator import JaxSimulator, unresolved_values
from ocbag_jax._src.problems.outputs import NOT_A_GRADIENT
from ocbag_jax._src.problems.problem import bounds_of, required_outputs
from ocbag_jax._src.samples.normal import Z_95
from ocbag_jax._src.selection.assessment import Assessment
from ocbag_jax._src.selection.record import LARGEST_VALUE, Record
from ocbag_jax._src.selection.reporting.outputs import Estimated, Output
from ocbag_jax._src.selection.reporting.result import Result
from ocbag_jax._src.selection.reporting.shortlist import DEFAULT_LEVEL

LACK_OF_FIT_LEVEL = 1e-3
_NEVER_VARIED = (
    "No design's values ever varied. If the simulator is random, it is fixing its own seed, and "
    "this result rests on one draw a design: give each run its own stream."
)


def report(
    assessment: Assessment, stopped_by: str | None = None, known_doubts: Sequence[str] = ()
) -> tuple[Result, list[str]]:
    """The result, and those of its warnings that are to be raised."""
    result = _result(assessment, stopped_by)
    record = assessment.record
    if assessment.gradients_refuted:
        alone = _result(assessment.values_only, stopped_by)
        result = dataclasses.replace(result, gradients_disagree=True, values_only=alone)
    doubts = [*known_doubts, *_doubts(assessment, result)]
    tables = (record.table, *record.table.outputs)
    varied = record.table.count.max() < 2 or any(table.value_scatter.any() for table in tables)
    notices = [] if varied or record.problem.simulator.is_test_function else [_NEVER_VARIED]
    for notice in notices:  # not raised, since a simulator without noise rightly gives such data
        logging.getLogger("ocbag_jax").warning(notice)
    return dataclasses.replace(result, warnings=(*doubts, *notices)), doubts


def warned(result: Result, doubts: Sequence[str]) -> Result:
    """Raise the warnings at the line of the user's call."""
    for doubt in doubts:
        warnings.warn(doubt, SelectionWarning, stacklevel=3)
    return result


def _doubts(assessment: Assessment, result: Result) -> Iterator[str]:
    record = assessment.record
    policy = assessment.rules.policy.as_named
    level = assessment.rules.confidence or SURELY_FEASIBLE
    chances = np.ones(len(result.counts)) if result.feasible is None else result.feasible
    if (chance := chances[result.best_index]) < level:
        found = "looks feasible" if chance < 0.5 else f"is yet feasible with probability {level:g}"
        advice = "Loosen a bound, or add designs" if chance < 0.5 else "Raise the budget"
        yield (
            f"No design {found}. The likeliest to be is {describe(result.best_design)}, with "
            f"probability {chance:.3f}. {advice}."
        )
    elif doubtful := np.sum(chances[result.selected] < level):
        yield (
            f"Too few designs are feasible with probability {level:g}, so {doubtful} of the "
            f"{len(result.selected)} selected are not. Raise the budget, or ask for fewer."
        )
    if result.lack_of_fit:
        yield (
            f"The data do not fit the quadratic that {type(policy).__name__} assumes, so its "
            f"selection and PCS may be wrong. The default policy, "
            f"{type(default_policy(record.grid)).__name__}, does not assume one."
            + (" Wrong gradients show this way too." if policy.uses_gradients else "")
        )
    if result.values_only is not None:
        yield _wrong_gradients(assessment, result.values_only)
    if record.failures.any():
        yield (
            f"{record.failures.sum():,} replications failed and were left out (result.failures). "
            "Failures that depend on the outcome bias the mean of the others."
        )
    goal = goal_of(record.problem)
    if isinstance(goal, Top) and len(result.selected) < goal.size:
        yield f"Only {len(result.selected)} designs work, so the set has fewer than {goal.size}."
    yield from _beyond_precision(record, result)
    if record.table.count.max() < 2:
        yield "No design has two replications yet, so the noise is unknown."


def _wrong_gradients(assessment: Assessment, alone: Result) -> str:
    if assessment.gradients_dropped:
        outcome = "so they were dropped, and the values alone made this selection."
    else:
        outcome = (
            "so the selection and its PCS may be wrong. The values alone select "
            f"{describe(alone.best_design)}, with PCS {alone.pcs:.3f} (result.values_only)."
        )
    advice = f"{NOT_A_GRADIENT} Otherwise check the gradient"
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
    reviewed = assessment.review
    confirm = assessment.rules.confirm
    lacking = reviewed.lacking_at_best.sum()
    unvisited = reviewed.unvisited.sum()
    gaps = []
    if lacking and assessment.record.problem.goal is not None:
        gaps.append(f"the selected designs lack {lacking} runs, to have {confirm} each")
    elif lacking:
        gaps.append(f"the selected design has {confirm - lacking} of the {confirm} runs it needs")
    if unvisited:
        gaps.append(f"{unvisited} more design{'s need' if unvisited > 1 else ' needs'} a first run")
    if not reviewed.supported:
        gaps.append("the values do not yet support the selection")
    return "; ".join(gaps) or None


def _why_not_stopped(assessment: Assessment, stopped_by: str | None) -> str | None:
    """Why the budget ended a run whose PCS had passed the confidence."""
    found = assessment.estimate
    confidence = assessment.rules.confidence
    if stopped_by != "budget" or not confidence or found.pcs < confidence:
        return None
    if assessment.rules.policy.has_guarantee:
        return "the policy stops on its own guarantee, and not on the PCS"
    if found.reaches(confidence):
        return "the selection is not confirmed" if not assessment.review.confirmed else None
    return (
        "a PCS that is read after every round can pass by luck, so the stop needs about "
        f"{needed_to_stop(confidence):.3f}"
    )


def _result(assessment: Assessment, stopped_by: str | None) -> Result:
    found = assessment.estimate
    record = assessment.record
    rules = assessment.rules
    table = record.table
    problem = record.problem
    best = int(found.best)
    counts = np.asarray(table.count, np.int64)
    columns = assessment.objectives
    means, stderr = columns[0]
    scales = assessment.deciding.record.scaled.scales
    gaps = means[best] - means if problem.maximize else means - means[best]
    gap_stderr = scales[0].gap_stderr(found.gap_stderr, stderr, best)
    outputs = {problem.objective: float(means[best])} if problem.objective else {}
    for name, output in zip(record.output_names, table.outputs, strict=True):
        outputs[name] = float(output.value_mean[best]) if output.count[best] else np.nan
    guaranteed = None
    if rules.policy.has_guarantee:
        # A failure leaves one design's later replications out of step with the others'.
        in_step = not (rules.common_random_numbers and record.failures.any())
        guaranteed = bool(found.stopping_pcs == 1) and in_step
    verdict = assessment.deciding.asked.verdict_on(found)
    selected = np.flatnonzero(found.members)
    estimates = [Estimated.of(*column) for column in columns]
    objectives = None
    if problem.further:
        objectives = dict(zip((str(problem.objective), *problem.further), estimates, strict=True))
        outputs |= {name: float(estimated.means[best]) for name, estimated in objectives.items()}
    scaled = np.abs(np.asarray(problem.scales if problem.further else ()))
    tolerances = [record.tolerance, *(float(f"{x:.12g}") for x in record.tolerance / scaled)]
    belongs = verdict.probability_selected
    belongs = verdict.probability_best if belongs is None else belongs
    return Result(
        selected=selected[np.lexsort((gaps[selected], selected != best))],
        probability_selected=np.asarray(belongs, np.float64),
        goal=type(goal_of(problem)).__name__.lower(),
        objectives=objectives,
        _level=rules.confidence or DEFAULT_LEVEL,
        best_index=best,
        best_design=design_at(record.designs, best),
        pcs=float(found.pcs) if np.isfinite(found.pcs) else 0.0,
        probability_best=np.asarray(verdict.probability_best, np.float64),
        expected_loss=abs(scales[0].unit) * float(verdict.expected_loss),
        why_not_stopped=_why_not_stopped(assessment, stopped_by),
        _outputs=Output.all_of(assessment.deciding),
        maximize=problem.maximize,
        tolerance=tolerances if len(set(tolerances)) > 1 else record.tolerance,
        constraints=bounds_of(problem),
        errors=dict(record.errors),
        confirmed=bool(assessment.review.confirmed),
        unchecked=_unchecked(assessment),
        guaranteed=guaranteed,
        counts=counts,
        failures=np.asarray(record.failures, np.int64),
        spent=round(record.spent, 9),
        stopped_by=stopped_by,
        designs=copy.deepcopy(record.designs),
        means=means,
        lower=estimates[0].lower,
        upper=estimates[0].upper,
        gap_lower=gaps - Z_95 * gap_stderr,
        gap_upper=gaps + Z_95 * gap_stderr,
        sample_means=np.where(counts > 0, table.value_mean, np.nan),
        feasible=np.asarray(found.feasible, np.float64) if problem.constrained else None,
        outputs=outputs,
        lack_of_fit=bool(found.fit_p_value < LACK_OF_FIT_LEVEL),
        gradients_disagree=False,
        values_only=None,
        warnings=(),
        policy=repr(rules.policy.as_named),
    )


def _beyond_precision(record: Record, result: Result) -> Iterator[str]:
    """Warnings of values that are too large or too small, or that rounding alone sets apart."""
    others = record.table.outputs[: len(required_outputs(record.problem))]
    for table in (record.table, *others):
        sizes = np.abs(table.value_mean)
        too_large = sizes[result.selected].max() > LARGEST_VALUE / 1e9
        if too_large or 0 < sizes.max() < 1 / LARGEST_VALUE:
            yield (
                f"Values must be between {1 / LARGEST_VALUE:g} and {LARGEST_VALUE:g} in size, or "
                "their squares are lost, and these may not be. Rescale them inside the simulator."
            )
    dtype = checks.float_dtype()
    if dtype == np.float64 or not isinstance(record.problem.simulator, JaxSimulator):
        return
    if len(result.designs) > 1 and _unresolved(result, dtype):
        yield unresolved_values(dtype, result.means[result.best_index])
    for table in others:
        means = table.value_mean[table.count > 0]
        level = np.abs(means).max()
        # An output that is the same everywhere is common, unless it is past the whole numbers.
        if np.ptp(means) < 64 * np.finfo(dtype).eps * level and (np.ptp(means) or level > 2**24):
            yield unresolved_values(dtype, level)


def _unresolved(result: Result, dtype: np.dtype) -> bool:
    """Whether rounding, and not noise, is what blurs the best design and the runner-up."""
    best = result.best_index
    blur = 4 * float(np.finfo(dtype).eps) * abs(result.means[best])
    gap = np.sort(np.abs(result.means - result.means[best]))[1]
    return bool(gap < blur and result.upper[best] - result.means[best] < 4 * blur)
