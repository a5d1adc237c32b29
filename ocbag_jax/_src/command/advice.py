"""What `ocbag next` says: the selection so far, and the runs to make next."""

import collections
import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ocbag_jax._src.command.history import History
from ocbag_jax._src.command.reading import WhatWasRead, what_was_read
from ocbag_jax._src.designs.listing import Designs, describe, design_at, geometry_of
from ocbag_jax._src.designs.locating import Locator
from ocbag_jax._src.designs.table import DesignTable
from ocbag_jax._src.display.text_tables import aligned
from ocbag_jax._src.policies.names import resolved
from ocbag_jax._src.selection.reporting.result import Result, plain
from ocbag_jax._src.selection.selector import Selector


class Advice(NamedTuple):
    result: Result | None
    plan: list[dict]  # for each design: `design`, `runs`, and with common numbers `replications`
    notes: list[str]
    file_exists: bool
    read: WhatWasRead | None

    def to_dict(self) -> dict[str, object]:
        nothing = {"best_index": None, "best_design": None, "pcs": None, "confirmed": False}
        found = self.result.to_dict() if self.result else nothing
        return found | {
            "next": plain(self.plan),
            "notes": self.notes,
            "file_exists": self.file_exists,
            "read": self.read and plain(self.read._asdict()),
        }

    def text(self) -> str:
        rows = [
            [
                describe(step["design"], 15),
                f"{step['runs']}",
                *([_listed(step["replications"])] if "replications" in step else []),
            ]
            for step in self.plan
        ]
        table = aligned([list(self.plan[0]), *rows])
        notes = [f"Note: {note}" if self.result else note for note in self.notes]
        parts = [
            self.read.text() if self.read else "",
            repr(self._with_its_own_cost(self.result)) if self.result else "",
            "\n".join(notes),
            f"Run next:\n{table}",
        ]
        return "\n\n".join(filter(None, parts))

    def _with_its_own_cost(self, result: Result) -> Result:
        """The result counts only the runs at --designs, so it is shown with their share."""
        assert self.read is not None
        share = (result.counts.sum() + result.failures.sum()) / (self.read.runs + self.read.failed)
        return dataclasses.replace(result, spent=round(float(result.spent * share), 9))


def advise(
    history: History,
    asked: Designs | None,
    policy: str,
    values_only: bool,
    maximize: bool,
    tolerance: float,
    confirm: int | None,
    batch: int | None,
) -> Advice:
    runs, designs = history.runs, history.runs.designs
    assert designs is not None
    narrowed = asked is not None and len(asked) < len(designs)
    selector = Selector(
        designs,
        resolved(policy, geometry_of(designs), values_only),
        maximize=maximize or runs.maximized,
        tolerance=tolerance,
        confirm=confirm,
        objective=history.objective,
        constraints=history.constraints,
        common_random_numbers=history.streams is not None,
        among=_some(designs, np.arange(len(asked))) if narrowed else None,  # type: ignore[arg-type]
    )
    result = None
    if len(runs.value):
        if runs.summary:
            selector.tell_summary(_some(designs, runs.index), runs.value, *runs.summary)
        else:
            value = (
                {history.objective: runs.value} | runs.outputs if history.objective else runs.value
            )
            selector.tell(
                _some(designs, runs.index), value, runs.gradient, replication=history.streams
            )
        result = selector.result()
        failures = np.bincount(runs.failed, minlength=len(designs))
        spent = result.spent + len(runs.failed) + history.gradient_spend
        result = dataclasses.replace(result, failures=failures, spent=spent)
        result = _first_designs(result, asked) if narrowed else result  # type: ignore[arg-type]

    planned = selector.ask(batch)
    index = Locator(designs).indices(planned).tolist()
    labels = collections.defaultdict(list)
    for design, label in zip(index, selector.replications_for(planned), strict=True):
        labels[design].append(label)
    plan = [
        {"design": design_at(designs, design), "runs": len(streams)}
        | ({} if history.streams is None else {"replications": streams})
        for design, streams in labels.items()
    ]
    if getattr(designs, "ndim", 0) == 1:
        plan.sort(key=lambda step: step["design"])  # type: ignore[arg-type, return-value]
    return Advice(result, plan, runs.notes, history.exists, what_was_read(runs))


def _some(designs: Designs, index: np.ndarray) -> Designs:
    if isinstance(designs, DesignTable):
        return dataclasses.replace(designs, coordinates=designs.coordinates[index])
    return designs[index]


def _first_designs(result: Result, asked: Designs) -> Result:
    """The result for the designs that were asked for, which come first."""
    arrays = {
        name: a[: len(asked)]
        for name, a in vars(result).items()
        if isinstance(a, np.ndarray) and name != "best_design"
    }
    alone = result.values_only and _first_designs(result.values_only, asked)
    return dataclasses.replace(result, **arrays | {"designs": asked, "values_only": alone})  # type: ignore[arg-type]


def _listed(labels: list[Hashable]) -> str:
    first = labels[0]
    if (
        len(labels) > 2
        and isinstance(first, int)
        and labels == list(range(first, first + len(labels)))
    ):
        return f"{first} to {labels[-1]}"
    return " ".join(map(str, labels))
