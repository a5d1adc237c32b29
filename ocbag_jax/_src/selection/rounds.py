"""The loop of a single selection: plan a batch, simulate it, and decide whether to stop."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ocbag_jax._src.problems.problem import Problem, affordable, replication_cost
from ocbag_jax._src.selection.deciding.assessment import Assessment
from ocbag_jax._src.selection.log.runs import cost_of
from ocbag_jax._src.selection.running.failures import check_can_avoid, runs_elsewhere
from ocbag_jax._src.selection.running.sources import Source


class Ending(NamedTuple):
    assessment: Assessment
    stopped_by: str  # "budget", "confidence" or "time"


def play_to_each(
    problem: Problem, source: Source, start: Assessment, budgets: Iterable[int], batch: int = 0
) -> Iterator[Ending]:
    """For each ascending budget, the end of a selection that has that budget, as in `rollout`.

    A batch that a budget cuts short does not count toward the next budget, so each ending is what
    a selection with that budget alone gives. A policy that uses the budget begins each anew.
    """
    policy, fork = start.rules.policy, (start, batch)
    for budget in budgets:
        current, batch = fork
        stopped_by, shared = None, not policy.uses_budget
        if policy.uses_budget:
            runs = affordable(budget, replication_cost(problem, policy.uses_gradients))
            current = Assessment(current.rules, dataclasses.replace(current.record, budget=runs))
        while not stopped_by and (most := _affordable_runs(problem, source, current, budget)) > 0:
            if shared:
                fork = current, batch
            if source.deadline.has_passed and not source.waiting:
                stopped_by = "time"
                break
            counts = _plan(current, most)
            record = source.play(current.record, batch, counts, _buys_gradients(problem, current))
            current = Assessment(current.rules, record)
            shared &= counts.sum() < most
            # A start alone is too little to stop on, unless a guarantee covers it.
            if (batch > 0 or policy.has_guarantee) and current.may_stop:
                stopped_by = "confidence"
            batch += 1
        if not current.record.replications:
            source.give_up()
        yield Ending(settled(current), stopped_by or "budget")


def _plan(current: Assessment, most: int) -> np.ndarray:
    record = current.record
    if record.failures.any() and not record.replications:
        return runs_elsewhere(record, most)
    if record.pretended.any():
        check_can_avoid(current.rules.policy, record)
    return current.plan(most=most)


def settled(current: Assessment) -> Assessment:
    """At the end, a design that has only ever failed may not be selected."""
    record = current.record
    only_failed = (record.table.count == 0) & (record.failures > 0)
    if not only_failed[current.estimate.members].any():
        return current
    record = dataclasses.replace(record, pretended=np.asarray(2 * only_failed))
    check_can_avoid(current.rules.policy, record)
    return Assessment(current.rules, record)


def _buys_gradients(problem: Problem, current: Assessment) -> bool:
    """Refuted gradients are still taken when they are free, as a check on the refutation."""
    if not (current.rules.policy.uses_gradients and problem.has_gradients):
        return False
    return not (np.any(problem.gradient_cost) and current.gradients_dropped)


def _affordable_runs(problem: Problem, source: Source, current: Assessment, budget: int) -> int:
    """How many more replications the record can take, those that wait in a log included."""
    waiting, cost = source.waiting, replication_cost(problem, _buys_gradients(problem, current))
    paid = current.record.spent + cost_of(waiting, float(np.asarray(problem.gradient_cost)))
    return len(waiting) + affordable(budget, cost, paid)
