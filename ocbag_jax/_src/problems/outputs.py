"""Which parts of a simulator's output are the value, the gradient and the other outputs."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.checks import SimulationError
from ocbag_jax._src.designs.table import Variable

_GRADIENT = re.compile(
    r"gradient|derivative|jacobian|(^|_)(g|grads?|deriv|slope|jac|sensitivity|ipa|d_?x)($|_)"
    r"|^d_?[fjvy](_?dx)?$|^[fy]_?prime$"
)

NOT_A_GRADIENT = (
    "A pair is read as (value, gradient): for two outputs, return a dictionary, as in "
    '{"cost": cost, "wait": wait}, and give objective=.'
)


class Parts(NamedTuple):
    value: object
    gradient: object | None
    outputs: dict[str, object]  # the others, the required ones first


class Reader(NamedTuple):
    """Takes a simulator's output apart. It serves Python's numbers and JAX's tracers alike."""

    objective: str | None  # the first, if there are several
    constrained: tuple[str, ...]
    further: tuple[str, ...]  # the other objectives
    variables: tuple[Variable, ...]
    sloped: tuple[int, ...]  # the variables whose partial derivatives are kept
    gradient_shape: tuple[int, ...]  # of those that are kept
    one_number: bool  # whether a design, and so a gradient, is a plain number
    named: bool  # whether a design is one of the caller's own objects

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    @property
    def real(self) -> np.ndarray:
        """Which of the `sloped` variables are real, so that a derivative can be taken."""
        return np.array([self.variables[column].kind == "real" for column in self.sloped], bool)

    @property
    def required(self) -> tuple[str, ...]:
        """The outputs that every replication must give, besides the first objective."""
        return tuple(dict.fromkeys(self.constrained + self.further))

    def split(self, output: object, where: str = "") -> Parts:
        """A plain pair is (value, gradient). In a named tuple or a dictionary the names decide."""
        gradient = None
        if isinstance(output, tuple | list) and len(output) == 2 and not hasattr(output, "_fields"):
            output, gradient = output
        is_tuple = isinstance(output, tuple) and hasattr(output, "_asdict")
        if not is_tuple and not isinstance(output, Mapping):
            if self.objective or self.constrained:
                raise SimulationError(
                    "objective and constraints name outputs, so simulate must return a dictionary "
                    f"or a named tuple, but it returned {output!r:.80}{where}"
                )
            return Parts(output, gradient, {})

        fields = output if isinstance(output, Mapping) else output._asdict()  # type: ignore[attr-defined]
        named = {str(name): field for name, field in fields.items()}
        objective = self.objective
        if objective is None and is_tuple and len(named) == 2:
            first, second = named
            objective = second if _names_gradient(first, second) else first
            objective = first if _names_gradient(second, first) else objective
        if objective is None:
            raise SimulationError(
                f"simulate returned the outputs {', '.join(named)}{where}: say which to optimise, "
                "with objective= (or --objective)"
            )
        for name in (objective, *self.required):
            if name not in named:
                is_objective = name in (objective, *self.further)
                role = "the objective" if is_objective else "the constraint on"
                raise SimulationError(
                    f"{role} {name!r} names no output: simulate returned "
                    f"{', '.join(named) or 'none'}{where}"
                )
        others = [name for name in named if name not in (objective, *self.required)]
        if self.objective is None:
            found = [name for name in others if _names_gradient(name, objective)]
        else:  # among several outputs, only a name that leaves no doubt
            found = [name for name in others if name.lower() in ("gradient", "grad")]
        if found and gradient is None:
            gradient = named[found[0]]
        kept = (*self.required, *(name for name in others if name not in found))
        return Parts(named[objective], gradient, {name: named[name] for name in kept})

    def partials(self, gradient: object, where: str = "") -> list[object | None]:
        """The derivative for each of the `sloped` variables, or None where there is none."""
        names = self.names
        if gradient is None or not self.sloped:
            return [None] * len(self.sloped)
        if hasattr(gradient, "_asdict"):
            gradient = gradient._asdict()
        if isinstance(gradient, Mapping) and not self.one_number:
            numeric = [variable.name for variable in self.variables if variable.kind != "category"]
            for name in gradient.keys() - set(numeric):
                raise SimulationError(
                    f"the gradient has the name {name!r}{where}, but the numeric variables are "
                    f"{', '.join(numeric)}"
                )
            listed = [gradient.get(name) for name in names]
        else:
            sequence = isinstance(gradient, list | tuple)
            shape = (len(gradient),) if sequence else np.shape(gradient)  # type: ignore[arg-type, call-overload]
            if shape != (len(names),) and (shape or len(names) > 1):
                wanted = f"{len(names)} numbers, for {', '.join(names)}, or a dictionary of some"
                raise SimulationError(
                    f"the gradient must be {'one number' if self.one_number else wanted}, but has "
                    f"shape {shape}{where}" + f". {NOT_A_GRADIENT}" * (not shape)
                )
            listed = [gradient[n] for n in range(len(names))] if shape else [gradient]  # type: ignore[index]
        return [None if checks.has_masked(listed[n]) else listed[n] for n in self.sloped]


