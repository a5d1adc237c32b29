"""Ask and tell from Python, for people who keep their own loop."""

import collections
import dataclasses
from collections.abc import Hashable, Iterable, Iterator, KeysView, Sequence, ValuesView

import numpy as np
from numpy.typing import ArrayLike

from ocbag_jax._src.allocation.goals import Goal, checked_goal
from ocbag_jax._src.base import checks
from ocbag_jax._src.compiler.options import outside_any_mesh
from ocbag_jax._src.compiler.programs import release_programs_if_crowded
from ocbag_jax._src.designs.listing import design_at, label
from ocbag_jax._src.designs.locating import Locator
from ocbag_jax._src.designs.table import Design, DesignTable
from ocbag_jax._src.loop.confirmation import checked_confirm
from ocbag_jax._src.policies.defaults import prepared
from ocbag_jax._src.policies.names import resolved
from ocbag_jax._src.policies.protocol import Policy, check_goal
from ocbag_jax._src.problems.goals import posed
from ocbag_jax._src.problems.problem import Constraints, Maximize, Objective, described
from ocbag_jax._src.samples.summary import Summary
from ocbag_jax._src.selection.deciding.assessment import Assessment, Rules
from ocbag_jax._src.selection.deciding.record import Record
from ocbag_jax._src.selection.reporting.report import report, warned
from ocbag_jax._src.selection.reporting.result import Result
from ocbag_jax._src.selection.told import Streams, read_told


