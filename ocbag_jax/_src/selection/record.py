"""The replications of one selection, kept on the host in float64."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from ocbag_jax._src.allocation.goals.goals import Top, goal_of
from ocbag_jax._src.base import checks
from ocbag_jax._src.designs.listing import Designs, Geometry
from ocbag_jax._src.policies.state import Objectives, State, Status
from ocbag_jax._src.problems.problem import Problem, bounds_of, required_outputs
from ocbag_jax._src.samples.summary import Numbered, Summary
from ocbag_jax._src.selection import scaling
from ocbag_jax._src.selection.scaling import Rescaled, Scale

LARGEST_VALUE = 1e140  # beyond this a value is clipped, so that its square cannot overflow
_LARGEST_SCALED = 1e9


class Scaled(NamedTuple):
    """A record as a policy sees it."""

    state: State
    scales: tuple[Scale, ...]  # of each objective


@dataclasses.dataclass(frozen=True)
class Record:
    """The data of one selection. Its arrays are in the caller's order and units."""

    problem: Problem  # for its designs, its direction and its bounds
    tolerance: float
    seed: int
    table: Summary
    output_names: tuple[str, ...]  # of `table.outputs`
    failures: np.ndarray
    # At each design that always fails, so that a model sees it as a penalty.
    pseudo_observations: np.ndarray
    among: np.ndarray | None = None  # the designs that the user lets be selected, if not all
    paid_gradients: int = 0  # which may be more than the table holds
    budget: int | None = None  # all the replications, if that is known
    errors: Mapping[int, str] = dataclasses.field(default_factory=dict)  # each design's latest

    @staticmethod
    def empty(problem: Problem, tolerance: float, seed: int | None, numbered: bool) -> "Record":
        size = problem.grid.size
        shape = problem.grid.gradient_shape
        required = required_outputs(problem)
        table = Summary.empty(size, np, shape, len(required))
        settings = float(checks.tolerance_size(tolerance)), checks.seed_number(seed)
        none = np.zeros(size, np.int32)
        record = Record(problem, *settings, table, required, none, none)
        return record.with_numbering() if numbered else record

    @property
    def designs(self) -> Designs:
        return self.problem.designs

    @property
    def grid(self) -> Geometry:
        return self.problem.grid

    @property
    def replications(self) -> int:
        """Those that gave a value."""
        return int(np.sum(self.table.count))

    @property
    def has_gradients(self) -> bool:
        return bool(np.any(self.table.gradient_count))

    @property
    def allowed(self) -> np.ndarray:
        """The designs that may be selected and run."""
        return (self.pseudo_observations == 0) & (self.among is None or self.among)

    @property
    def is_restricted(self) -> bool:
        """Whether some designs may not be selected, or may prove infeasible."""
        return bool(self.problem.constrained) or self.among is not None

    @property
    def spent(self) -> float:
        gradients = self.paid_gradients * float(np.asarray(self.problem.gradient_cost))
        return self.replications + int(self.failures.sum()) + gradients

    def with_numbering(self) -> "Record":
        return dataclasses.replace(self, table=self._numbered(self.table))

    def _numbered(self, table: Summary) -> Summary:
        partials = math.prod(self.grid.gradient_shape)
        numbered = table.numbered or Numbered.empty(self.grid.size, table.value_mean, partials)
        outputs = tuple(map(self._numbered, table.outputs))
        return dataclasses.replace(table, numbered=numbered, outputs=outputs)

    def with_summary(self, by_design: Summary, names: Sequence[str] = (), paid: int = 0) -> Self:
        """`names` are those of its outputs, and `paid` is the gradients that were paid for."""
        every = tuple(dict.fromkeys([*self.output_names, *names]))
        blank = Summary.empty(self.grid.size, np)
        blank = self._numbered(blank) if self.table.numbered else blank

        def aligned(table: Summary, its_names: Sequence[str]) -> Summary:
            outputs = dict(zip(its_names, table.outputs, strict=True))
            return dataclasses.replace(table, outputs=tuple(outputs.get(n, blank) for n in every))

        added = aligned(by_design, names).shaped_like(self.table)
        table = aligned(self.table, self.output_names).merge(added)
        paid += self.paid_gradients
        return dataclasses.replace(self, table=table, output_names=every, paid_gradients=paid)

    def with_runs(
        self,
        index: np.ndarray,
        values: np.ndarray,
        gradients: np.ndarray,
        outputs: Mapping[str, np.ndarray],
        numbers: np.ndarray | None = None,
        paid: int = 0,
    ) -> "Record":
        """`gradients` has a column for each partial derivative. NaN marks whatever is missing."""

        def summary(values: np.ndarray, slopes: np.ndarray) -> Summary:
            given = ~np.isnan(values)
            values = values[given].clip(-LARGEST_VALUE, LARGEST_VALUE)
            slopes = slopes[given].clip(-LARGEST_VALUE, LARGEST_VALUE)
            singles = Summary.singles(values, slopes, ~np.isnan(slopes))
            found = singles.grouped(index[given], self.grid.size)
            if self.table.numbered is None or numbers is None:
                return found
            columns = np.full((len(values), self.table.numbered.slope_sums.shape[1]), np.nan)
            if slopes.ndim > 1:
                columns[:, : slopes.shape[1]] = slopes
            numbered = Numbered.of(self.grid.size, index[given], numbers[given], values, columns)
            return dataclasses.replace(found, numbered=numbered)

        others = tuple(summary(column, column * np.nan) for column in outputs.values())
        added = dataclasses.replace(summary(values, gradients), outputs=others)
        return self.with_summary(added, list(outputs), paid)

    def of_output(self, name: str) -> "Record":
        """The record of a plain selection by this other output."""
        problem = self.problem
        scales: Any = () if problem.scales is None else problem.scales
        higher = [name for name, scale in zip(problem.further, scales, strict=True) if scale < 0]
        higher += [name for name, (_, upper) in bounds_of(problem).items() if upper is None]
        plain: Any = {"constrained": (), "further": (), "bounds": None, "goal": None}
        problem = dataclasses.replace(problem, maximize=name in higher, **plain)
        table = self.table.outputs[self.output_names.index(name)].shaped_like(self.table)
        return dataclasses.replace(self, problem=problem, table=table, output_names=())

    def _unpaired(self, name: str) -> Summary:
        return dataclasses.replace(self.table.outputs[self.output_names.index(name)], numbered=None)

    def values_only(self) -> "Record":
        return dataclasses.replace(self, table=self.table.keeping_gradients(False))

    @functools.cached_property
    def scaled(self) -> Scaled:
        """The data as a policy sees them: centred and scaled before they are cast."""
        sign = -1.0 if self.problem.maximize else 1.0
        dtype = checks.float_dtype()
        slope_scale = sign * np.asarray(self.grid.half_width, np.float64)
        table = self.table if self.has_gradients else self.table.values_only()
        first = self._objective(dataclasses.replace(table, outputs=()), sign, slope_scale)
        unit = first.scale.unit
        bounded = self._constrained_outputs()
        further, scales, ways_back = self._further_objectives(unit)
        index = len(bounded) + np.arange(len(further), dtype=np.int32)

        def cast(field: np.ndarray) -> np.ndarray:
            if field.dtype.kind != "f":
                return field.astype(bool if field.dtype == bool else np.int32)
            return field.clip(-(_LARGEST_SCALED**2), _LARGEST_SCALED**2).astype(dtype)

        tolerance = min(self.tolerance / unit, _LARGEST_SCALED)
        is_free = self.among is None and self.allowed.all()
        fields: dict[str, Any] = {
            "spent": np.int32(first.table.count.sum()),
            "origin": dtype.type(0),
            "sign": dtype.type(1),
            "unit": dtype.type(np.clip(unit, 1e-30, 1e30)),
            "tolerance": dtype.type(tolerance),
            "seed": np.uint32(self.seed % 2**32),
            "status": np.int32(Status.OK),
            "failed_index": np.int32(-1),
            "bounds": np.array([output.bounds for output in bounded], dtype) if bounded else None,
            "allowed": None if is_free else self.grid.by_rank(self.allowed),
            "goal": self.problem.goal,
            "objectives": Objectives(index, np.array(scales, dtype)) if further else None,  # type: ignore[arg-type]
        }
        outputs = *(output.table for output in bounded), *further
        table = jax.tree.map(cast, dataclasses.replace(first.table, outputs=outputs))
        state = State(self.grid, self.grid.by_rank(table), **fields)
        return Scaled(state, (first.scale.times(sign), *ways_back))

    def _objective(self, table: Summary, sign: float, slope_scale: Any = 1.0) -> Rescaled:
        """The table times `sign`, in its own units."""
        losses = _marked(table, bool(self.problem.further)).rescaled(0, sign, slope_scale)
        goal = goal_of(self.problem)
        if isinstance(goal, Top):
            eligible = self.allowed.copy()
            for output, (lower, upper) in self._constraints():
                eligible &= (lower <= output.value_mean) & (output.value_mean <= upper)
            pivot = scaling.pivot_of_rank(losses, eligible, goal.size)
        else:
            pivot = scaling.pivot_of_set(losses)
        return scaling.in_own_units(losses, pivot, [], self.pseudo_observations)

    def _constraints(self) -> list[tuple[Summary, np.ndarray]]:
        rows = () if self.problem.bounds is None else np.asarray(self.problem.bounds)
        return list(zip(map(self._unpaired, self.problem.constrained), rows, strict=True))

    def _constrained_outputs(self) -> list[Rescaled]:
        found = []
        for given, ends in self._constraints():
            # Turned so that failing designs and penalties lie on the infeasible side.
            turn = -1.0 if np.isinf(ends[1]) else 1.0
            losses = _marked(given, np.isin(ends, (0, 1)).any()).rescaled(0, turn, 1)
            ends = np.sort(turn * ends)
            pivot = scaling.pivot_of_bounds(losses, ends)
            output = scaling.in_own_units(losses, pivot, ends, self.pseudo_observations)
            clipped = output.bounds.clip(-_LARGEST_SCALED, _LARGEST_SCALED)
            found.append(output._replace(bounds=np.where(np.isinf(ends), ends, clipped)))
        return found

    def _further_objectives(self, unit: float) -> tuple[list[Summary], list[float], list[Scale]]:
        """Each further objective's table, its factor to the first's `unit`, and its scale."""
        outputs = []
        factors = []
        ways_back = []
        for number, name in enumerate(self.problem.further):
            given = np.asarray(self.problem.scales)[number]
            turn = np.sign(given)
            table, _, scale = self._objective(self._unpaired(name), turn)
            # The factor matters only to the tolerance, so it is kept well within float32.
            factor = np.clip(abs(given) * scale.unit / unit, 1 / _LARGEST_SCALED, _LARGEST_SCALED)
            outputs.append(table)
            factors.append(factor)
            ways_back.append(scale._replace(unit=scale.unit / factor).times(turn))
        return outputs, factors, ways_back


def _marked(table: Summary, is_flag: Any) -> Summary:
    """With its known means, and whether all its runs have numbers."""
    numbered = table.numbered
    if numbered is not None:
        whole = bool(np.sum(numbered.counts) == np.sum(table.count))
        table = dataclasses.replace(table, numbered=dataclasses.replace(numbered, whole=whole))
    return table.with_known(table.value_mean, is_flag)
