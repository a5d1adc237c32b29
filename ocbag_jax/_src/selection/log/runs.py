"""Replications one by one, as a Python simulator makes them and a log keeps them."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol


class Run(NamedTuple):
    """One finished replication."""

    batch: int
    design: int
    replication: int  # its number at that design, which with the seed names its stream
    value: float  # NaN if it failed
    gradient: tuple[float, ...]  # NaN for each partial derivative that is missing
    outputs: Mapping[str, float]
    gradient_paid: bool
    failure: str = ""  # what went wrong, if anything did


def has_gradient(gradient: Sequence[float]) -> bool:
    return not all(map(math.isnan, gradient))


def cost_of(runs: Sequence[Run], gradient_cost: float) -> float:
    return len(runs) + gradient_cost * sum(run.gradient_paid for run in runs)


class Log(Protocol):
    @property
    def runs(self) -> Sequence[Run]:
        """Those that it held when it was opened."""

    def append(self, run: Run) -> None: ...

    def number_of(self, design: int) -> int:
        """The design's number in the log, which names its streams however the list has grown."""

    def named_as_logged(self, outputs: Mapping[str, float]) -> Mapping[str, float]:
        """A new replication's outputs, under the names that they have in the logged ones."""
