"""The designs as the caller lists them: numbers, an array of vectors, dictionaries or names."""

import dataclasses
import enum
import numbers
from collections.abc import Mapping, MappingView, Sequence, Sized
from typing import TypeAlias

import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.designs.grid import Grid
from ocbag_jax._src.designs.naming import name_of
from ocbag_jax._src.designs.space import Space
from ocbag_jax._src.designs.table import Design, DesignTable, Variable

Designs: TypeAlias = np.ndarray | DesignTable  # an array may also be traced
Geometry: TypeAlias = Grid | Space


def checked_designs(designs: object) -> Designs:
    """Distinct designs of any kind. Numbers become float64, and vectors of integers stay so."""
    sized = isinstance(designs, Sized) and getattr(designs, "ndim", None) != 0
    if sized and len(designs) > checks.MAX_DESIGNS:  # type: ignore[arg-type]
        raise ValueError(
            f"designs holds {len(designs):,} designs; the limit is {checks.MAX_DESIGNS:,}"  # type: ignore[arg-type]
        )
    if sized and not len(designs):  # type: ignore[arg-type]
        raise ValueError("designs is empty; give at least one design")
    listed = _as_designs(designs)
    if not checks.is_traced(listed) and not are_numbers(listed):
        _refuse_duplicates(listed)
    return listed


def _as_designs(designs: object) -> Designs:
    if isinstance(designs, DesignTable):
        return designs
    if isinstance(designs, Mapping):
        raise TypeError(
            "designs is one dictionary: write ocbag.grid(**designs) for every combination of its "
            "values, or list(designs) for its keys as names"
        )
    if hasattr(designs, "columns"):  # a data frame of pandas or polars
        if len(set(designs.columns)) < len(designs.columns):
            raise ValueError("two columns of designs have the same name")
        return DesignTable.of_columns({str(c): designs[c].to_list() for c in designs.columns})  # type: ignore[index]
    if (
        hasattr(designs, "to_list")
        or isinstance(designs, enum.EnumType | MappingView)
        or getattr(getattr(designs, "dtype", None), "kind", "f") in "OUT"
    ):
        designs = list(designs)  # type: ignore[call-overload]
    if isinstance(designs, Sequence) and not isinstance(designs, str | range):
        if isinstance(designs[0], Mapping):
            return DesignTable.of_rows(designs)
        if any(map(_is_name, designs)):
            return _names(designs)
        for index, row in enumerate(designs):
            if hasattr(row, "__len__") and np.shape(row) != np.shape(designs[0]):
                raise ValueError(
                    f"designs is ragged: the one at index {index} has shape {np.shape(row)}, and "
                    f"the first has shape {np.shape(designs[0])}"
                )
    array = checks.finite("designs", designs)
    if array.ndim != 2:
        return checks.design_array(array)
    if not 0 < array.shape[1] <= checks.MAX_VARIABLES:
        raise ValueError(
            f"designs must have 1 to {checks.MAX_VARIABLES} variables (the limit), not "
            f"{array.shape[1]:,}: give a row for each design, and a column for each variable"
        )
    whole = not checks.is_traced(array) and np.asarray(designs).dtype.kind in "iu"
    return array.astype(np.int64) if whole else array


def _is_name(design: object) -> bool:
    """Whether it is anything but a number, a vector of numbers, or a gap among those."""
    if isinstance(design, str | bool | np.bool_ | enum.Enum):
        return True
    if isinstance(design, Sequence) and not isinstance(design, bytes):
        # Booleans in a vector are its zeros and ones.
        return any(_is_name(item) and not isinstance(item, bool | np.bool_) for item in design)
    if design is None or checks.is_missing(design):
        return False
    return not any(hasattr(type(design), way) for way in ("__float__", "__complex__", "__array__"))


def _names(designs: Sequence[object]) -> DesignTable:
    for index, name in enumerate(designs):
        if isinstance(name, numbers.Number | Mapping) and not isinstance(name, bool | enum.Enum):
            raise TypeError(f"designs mixes names with {name!r:.60}, at index {index}")
    return DesignTable.of_names(designs)