class Selector:
    """Tell it replications, at any designs and in any order; ask it where to simulate next.

    Args:
        designs: Distinct designs of any kind that a `Problem` takes, in any order.
        policy: A policy or its name. By default the one for that kind of designs.
        maximize: Whether higher is better: one answer, or one for each objective.
        tolerance: A design this close to the best counts as correct, as in `select`.
        confirm: The runs that the selected design needs to count as confirmed, as in `select`.
            Once the PCS reaches 0.95, `ask` plans the runs that would confirm. 0 turns that off.
        objective: When the values told are dictionaries of outputs, the one to optimise.
            A list of them asks for their Pareto set.
        constraints: (lower, upper) bounds on the means of other outputs; None is no bound.
        common_random_numbers: Whether each design's j-th replication uses the same random numbers.
            Telling a `replication` or a `seed` says so too.
        among: Select and plan only among these designs. Runs at the others still inform the fit.
        top: Select this many best designs.
        goal: Select the set that a `Goal` of your own asks for.
        budget: All the replications to come, for a policy that asks to know it. It is no limit.

    >>> selector, rng = Selector(range(11)), np.random.default_rng(0)
    >>> for _ in range(4):
    ...     for x in selector.ask(20):
    ...         selector.tell(x, (x - 2) ** 2 + 0.3 * rng.normal())
    >>> selector.result().best_design
    2.0
    """

    def __init__(
        self,
        designs: object,
        policy: Policy | str | None = None,
        *,
        maximize: Maximize = False,
        tolerance: float | Sequence[float] = 0.0,
        confirm: int | None = None,
        objective: Objective = None,
        constraints: Constraints = None,
        common_random_numbers: bool = False,
        among: object = None,
        top: int | None = None,
        goal: Goal | None = None,
        budget: int | None = None,
    ) -> None:
        problem, self._reader = described(designs, maximize, 0.0, objective, constraints)
        problem, within = posed(problem, top, goal, tolerance)  # type: ignore[arg-type]
        self._policy, self._confirm = resolved(policy, problem.grid), checked_confirm(confirm)
        check_goal(self._policy, problem.goal)
        if self._policy.has_guarantee:
            raise ValueError(
                "KN's guarantee needs its own order of runs: use it in select or a study"
            )
        self._locator, self._streams = Locator(problem.designs), Streams()
        record = Record.empty(problem, float(within), 0, bool(common_random_numbers))  # type: ignore[arg-type]
        if budget is not None:
            record = dataclasses.replace(record, budget=checks.whole_number("budget", budget, 1))
        if among is not None:
            allowed = np.isin(np.arange(problem.grid.size), self._locator.indices(among))
            record = dataclasses.replace(record, allowed=allowed)
            checked_goal(top, None, int(allowed.sum()))
        self._keep(record)
        release_programs_if_crowded()

    def ask(self, size: int | None = None, *, pending: object = None) -> np.ndarray | list[Design]:
        """The design of each replication to make next: `size` of them, or the policy's batch.

        It changes nothing, so it gives the same answer until more is told.

        Args:
            size: How many replications to plan.
            pending: The design of each replication that has started and is not yet told. The plan
                is then what a batch large enough to hold them too would add to them.
        """
        wanted = None if size is None else checks.whole_number("size", size, 1, 10**8)
        running = np.bincount(self._pending(pending), minlength=self._now.record.grid.size)
        with outside_any_mesh():
            if wanted is None or not running.any():
                counts = self._now.plan(wanted, least=self._now.runs_to_confirm)
                wanted = int(counts.sum())
            if running.any():
                counts = _beyond(self._now.plan(wanted + int(running.sum())), running, wanted)
        designs, index = self._now.record.designs, np.repeat(np.arange(len(counts)), counts)
        return (
            [design_at(designs, i) for i in index.tolist()]
            if isinstance(designs, DesignTable)
            else designs[index]
        )

    def replications_for(
        self, x: object, *, pending: Iterable[tuple[object, Hashable]] = ()
    ) -> list[Hashable]:
        """With common random numbers, the replication or seed to use for each design of a plan.

        They are those that other designs have had and this one has not, and then new integers.
        `pending` has a pair (design, replication) for each run that has started and is not told.
        """
        streams, pairs = self._streams, list(pending)
        if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
            raise TypeError("pending must list a pair (design, replication) for each run")
        if pairs:
            designs, labels = map(list, zip(*pairs, strict=True))
            streams = streams.with_runs(self._pending(designs), labels, self._now.record.designs)[0]
        return streams.next_for(self._locator.indices(x))

    def tell(
        self,
        x: object,
        value: object,
        gradient: object = None,
        *,
        replication: object = None,
        seed: object = None,
    ) -> None:
        """Add one replication, or lists of them. If anything is refused, nothing is added.

        Args:
            x: A design, or one for each replication.
            value: A number, or with an `objective` a dictionary of outputs; or one for each
                replication. A replication whose `x` or value is masked is left out.
            gradient: Like `x`. None, NaN or a masked entry is a missing one.
            replication: For common random numbers, a label that is the same wherever the random
                numbers were.
            seed: Another name for `replication`.
        """
        record, labels = self._now.record, seed if replication is None else replication
        told = read_told(self._locator, self._reader, x, value, gradient, labels)
        for row in np.flatnonzero(~told.is_finite())[:1]:
            raise ValueError(
                f"value and gradient must be finite, but are {told.values[row]} and "
                f"{told.gradients[row].squeeze()} "
                f"at design {label(record.designs, told.index[row])}"
                + "".join(f", with {name} {column[row]}" for name, column in told.outputs.items())
            )
        numbers, streams = None, self._streams
        if labels is not None or record.table.numbered is not None:
            streams, numbers = streams.with_runs(told.index, told.labels, record.designs)
            record = record.with_numbering()
        self._keep(record.with_runs(told.index, told.values, told.gradients, told.outputs, numbers))
        self._streams = streams

    def tell_summary(self, x: object, mean: ArrayLike, sd: ArrayLike, count: ArrayLike) -> None:
        """Add replications that are known only by their mean, standard deviation and number."""
        record, index = self._now.record, self._locator.indices(x)
        if record.problem.constrained or record.problem.further:
            raise ValueError(
                "with constraints or several objectives, tell each replication with its outputs"
            )
        columns = (
            checks.finite("mean", mean),
            checks.non_negative("sd", sd),
            checks.positive("count", count),
        )
        index, means, sds, counts = np.broadcast_arrays(index, *columns)
        counts = np.array([checks.whole_number("count", n, 1) for n in counts.tolist()], np.int32)
        checks.whole_number(
            "the replications", int(counts.sum(dtype=np.int64)) + record.replications, 0
        )
        blank = Summary.empty(len(index), np).without_tails()
        scatter = sds**2 * (counts - 1)
        fields: dict = {"count": counts, "value_mean": means, "value_scatter": scatter}
        rows = dataclasses.replace(blank, **fields)
        self._keep(record.with_summary(rows.grouped(index, record.grid.size)))

    def result(self) -> Result:
        """The best design so far, its PCS, and the evidence."""
        with outside_any_mesh():
            result, doubts = report(self._now)
        return warned(result, doubts)

    def _pending(self, designs: object) -> np.ndarray:
        if isinstance(designs, collections.deque | Iterator | KeysView | ValuesView | set):
            designs = list(designs)
        is_list = isinstance(designs, list | tuple) or bool(getattr(designs, "ndim", 0))
        if designs is None or (is_list and not len(designs)):  # type: ignore[arg-type]
            return np.zeros(0, np.int64)
        try:
            return self._locator.indices(designs)
        except (TypeError, ValueError) as error:
            raise ValueError(f"pending must list designs: {error}") from None

    def _keep(self, record: Record) -> None:
        common = record.table.numbered is not None
        policy = prepared(self._policy, record.grid, record.is_restricted, common)
        rules = Rules(policy, self._confirm, None, False, common, confirms_anyway=self._confirm > 0)
        self._now = Assessment(rules, record)


def _beyond(planned: np.ndarray, running: np.ndarray, size: int) -> np.ndarray:
    """`size` of the planned runs that are not running, first at the designs that lack most."""
    lacking = np.maximum(planned - running, 0)
    designs = np.repeat(np.arange(len(lacking)), lacking)
    turns = np.arange(len(designs)) - np.searchsorted(designs, designs)
    order = np.lexsort((-lacking[designs], (running[designs] + turns + 0.5) / planned[designs]))
    return np.bincount(designs[order[:size]], minlength=len(lacking))
