"""The replications of one selection, kept on the host in float64."""

import dataclasses
import functools

import jax
import numpy as np
from numpy.typing import ArrayLike

from ocbag_jax._src.base import checks
from ocbag_jax._src.designs.grid import Grid
from ocbag_jax._src.fits.penalties import capped, penalty_ceiling
from ocbag_jax._src.policies.state import State, Status
from ocbag_jax._src.samples.summary import Summary, degrees_of_freedom

LARGEST_VALUE = 1e100  # beyond this a value is clipped, so that its square cannot overflow
_PENALTY_HEADROOM = 1e3  # over the ceiling: still plainly a penalty, yet within float32's reach


@dataclasses.dataclass(frozen=True)
class Record:
    designs: np.ndarray
    grid: Grid
    maximize: bool
    tolerance: float
    seed: int
    table: Summary  # in the caller's order and units
    paid_gradients: int = 0  # which may be more than the table holds

    @staticmethod
    def empty(designs: ArrayLike, maximize: bool, tolerance: float, seed: int) -> "Record":
        checks.one_of("maximize", maximize, False, True)
        points = checks.design_array(designs)
        settings = float(checks.tolerance_size(tolerance)), checks.seed_number(seed)
        return Record(points, Grid.of(points), maximize, *settings, Summary.empty(len(points), np))

    @property
    def replications(self) -> int:
        return int(np.sum(self.table.count))

    @property
    def has_gradients(self) -> bool:
        return bool(np.any(self.table.gradient_count))

    def spent(self, gradient_cost: float) -> float:
        return self.replications + self.paid_gradients * gradient_cost

    def with_summary(self, by_design: Summary) -> "Record":
        paid = self.paid_gradients + int(np.sum(by_design.gradient_count))
        return dataclasses.replace(self, table=self.table.merge(by_design), paid_gradients=paid)

    def with_runs(self, index: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> "Record":
        """A gradient of NaN is a missing one."""
        values, gradients = (np.clip(x, -LARGEST_VALUE, LARGEST_VALUE) for x in (values, gradients))
        runs = Summary.singles(values, gradients, ~np.isnan(gradients))
        return self.with_summary(runs.grouped(index, len(self.designs))) if len(index) else self

    def values_only(self) -> "Record":
        return dataclasses.replace(self, table=self.table.values_only())

    @functools.cached_property
    def scaled(self) -> "Scaled":
        """The data as a policy sees them: centred and scaled before they are cast."""
        sign, dtype = -1.0 if self.maximize else 1.0, checks.float_dtype()
        losses = self.table.rescaled(0, sign, sign * np.float64(self.grid.half_width))
        losses, penalised = capped(losses, _PENALTY_HEADROOM * penalty_ceiling(losses))
        means, origin, unit = np.asarray(losses.value_mean[losses.count > 0]), 0.0, 1.0
        if means.size:
            variance = losses.value_scatter.sum() / max(degrees_of_freedom(losses.count).sum(), 1)
            size = np.ptp(means) + np.sqrt(variance) + np.abs(losses.gradient_mean).max()
            origin, unit = means.min(), size or 1.0
        order = slice(None) if self.grid.order is None else self.grid.order
        table = jax.tree.map(
            lambda x: x[order].astype(dtype if x.dtype.kind == "f" else x.dtype),
            losses.rescaled(origin, 1 / unit, 1 / unit),
        )
        numbers = jax.tree.leaves(
            [
                np.int32(self.replications),
                *(dtype.type(number) for number in (0, 1, min(self.tolerance / unit, 1e9))),
                *(np.uint32(self.seed % 2**32), np.int32(Status.OK), np.int32(-1)),
            ]
        )
        state = State(self.grid, table, *numbers)
        return Scaled(state, sign * origin, sign * unit, np.asarray(penalised))


@dataclasses.dataclass(frozen=True)
class Scaled:
    """A state, and the way back: the caller's value is `origin + unit * value`."""

    state: State
    origin: float
    unit: float  # negative when higher is better
    penalised: np.ndarray  # in the caller's order: the designs whose means the state has capped
