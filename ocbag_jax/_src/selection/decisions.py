"""The compiled step of a single selection: its padded inputs, its outputs and its errors."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ocbag_jax._src.allocation.goals.standing import Feasibility
from ocbag_jax._src.allocation.goals.verdict import Verdict, judge
from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import masked
from ocbag_jax._src.base.checks import SimulationError
from ocbag_jax._src.compiler import programs
from ocbag_jax._src.designs.geometry import LARGEST_SIZE_CLASS, padded, padded_rows
from ocbag_jax._src.designs.listing import Designs, Geometry, label
from ocbag_jax._src.fits.posterior import Posterior
from ocbag_jax._src.loop.pure import next_size
from ocbag_jax._src.loop.start import needs_gradients
from ocbag_jax._src.loop.step import Decision, Step
from ocbag_jax._src.policies.choosing import takes_padding
from ocbag_jax._src.policies.estimate import Estimate, posterior_of
from ocbag_jax._src.policies.modelled import ModelPolicy, fit_objective, with_posterior
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import State, Status
from ocbag_jax._src.problems.problem import Problem, affordable, replication_cost
from ocbag_jax._src.samples.summary import Plan
from ocbag_jax._src.selection.record import Record

_FEW_DESIGNS = 256  # among which a decision takes milliseconds, so that compiling is all the wait


class Question(NamedTuple):
    """What a `Step` is asked, beside its policy and its state."""

    least: Int[Array, ""]  # the next batch is kept within these two sizes
    most: Int[Array, ""]
    confirm: Int[Array, ""]
    supervised: Bool[Array, ""]
    endorsed: Bool[Array, " k"]


class Asked(NamedTuple):
    """A policy and a record, as the compiled step takes them."""

    policy: Policy
    state: State
    grid: Geometry  # with no padding

    @staticmethod
    def of(policy: Policy, record: Record, confidence: float | None = None) -> "Asked":
        if policy.needs_gradients and record.replications and not record.has_gradients:
            raise ValueError(needs_gradients(policy.as_named))
        real = checks.float_dtype().type
        state = record.scaled.state
        fields: dict[str, Any] = {
            "confidence": None if confidence is None else real(confidence),
            "budget": np.int32(record.budget) if policy.uses_budget and record.budget else None,
        }
        if _is_padded(policy, record.problem):
            fields["grid"] = grid = padded(record.grid)
            fields["data"] = jax.tree.map(lambda x: padded_rows(x, grid.size), state.data)
            fields["allowed"] = padded_rows(record.grid.by_rank(record.allowed), grid.size)
            fields["confidence"] = real(confidence or 0)
        policy = policy if record.has_gradients else policy.without_gradients()
        return Asked(policy, dataclasses.replace(state, **fields), record.grid)

    def run(self, function: programs.Function, *arguments: Any) -> Any:
        return programs.run(function, self.state.grid.size <= _FEW_DESIGNS, *arguments)

    def _prepare(self, function: programs.Function, *arguments: Any) -> Any:
        return programs.prepare(function, self.state.grid.size <= _FEW_DESIGNS, *arguments)[1]

    def step(
        self,
        sizes: tuple[int, int] = (1, 1),
        confirm: int = 0,
        supervised: bool = False,
        endorsed: np.ndarray | None = None,
    ) -> tuple[Decision, list[tuple[np.ndarray, np.ndarray]]]:
        """The decision, and each objective's means and standard errors, in the state's units.

        Arrays are in the caller's order, but for the posteriors, which other programs take.
        """
        marks = np.ones(self.grid.size, bool) if endorsed is None else self.grid.by_rank(endorsed)
        numbers: Any = *np.array([max(sizes[0], 1), sizes[1], confirm], "i4"), np.bool_(supervised)
        question = Question(*numbers, endorsed=padded_rows(marks, self.state.grid.size))  # type: ignore[misc]
        step = _step, self.policy, self.state, question
        posterior = None
        if isinstance(self.policy, ModelPolicy):
            # The fit is a program of its own. So it serves every goal, and the two compile at once.
            table = dataclasses.replace(self.state.table, outputs=())
            fit = fit_objective, self.policy, self.state.grid, table
            if shapes := self._prepare(*fit):
                self._prepare(*step, shapes)
            posterior = self.run(*fit)
        by_design, posteriors = self.run(*step, posterior)
        (found, review, plan), objectives = self.in_callers_order(by_design)
        if 0 <= found.best < self.grid.size:
            best = found.best if self.grid.order is None else self.grid.order[found.best]
            found = dataclasses.replace(found, best=best)
        return Decision(dataclasses.replace(found, **posteriors), review, plan), objectives

    def verdict_on(self, found: Estimate) -> Verdict:
        """The estimate's own, or if it has a PCS of its own, the verdict of its posterior."""
        if found.verdict is not None:
            return found.verdict
        best = found.best if self.grid.order is None else np.asarray(self.grid.ranks)[found.best]  # type: ignore[union-attr]
        arguments = found.posterior, best, self.state.tolerance, found.feasibility
        return self.in_callers_order(self.run(_judge, *arguments))

    def in_callers_order(self, by_rank: Any) -> Any:
        """Each array's rows in the caller's order of designs, with no padding."""
        rows = self.grid.in_callers_order(np.arange(self.grid.size))
        return jax.tree.map(lambda x: x[rows] if x.ndim else x, by_rank)