def _names_gradient(name: str, of: str) -> bool:
    name = name.lower()
    of = of.lower()
    return bool(_GRADIENT.search(name)) or name.startswith((f"d{of}", f"d_{of}"))


def checked_objectives(objective: Any, maximize: Any) -> tuple[tuple[str, ...], list[bool]]:
    """The objectives' names, if they have any, and whether higher is better in each."""
    several = isinstance(objective, Sequence) and not isinstance(objective, str)
    names = tuple(objective) if several else () if objective is None else (objective,)
    if not all(isinstance(name, str) for name in names) or (several and not names):
        raise TypeError(
            f"objective must be the name of an output, or a list of such, not {objective!r:.80}"
        )
    if len(set(names)) < len(names):
        raise ValueError(f"objective lists a name twice: {objective!r:.80}")
    if isinstance(maximize, Mapping):
        for name in maximize.keys() - set(names):
            raise ValueError(f"maximize has the name {name!r}, which is no objective")
        maximize = [maximize.get(name, False) for name in names]
    listed = isinstance(maximize, list | tuple) or np.ndim(maximize) == 1
    directions = list(maximize) if listed else [maximize] * max(len(names), 1)
    if len(directions) != max(len(names), 1):
        raise ValueError(
            f"maximize must be True or False, or one of those for each objective, not {maximize!r}"
        )
    for direction in directions:
        checks.one_of("maximize", direction, False, True)
    return names, list(map(bool, directions))


def checked_constraints(constraints: object) -> tuple[tuple[str, ...], np.ndarray | None]:
    """The constrained outputs' names, and their bounds as rows (lower, upper)."""
    if constraints is None or constraints == {}:
        return (), None
    example = 'such as {"wait": (None, 5.0)}'
    if not isinstance(constraints, Mapping):
        raise TypeError(f"constraints must be a dictionary, {example}, not {constraints!r:.80}")
    rows = []
    for name, pair in constraints.items():
        if not isinstance(name, str) or not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                f"constraints must give (lower, upper) for each name, {example}, but gives "
                f"{pair!r:.60} for {name!r}"
            )
        lower, upper = (
            free
            if bound is None or bound == free
            else float(checks.scalar("a bound", checks.finite(f"the bound on {name}", bound)))
            for bound, free in zip(pair, (-np.inf, np.inf), strict=True)
        )
        if not lower < upper or (np.isinf(lower) and np.isinf(upper)):
            raise ValueError(
                f"the constraint on {name} needs a bound, and its lower one must be below its "
                f"upper one; got {pair!r}"
            )
        rows.append((lower, upper))
    return tuple(constraints), np.array(rows)