def _refuse_duplicates(designs: Designs) -> None:
    first = np.unique(coordinates_of(designs) + 0.0, axis=0, return_index=True)[1]
    for index in np.setdiff1d(np.arange(len(designs)), first)[:1]:
        raise ValueError(
            f"designs holds the duplicate {label(designs, index)}, again at index {index}; list "
            "each design once"
        )


def are_numbers(designs: Designs) -> bool:
    return not isinstance(designs, DesignTable) and designs.ndim == 1


def are_names(designs: Designs) -> bool:
    return isinstance(designs, DesignTable) and designs.named


def coordinates_of(designs: Designs) -> np.ndarray:
    """Shape (designs, variables)."""
    if isinstance(designs, DesignTable):
        return designs.coordinates
    return designs.reshape(len(designs), -1)


def variables_of(designs: Designs) -> tuple[Variable, ...]:
    """A number's variable is named x, and an array's are x0, x1 and so on."""
    if isinstance(designs, DesignTable):
        return designs.variables
    names = ["x"] if designs.ndim == 1 else [f"x{column}" for column in range(designs.shape[1])]
    return tuple(
        Variable(name, "integer" if designs.dtype.kind == "i" else "real") for name in names
    )


def design_at(designs: Designs, index: int) -> Design:
    """A named design itself; of any other a fresh copy, which a simulator is free to change."""
    design = designs[int(index)]
    if isinstance(designs, DesignTable):
        return design
    return float(design) if designs.ndim == 1 else np.array(design)  # type: ignore[arg-type]


def stored_designs(designs: Designs) -> list[object]:
    """As JSON holds them. Raises for objects that another process could not know again."""
    if not isinstance(designs, DesignTable):
        return designs.tolist()
    variables = tuple(variable.stored() for variable in designs.variables)
    return DesignTable(designs.coordinates, variables, designs.named).tolist()


def describe(design: Design, digits: int = 10) -> str:
    def text(value: object) -> str:
        is_number = isinstance(value, float) and not isinstance(value, enum.Enum)
        return f"{value:.{digits}g}" if is_number else name_of(value)

    if isinstance(design, dict):
        return ", ".join(f"{name}={text(value)}" for name, value in design.items())
    if isinstance(design, np.ndarray):
        return f"[{', '.join(map(text, design.tolist()))}]"
    return text(design)


def label(designs: Designs, index: int) -> str:
    """How a message names a design."""
    return describe(design_at(designs, index), 6)


def varying_columns(designs: Designs) -> tuple[list[int], list[int]]:
    """The numeric and the categorical variables that differ among the designs.

    Gradients are kept for the numeric ones, in this order.
    """
    coordinates, variables = coordinates_of(designs), variables_of(designs)
    varies = np.ones(len(variables), bool)
    if not checks.is_traced(coordinates) and len(coordinates) > 1:
        varies = np.ptp(coordinates, axis=0) > 0
    columns = np.flatnonzero(varies).tolist()
    categories = [column for column in columns if variables[column].kind == "category"]
    return [column for column in columns if column not in categories], categories


def geometry_of(designs: Designs) -> Geometry:
    """What policies see: a `Grid` for one variable, and a `Space` for several."""
    coordinates, (numeric, categories) = coordinates_of(designs), varying_columns(designs)
    if len(numeric) == 1 and not categories:
        return Grid.of(coordinates[:, numeric[0]])
    if len(categories) == 1 and not numeric:
        return Grid.unordered(len(designs))
    levels = tuple(len(variables_of(designs)[column].labels) for column in categories)
    return Space.of(coordinates[:, numeric], coordinates[:, categories], levels)


def one_variable(geometry: Geometry) -> Grid:
    """For code that `require_one_variable`, or the like, has already guarded."""
    assert isinstance(geometry, Grid)
    return geometry


def some_of(designs: Designs, index: np.ndarray) -> Designs:
    if isinstance(designs, DesignTable):
        return dataclasses.replace(designs, coordinates=designs.coordinates[index])
    return designs[index]
