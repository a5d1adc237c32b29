"""Ask and tell from Python, for people who keep their own loop."""

import collections
import copy
import dataclasses
import itertools
import numbers
from collections.abc import Hashable, Iterable, Iterator, KeysView, Mapping, Sequence, ValuesView

import numpy as np
from numpy.typing import ArrayLike

from ocbag_jax._src.allocation.goals.goals import Goal, checked_goal
from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import turns_in
from ocbag_jax._src.compiler.options import outside_any_mesh
from ocbag_jax._src.compiler.programs import release_programs_if_crowded
from ocbag_jax._src.designs.listing import Designs, Locator, design_at, label
from ocbag_jax._src.designs.table import Design, DesignTable
from ocbag_jax._src.loop.step import checked_confirm
from ocbag_jax._src.policies.choosing import prepared, resolved
from ocbag_jax._src.policies.protocol import Policy, check_goal
from ocbag_jax._src.problems.outputs import Reader
from ocbag_jax._src.problems.problem import Constraints, Maximize, Objective, described, posed
from ocbag_jax._src.samples.summary import Summary
from ocbag_jax._src.selection.assessment import Assessment, Rules
from ocbag_jax._src.selection.record import Record
from ocbag_jax._src.selection.reporting.report import report, warned
from ocbag_jax._src.selection.reporting.result import Result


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
        self._policy = resolved(policy, problem.grid)
        self._confirm = checked_confirm(confirm)
        check_goal(self._policy, problem.goal)
        if self._policy.has_guarantee:
            raise ValueError(
                "KN's guarantee needs its own order of runs: use it in select or a study"
            )
        self._locator = Locator(problem.designs)
        self._streams = Streams()
        # Until a label is told, each design's j-th run is taken to have the j-th random numbers.
        self._in_order = bool(common_random_numbers)
        record = Record.empty(problem, float(within), 0, bool(common_random_numbers))  # type: ignore[arg-type]
        if budget is not None:
            record = dataclasses.replace(record, budget=checks.whole_number("budget", budget, 1))
        if among is not None:
            allowed = np.isin(np.arange(problem.grid.size), self._locator.indices(among))
            record = dataclasses.replace(record, among=allowed)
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
        designs = self._now.record.designs
        index = np.repeat(np.arange(len(counts)), counts)
        if isinstance(designs, DesignTable):
            return [design_at(designs, i) for i in index.tolist()]
        return designs[index]

    def replications_for(
        self, x: object, *, pending: Iterable[tuple[object, Hashable]] = ()
    ) -> list[Hashable]:
        """With common random numbers, the replication or seed to use for each design of a plan.

        They are those that other designs have had and this one has not, and then new integers.
        `pending` has a pair (design, replication) for each run that has started and is not told.
        """
        streams = self._streams
        pairs = list(pending)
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
                numbers were. Beside labelled runs, one with no label counts as independent.
            seed: Another name for `replication`.
        """
        record = self._now.record
        labels = seed if replication is None else replication
        told = read_told(self._locator, self._reader, x, value, gradient, labels)
        for row in np.flatnonzero(~told.is_finite())[:1]:
            raise ValueError(
                f"value and gradient must be finite, but are {told.values[row]} and "
                f"{told.gradients[row].squeeze()} "
                f"at design {label(record.designs, told.index[row])}"
                + "".join(f", with {name} {column[row]}" for name, column in told.outputs.items())
            )
        numbers = None
        streams = self._streams
        if labels is not None or self._in_order:
            streams, numbers = streams.with_runs(told.index, told.labels, record.designs)
            record = record.with_numbering()
        self._keep(record.with_runs(told.index, told.values, told.gradients, told.outputs, numbers))
        self._streams = streams
        self._in_order &= labels is None

    def tell_summary(self, x: object, mean: ArrayLike, sd: ArrayLike, count: ArrayLike) -> None:
        """Add replications that are known only by their mean, standard deviation and number."""
        record = self._now.record
        index = self._locator.indices(x)
        if record.problem.constrained or record.problem.further:
            raise ValueError(
                "with constraints or several objectives, tell each replication with its outputs"
            )
        columns = checks.finite("mean", mean), checks.non_negative("sd", sd)
        runs = checks.positive("count", count)
        index, means, sds, counts = np.broadcast_arrays(index, *columns, runs)
        counts = np.array([checks.whole_number("count", n, 1) for n in counts.tolist()], np.int32)
        checks.whole_number("the replications", sum(counts.tolist()) + record.replications, 0)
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
    progress = (running[designs] + turns_in(designs) + 0.5) / planned[designs]
    order = np.lexsort((-lacking[designs], progress))
    return np.bincount(designs[order[:size]], minlength=len(lacking))


@dataclasses.dataclass(frozen=True)
class Told:
    """A row for each replication."""

    index: np.ndarray
    values: np.ndarray
    gradients: np.ndarray  # a column for each partial derivative; NaN where it is missing
    outputs: dict[str, np.ndarray]
    labels: list[Hashable] | None  # of the random numbers
    required: tuple[str, ...]  # the outputs that may not be missing

    def is_finite(self) -> np.ndarray:
        needed = [self.values, *(self.outputs[name] for name in self.required)]
        return np.isfinite(needed).all(axis=0) & ~np.isinf(self.gradients).any(axis=1)


def read_told(
    locator: Locator, reader: Reader, x: object, value: object, gradient: object, labels: object
) -> Told:
    others: Mapping[str, object] = {}
    single = locator.is_single(x)
    is_pair = isinstance(value, tuple) and len(value) == 2 and not _has_names(value)
    if is_pair and gradient is None and single:
        raise TypeError(
            "value is a pair: write tell(x, value, gradient), or give two values as a list"
        )
    if isinstance(value, list) and value and _has_names(value[0]):
        rows = [reader.split(row) for row in value]
        names = dict.fromkeys(name for row in rows for name in row.outputs)
        value = [row.value for row in rows]
        others = {n: [row.outputs.get(n) for row in rows] for n in names}
    elif _has_names(value) or reader.objective:
        value, own_gradient, others = reader.split(value)
        gradient = own_gradient if gradient is None else gradient

    values, no_value = _unmasked(value)
    gradients = _gradients(reader, gradient, len(values))
    no_x = np.zeros(1, bool)
    if checks.has_masked(x):
        no_x = _unmasked(x)[1].reshape(1 if single else len(x), -1).any(axis=1)  # type: ignore[arg-type, assignment]
        x = _unmasked(x)[0].reshape(len(no_x), *np.shape(x)[1 - single :])[~no_x]  # type: ignore[call-overload]
    found = locator.indices(x)
    designs = len(no_x) if no_x.any() else len(found)
    if values.ndim != 1 or len(gradients) != len(values) or designs not in (1, len(values)):
        raise ValueError(
            "x, value and gradient must be for one replication, or flat and equally long, but "
            f"have lengths {len(found)}, {len(values)} and {len(gradients)}"
        )
    index = np.zeros(len(values), np.int64)
    index[np.broadcast_to(~no_x, values.shape)] = found if len(found) else 0

    kept = ~(no_x | no_value)
    outputs = {}
    for name, column in others.items():
        try:
            outputs[name] = np.broadcast_to(_unmasked(column)[0], values.shape)[kept]
        except (TypeError, ValueError):  # an output that nothing depends on may be anything
            if name in reader.required:
                raise ValueError(
                    f"the output {name} must be a number for each replication"
                ) from None
    listed = None
    if labels is not None:
        if np.ndim(labels) > 1 or np.size(labels) not in (1, len(values)):  # type: ignore[arg-type]
            raise ValueError(f"replication must have an entry for each of the {len(values)} values")
        listed = np.broadcast_to(np.array(labels, object), values.shape)[kept].tolist()
        given = np.broadcast_to(np.asarray(labels), values.shape)[kept]
        if any(map(checks.is_missing, [*listed, *given])):
            raise ValueError("replication has a missing entry, which labels no random numbers")
    return Told(index[kept], values[kept], gradients[kept], outputs, listed, reader.required)


def _has_names(value: object) -> bool:
    return isinstance(value, Mapping) or hasattr(value, "_fields")


def _unmasked(numbers: object) -> tuple[np.ndarray, np.ndarray]:
    """Floats with NaN in the masked places, and those places."""
    if isinstance(numbers, list | tuple) and checks.has_masked(numbers):
        numbers = np.ma.stack([_masked_floats(item) for item in numbers])
    array = np.ma.atleast_1d(_masked_floats(numbers))
    return array.filled(np.nan), np.ma.getmaskarray(array)


def _masked_floats(numbers: object) -> np.ma.MaskedArray:
    mask = numbers.mask if isinstance(numbers, np.ma.MaskedArray) else False
    return np.ma.array(checks.floats(numbers), mask=mask)


def _gradients(reader: Reader, gradient: object, runs: int) -> np.ndarray:
    width = len(reader.variables)
    sloped = list(reader.sloped)
    if gradient is None or not sloped:
        return np.full((runs, len(sloped)), np.nan)
    if isinstance(gradient, Mapping):
        partials = (np.full(runs, np.nan) if p is None else p for p in reader.partials(gradient))
        return np.stack([_unmasked(partial)[0] for partial in partials], axis=1)
    if isinstance(gradient, list | tuple) and any(isinstance(row, Mapping) for row in gradient):
        return checks.floats([reader.partials(row) for row in gradient])
    array = _unmasked(gradient)[0]
    if array.shape[-1] != width and (width > 1 or array.ndim > 1):
        raise ValueError(f"a gradient must have {width} numbers, but its shape is {array.shape}")
    return array.reshape(-1, width)[:, sloped]


class Streams:
    """The labels of common random numbers, numbered in the order in which they were first told."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}
        self._used: dict[int, frozenset[int]] = {}

    def next_for(self, index: np.ndarray) -> list[Hashable]:
        whole = (known for known in self._numbers if isinstance(known, numbers.Real))
        fresh = int(max(whole, default=-1)) + 1  # type: ignore[call-overload, type-var]

        def unused(design: int) -> itertools.chain:
            used = self._used.get(design, ())
            old = (known for known, number in self._numbers.items() if number not in used)
            return itertools.chain(old, itertools.count(fresh))

        supplies = {design: unused(design) for design in set(index.tolist())}
        return [next(supplies[design]) for design in index.tolist()]

    def with_runs(
        self, index: np.ndarray, labels: Sequence[Hashable] | None, designs: Designs
    ) -> tuple["Streams", np.ndarray]:
        """These streams with the runs added, and each run's number. No label means the next."""
        streams = copy.copy(self)
        added = collections.defaultdict[int, set[int]](set)
        streams._numbers = dict(self._numbers)
        found = []
        labels = self.next_for(index) if labels is None else labels
        for design, name in zip(index.tolist(), labels, strict=True):
            found.append(streams._numbers.setdefault(name, len(streams._numbers)))
            if found[-1] in added[design] or found[-1] in self._used.get(design, ()):
                raise ValueError(
                    f"design {label(designs, design)} has replication {name!r} twice. On the same "
                    "random numbers that is the same run: tell it once"
                )
            added[design].add(found[-1])
        used = {d: self._used.get(d, frozenset()) | new for d, new in added.items()}
        streams._used = self._used | used
        return streams, np.array(found, np.int64)
