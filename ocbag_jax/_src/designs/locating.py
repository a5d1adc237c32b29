"""From designs as a caller tells them back, to their indices."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.designs.listing import (
    Designs,
    are_names,
    are_numbers,
    coordinates_of,
    describe,
    variables_of,
)
from ocbag_jax._src.designs.table import DesignTable, Variable


class Locator:
    def __init__(self, designs: Designs) -> None:
        self._designs, self._variables = designs, variables_of(designs)
        columns = [np.unique(column, return_inverse=True) for column in coordinates_of(designs).T]
        self._levels = [levels for levels, _ in columns]
        rows = zip(*(steps.tolist() for _, steps in columns), strict=True)
        self._index = {row: index for index, row in enumerate(rows)}

    def is_single(self, x: object) -> bool:
        """Whether `x` is one design, and not a list of them."""
        if are_names(self._designs):
            is_list = isinstance(x, Iterable) and not isinstance(x, str | Mapping)
            return not is_list or self._variables[0].labels.code_of(x) is not None
        if isinstance(self._designs, DesignTable):
            return isinstance(x, str | Mapping)
        return np.ndim(x) < self._designs.ndim  # type: ignore[arg-type]

    def indices(self, x: object) -> np.ndarray:
        """Of one design, or of each in a list."""
        columns = self._columns([x] if self.is_single(x) else x)
        steps = [
            self._steps(*row) for row in zip(self._variables, self._levels, columns, strict=True)
        ]
        if len(steps) == 1:
            return np.array([self._index[(n,)] for n in range(len(self._levels[0]))])[steps[0]]
        found = [self._index.get(row, -1) for row in zip(*(s.tolist() for s in steps), strict=True)]
        for row in np.flatnonzero(np.less(found, 0))[:1]:
            told = {v.name: column[row] for v, column in zip(self._variables, columns, strict=True)}
            raise ValueError(f"{describe(told)} is not a design, though each of its values occurs")
        return np.array(found, np.int64)

    def _columns(self, x: object) -> list[Sequence]:
        names = [variable.name for variable in self._variables]
        if isinstance(x, DesignTable) and x.variables == self._variables:
            pairs = zip(self._variables, x.coordinates.T, strict=True)
            return [
                [v.labels[n] for n in c.astype(int).tolist()] if v.labels else c for v, c in pairs
            ]
        if are_names(self._designs):
            return [list(x)]  # type: ignore[call-overload]
        if hasattr(x, "columns") and isinstance(self._designs, DesignTable):
            return [x[name].to_list() for name in names]  # type: ignore[index]
        if isinstance(self._designs, DesignTable):
            rows = list(x)  # type: ignore[call-overload]
            for row in rows:
                if not isinstance(row, Mapping) or row.keys() != set(names):
                    raise ValueError(
                        f"x must be a dictionary of {', '.join(names)}, not {row!r:.80}"
                    )
            return [[row[name] for row in rows] for name in names]
        points = checks.finite("x", x)
        if points.shape[1:] != self._designs.shape[1:]:
            wanted = "a number" if are_numbers(self._designs) else f"{len(names)} numbers"
            raise ValueError(f"x must be {wanted}, or a list of such, not of shape {points.shape}")
        return list(points.reshape(len(points), len(names)).T)

    def _steps(self, variable: Variable, levels: np.ndarray, told: Sequence) -> np.ndarray:
        """Each value's place among the variable's distinct values."""
        if variable.kind == "category":
            places = {int(code): place for place, code in enumerate(levels)}
            found = [places.get(variable.labels.code_of(value), -1) for value in told]  # type: ignore[arg-type]
            if -1 in found:
                known = ", ".join(repr(variable.value(code)) for code in levels[:10])
                raise ValueError(
                    f"{variable.name} = {told[found.index(-1)]!r} is not a design; they include "
                    f"{known}"
                )
            return np.array(found, np.int64)
        points = checks.finite(variable.name, told)
        place = np.searchsorted((levels[1:] + levels[:-1]) / 2, points)
        # Room for a trip through float32, but never a noticeable part of the way to a neighbour.
        gap = np.diff(levels * 1.0).min(initial=np.inf)
        slack = min(2e-7 * np.abs(levels).max(), gap / 100 if len(self._levels) == 1 else gap / 2)
        for row in np.flatnonzero(np.abs(levels[place] - points) > slack)[:1]:
            raise ValueError(
                f"{variable.name} = {points[row]:.12g} is not a design; the nearest is "
                f"{levels[place[row]]:.12g}"
            )
        return place