def _is_padded(policy: Policy, problem: Problem) -> bool:
    """Whether the designs are padded. A user's own policy or goal never meets padding."""
    ours = programs.is_ours(jax.tree.structure(problem.goal))
    return ours and takes_padding(policy, problem.grid) and problem.grid.size <= LARGEST_SIZE_CLASS


def _step(
    policy: Policy, state: State, question: Question, posterior: Posterior | None
) -> tuple[tuple, dict[str, Any]]:
    """The arrays that have a row for each design, and then the posteriors."""
    if posterior is not None and isinstance(policy, ModelPolicy):
        state = with_posterior(state, policy, posterior)
    size = jnp.clip(next_size(policy, state), question.least, question.most)
    step = Step(policy, state, size, *question[2:])
    found = step.estimate
    numbers = dataclasses.replace(found.completed(), verdict=found.verdict)
    further = ((p.means(), p.stderr()) for p in found.further)
    objectives = [(numbers.means, numbers.stderr), *further]
    # Rounding could give the padding a run, which the selection then takes.
    counts = masked(state.grid.present, step.plan.counts, 0)
    counts = counts.at[numbers.best].add(step.plan.size - jnp.sum(counts, dtype=counts.dtype))
    counts = jnp.where(step.plan.size == size, counts, -1)
    posteriors = {
        "posterior": posterior_of(found, state),
        "further": found.further,
        "feasibility": found.feasibility or Feasibility.among(state.grid.present),
    }
    return (Decision(numbers, step.review, Plan.over_all(counts)), objectives), posteriors


def _judge(posterior: Posterior, best: Array, *arguments: Any) -> Verdict:
    return judge(posterior, best, posterior.gap_variances(best), *arguments)


def start_counts(policy: Policy, problem: Problem) -> np.ndarray:
    """The policy's first batch, by design in the caller's order."""
    grid = problem.grid
    plan = programs.run(_start, True, policy, padded(grid) if _is_padded(policy, problem) else grid)
    index = plan.index[plan.counts != 0]
    counts = plan.counts[plan.counts != 0]
    if np.any((index < 0) | (index >= grid.size) | (counts < 0)):
        raise_for(Status.BAD_PLAN, -1, problem.designs, policy)
    return grid.in_callers_order(np.bincount(index, counts, grid.size).astype(np.int64))


def _start(policy: Policy, grid: Geometry) -> Plan:
    return policy.start(grid)


def replications_within(budget: int, problem: Problem, policy: Policy) -> int:
    """How many replications the budget buys. It must cover the policy's start."""
    cost = replication_cost(problem, policy.uses_gradients)
    replications = affordable(budget, cost)
    start = int(start_counts(policy, problem).sum())
    if replications < start:
        priced = f" at a cost of {cost:g} each" if cost != 1 else ""
        raise ValueError(
            f"budget must be at least {int(np.ceil(start * cost * (1 - 1e-14)))}, not {budget}: "
            f"{policy!r} starts with {start} replications{priced}"
        )
    return replications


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
