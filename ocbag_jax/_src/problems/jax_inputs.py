"""Designs as a JAX function takes them: numbers as arrays, and categories as plain labels."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ocbag_jax._src.base import checks
from ocbag_jax._src.designs.listing import Designs, are_names, coordinates_of, variables_of
from ocbag_jax._src.designs.table import DesignTable


def category_groups(designs: Designs) -> tuple[list[int], np.ndarray]:
    """A design for each combination of categories, and the combination of every design.

    JAX cannot trace a string, so a function is traced once for each combination.
    """
    columns = [n for n, variable in enumerate(variables_of(designs)) if variable.kind == "category"]
    if not columns:
        return [0], np.zeros(len(designs), np.int32)
    codes = coordinates_of(designs)[:, columns]
    _, first, group = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    return first.tolist(), group.astype(np.int32).ravel()


def as_argument(designs: Designs, point: Float[Array, " variables"], like: int) -> object:
    """The design at `point`, with the categories of the design at index `like`."""
    variables = variables_of(designs)
    if not isinstance(designs, DesignTable):
        return point[0] if designs.ndim == 1 else _typed(point, variables[0].kind)
    values = {
        variable.name: variable.value(designs.coordinates[like, column])
        if variable.kind == "category"
        else _typed(point[column], variable.kind)
        for column, variable in enumerate(variables)
    }
    return values["design"] if are_names(designs) else values


def real_variables(designs: Designs, sloped: Sequence[int]) -> np.ndarray:
    """Which of the `sloped` variables autodiff can follow."""
    return np.array([variables_of(designs)[column].kind == "real" for column in sloped], bool)


def check_resolvable(designs: Designs) -> None:
    coordinates = coordinates_of(designs)
    if not checks.is_traced(coordinates):
        for column in coordinates.T:
            checks.resolvable(np.unique(column))


def _typed(coordinate: Array, kind: str) -> Array:
    return jnp.rint(coordinate).astype(int) if kind == "integer" else coordinate
