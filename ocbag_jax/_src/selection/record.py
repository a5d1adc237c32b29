"""The replications of one selection, kept on the host in float64."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.designs.listing import Designs, Geometry
from ocbag_jax._src.fits.readings import capped, lowest_mean, penalty_ceiling, standardised
from ocbag_jax._src.policies.state import Objectives, State, Status
from ocbag_jax._src.problems.problem import Problem, required_outputs
from ocbag_jax._src.samples.summary import Numbered, Summary

LARGEST_VALUE = 1e100  # beyond this a value is clipped, so that its square cannot overflow
_PENALTY_HEADROOM = 1e3  # over the ceiling: still plainly a penalty, yet within float32's reach
_LARGEST_SCALED = 1e9


class Scale(NamedTuple):
    """The way back from a state's units: the caller's value is `origin + unit * value`."""

    origin: float
    unit: float  # negative when higher is better
    penalised: np.ndarray  # in the caller's order: the designs whose means the state has capped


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

    @staticmethod
    def empty(
        problem: Problem, tolerance: float, seed: int | None, numbered: bool = False
    ) -> "Record":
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
        partials = math.prod(self.grid.gradient_shape)
        numbered = self.table.numbered or Numbered.empty(
            self.grid.size, self.table.value_mean, partials
        )
        return dataclasses.replace(self, table=dataclasses.replace(self.table, numbered=numbered))

    def with_summary(
        self, by_design: Summary, names: Sequence[str] = (), paid: int = 0
    ) -> "Record":
        """`names` are those of its outputs, and `paid` is the gradients that were paid for."""
        every = tuple(dict.fromkeys([*self.output_names, *names]))
        blank = Summary.empty(self.grid.size, np)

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

        def summary(index: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> Summary:
            values, slopes = (np.clip(x, -LARGEST_VALUE, LARGEST_VALUE) for x in (values, slopes))
            return Summary.singles(values, slopes, ~np.isnan(slopes)).grouped(index, self.grid.size)

        others = []
        for column in outputs.values():
            given = ~np.isnan(column)
            others.append(summary(index[given], column[given], column[given] * np.nan))
        numbered = None
        if self.table.numbered is not None and numbers is not None:
            missing = self.table.numbered.slope_sums.shape[1] - gradients.shape[1]
            slopes = np.pad(gradients, ((0, 0), (0, missing)), constant_values=np.nan)
            clipped = (np.clip(x, -LARGEST_VALUE, LARGEST_VALUE) for x in (values, slopes))
            numbered = Numbered.of(self.grid.size, index, numbers, *clipped)
        own = summary(index, values, gradients)
        added = dataclasses.replace(own, outputs=tuple(others), numbered=numbered)
        return self.with_summary(added, list(outputs), paid)

    def values_only(self) -> "Record":
        return dataclasses.replace(self, table=self.table.keeping_gradients(False))

    @functools.cached_property
    def scaled(self) -> Scaled:
        """The data as a policy sees them: centred and scaled before they are cast."""
        sign = -1.0 if self.problem.maximize else 1.0
        dtype = checks.float_dtype()
        losses = self.table.rescaled(0, sign, sign * np.asarray(self.grid.half_width, np.float64))
        losses = losses if self.has_gradients else losses.values_only()
        table, origin, unit, penalised = self._in_own_units(losses)
        bounded, bounds = self._constrained_outputs()
        further, scales, ways_back = self._further_objectives(unit)
        index = len(bounded) + np.arange(len(further), dtype=np.int32)
        order = slice(None) if self.grid.order is None else self.grid.order

        def cast(field: np.ndarray) -> np.ndarray:
            if field.dtype.kind != "f":
                return field[order].astype(np.int32)
            return field[order].clip(-(_LARGEST_SCALED**2), _LARGEST_SCALED**2).astype(dtype)

        tolerance = min(self.tolerance / unit, _LARGEST_SCALED)
        fields: dict[str, Any] = {
            "spent": np.int32(table.count.sum()),
            "origin": dtype.type(0),
            "sign": dtype.type(1),
            "tolerance": dtype.type(tolerance),
            "seed": np.uint32(self.seed % 2**32),
            "status": np.int32(Status.OK),
            "failed_index": np.int32(-1),
            "bounds": np.array(bounds, dtype) if bounded else None,
            "allowed": None if self.among is None and self.allowed.all() else self.allowed[order],
            "goal": self.problem.goal,
            "objectives": Objectives(index, np.array(scales, dtype)) if further else None,  # type: ignore[arg-type]
        }
        table = jax.tree.map(cast, dataclasses.replace(table, outputs=(*bounded, *further)))
        first = Scale(sign * origin, sign * unit, penalised)
        return Scaled(State(self.grid, table, **fields), (first, *ways_back))

    def _constrained_outputs(self) -> tuple[list[Summary], list[np.ndarray]]:
        """Each constrained output in its own units, and its bounds in those."""
        outputs = []
        bounds = []
        rows = () if self.problem.bounds is None else np.asarray(self.problem.bounds)
        for given, ends in zip(self.table.outputs, rows, strict=False):
            # Turned so that failing designs and penalties lie on the infeasible side.
            turn = -1.0 if np.isinf(ends[1]) else 1.0
            nearer = turn * min(ends, key=abs)
            output, zero, one, _ = self._in_own_units(given.rescaled(0, turn, 1), nearer)
            ends = np.sort((turn * ends - zero) / one)
            outputs.append(output)
            clipped = ends.clip(-_LARGEST_SCALED, _LARGEST_SCALED)
            bounds.append(np.where(np.isinf(ends), ends, clipped))
        return outputs, bounds

    def _further_objectives(self, unit: float) -> tuple[list[Summary], list[float], list[Scale]]:
        """Each further objective's table, its factor to the first's `unit`, and its scale."""
        outputs = []
        scales = []
        ways_back = []
        for number, name in enumerate(self.problem.further):
            scale = np.asarray(self.problem.scales)[number]
            given = self.table.outputs[self.output_names.index(name)]
            turn = np.sign(scale)
            output, zero, one, penalised = self._in_own_units(given.rescaled(0, turn, 1))
            outputs.append(output)
            # The factor matters only to the tolerance, so it is kept well within float32.
            scales.append(np.clip(abs(scale) * one / unit, 1 / _LARGEST_SCALED, _LARGEST_SCALED))
            ways_back.append(Scale(turn * zero, turn * one / scales[-1], penalised))
        return outputs, scales, ways_back

    def _in_own_units(
        self, losses: Summary, bound: float | None = None
    ) -> tuple[Summary, float, float, np.ndarray]:
        """The standardised table and its `Scale`. No penalty is capped to within the `bound`."""
        lowest = lowest_mean(losses)
        ceiling = _PENALTY_HEADROOM * penalty_ceiling(losses)
        beyond = 0 if bound is None else 10 * abs(bound - lowest)
        losses, penalised = capped(losses, np.maximum(ceiling, beyond))  # type: ignore[arg-type]
        failing = self.pseudo_observations > 0
        if failing.any():
            height = max(100 * standardised(losses)[2], beyond)
            means: Any = np.where(failing, lowest + height, losses.value_mean)
            counts = losses.count + self.pseudo_observations
            losses = dataclasses.replace(losses, count=counts, value_mean=means)
        table, origin, unit = standardised(losses)
        return table, float(origin), float(unit), np.asarray(penalised) | failing
