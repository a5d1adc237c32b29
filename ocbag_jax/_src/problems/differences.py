"""Finite differences: the steps, and the two further runs for each real variable."""

import copy
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.designs.listing import Designs, coordinates_of, variables_of
from ocbag_jax._src.designs.table import Design

Step = float | Sequence[float] | Mapping[str, float] | None


class Stencil(NamedTuple):
    place: int  # in the gradient
    column: int  # among the variables
    near: float  # the offsets of the two runs
    far: float


class Differences(NamedTuple):
    steps: np.ndarray  # for each design and each partial derivative; 0 for an integer variable
    low: np.ndarray  # the range of each variable, which no run leaves
    high: np.ndarray

    @staticmethod
    def of(designs: Designs, sloped: Sequence[int], step: Step) -> "Differences":
        coordinates, variables = coordinates_of(designs), variables_of(designs)
        asked = _by_name(step, [variable.name for variable in variables])
        steps = np.zeros((len(designs), len(sloped)))
        for place, column in enumerate(sloped):
            if variables[column].kind == "real":
                steps[:, place] = _steps(coordinates[:, column], asked.get(variables[column].name))
        return Differences(steps, coordinates.min(axis=0), coordinates.max(axis=0))

    @property
    def runs(self) -> int:
        """The further runs that one gradient takes."""
        return 2 * int(np.count_nonzero(self.steps[0]))

    def stencils(self, designs: Designs, sloped: Sequence[int], index: int) -> tuple[Stencil, ...]:
        """Central differences, or one-sided ones at an end of the range."""
        found = []
        for place in np.flatnonzero(self.steps[index]).tolist():
            column, step = sloped[place], float(self.steps[index, place])
            x, offsets = coordinates_of(designs)[index, column], (-step, step)
            if x - step < self.low[column]:
                offsets = (step, 2 * step)
            elif x + step > self.high[column]:
                offsets = (-step, -2 * step)
            found.append(Stencil(place, column, *offsets))
        return tuple(found)


def moved(x: Design, column: int = 0, offset: float = 0.0) -> Design:
    """A copy of the design, with one variable moved."""
    x = copy.copy(x)
    if not offset:
        return x
    if isinstance(x, float):
        return x + offset
    x[list(x)[column] if isinstance(x, dict) else column] += offset  # type: ignore[index, operator]
    return x


def _by_name(step: Step, names: list[str]) -> Mapping[str, object]:
    if isinstance(step, Mapping):
        for name in step.keys() - set(names):
            raise ValueError(
                f"step has the name {name!r}, but the variables are {', '.join(names)}"
            )
        return step
    if step is None or not np.ndim(step):
        return dict.fromkeys(names, step)
    if np.shape(step) != (len(names),):
        raise ValueError(f"step must be one number or {len(names)}, not of shape {np.shape(step)}")
    return dict(zip(names, step, strict=True))  # type: ignore[arg-type]


def _steps(column: np.ndarray, step: object) -> np.ndarray:
    levels, level_of = np.unique(column, return_inverse=True)
    extent = np.ptp(levels)
    if step is None:
        gaps = np.pad(np.diff(levels), 1, constant_values=extent)
        return np.minimum(gaps[1:], gaps[:-1])[level_of] / 10
    size = float(checks.scalar("step", checks.positive("step", step)))
    if len(levels) > 1 and size > extent / 3:
        raise ValueError(
            f"step must be at most {extent / 3:g}, a third of the designs' range, to stay inside "
            f"it; got {size:g}"
        )
    return np.full(len(column), size)
