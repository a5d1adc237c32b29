"""What a caller tells a `Selector`, as plain columns."""

import copy
import dataclasses
import itertools
import numbers
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.designs.listing import Designs, label
from ocbag_jax._src.designs.locating import Locator
from ocbag_jax._src.problems.outputs import Reader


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
    others: Mapping[str, object]
    single = locator.is_single(x)
    if (
        isinstance(value, tuple)
        and len(value) == 2
        and gradient is None
        and single
        and not hasattr(value, "_fields")
    ):
        raise TypeError(
            "value is a pair: write tell(x, value, gradient), or give two values as a list"
        )
    if (
        isinstance(value, list)
        and value
        and (isinstance(value[0], Mapping) or hasattr(value[0], "_fields"))
    ):
        rows = [reader.split(row) for row in value]
        names = dict.fromkeys(name for row in rows for name in row.outputs)
        value, others = (
            [row.value for row in rows],
            {n: [row.outputs.get(n) for row in rows] for n in names},
        )
    elif isinstance(value, Mapping) or hasattr(value, "_fields") or reader.objective:
        value, own_gradient, others = reader.split(value)
        gradient = own_gradient if gradient is None else gradient
    else:
        others = {}

    values, no_value = _unmasked(value)
    gradients = _gradients(reader, gradient, len(values))
    no_x = np.zeros(1, bool)
    if checks.has_masked(x):
        no_x = _unmasked(x)[1].reshape(1 if single else len(x), -1).any(axis=1)  # type: ignore[arg-type, assignment]
        x = _unmasked(x)[0].reshape(len(no_x), *np.shape(x)[1 - single :])[~no_x]  # type: ignore[call-overload]
    found = locator.indices(x)
    if (
        values.ndim != 1
        or len(gradients) != len(values)
        or (len(no_x) if no_x.any() else len(found)) not in (1, len(values))
    ):
        raise ValueError(
            "x, value and gradient must be for one replication, or flat and equally long, but "
            f"have lengths {len(found)}, {len(values)} and {len(gradients)}"
        )
    index = np.zeros(len(values), np.int64)
    index[np.broadcast_to(~no_x, values.shape)] = found if len(found) else 0

    kept, outputs = ~(no_x | no_value), {}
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
    width, sloped = len(reader.variables), list(reader.sloped)
    if gradient is None or not sloped:
        return np.full((runs, len(sloped)), np.nan)
    if isinstance(gradient, Mapping):
        return np.stack(
            [
                _unmasked(p)[0] if p is not None else np.full(runs, np.nan)
                for p in reader.partials(gradient)
            ],
            axis=1,
        )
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
        streams, added = copy.copy(self), dict[int, set[int]]()
        streams._numbers, found = dict(self._numbers), []
        for design, name in zip(
            index.tolist(), self.next_for(index) if labels is None else labels, strict=True
        ):
            found.append(streams._numbers.setdefault(name, len(streams._numbers)))
            if found[-1] in added.setdefault(design, set()) or found[-1] in self._used.get(
                design, ()
            ):
                raise ValueError(
                    f"design {label(designs, design)} has replication {name!r} twice. On the same "
                    "random numbers that is the same run: tell it once"
                )
            added[design].add(found[-1])
        streams._used = self._used | {
            d: self._used.get(d, frozenset()) | new for d, new in added.items()
        }
        return streams, np.array(found, np.int64)
