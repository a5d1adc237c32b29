"""What `ocbag next` says: what it read, the selection so far, and the runs to make next."""

import collections
import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from ocbag_jax._src.command.advice import WhatWasRead
from ocbag_jax._src.command.history import History
from ocbag_jax._src.designs.listing import (
    Designs,
    Locator,
    describe,
    design_at,
    geometry_of,
    some_of,
)
from ocbag_jax._src.designs.table import Design
from ocbag_jax._src.display.presenting import aligned
from ocbag_jax._src.policies.choosing import resolved
from ocbag_jax._src.selection.reporting.findings import Estimated
from ocbag_jax._src.selection.reporting.result import Result, plain
from ocbag_jax._src.selection.selector import Selector
from ocbag_jax._src.tables.cells import counted, listed, shown
from ocbag_jax._src.tables.found import Runs


class Advice(NamedTuple):
    result: Result | None
    plan: list[dict]  # for each design: `design`, `runs`, and with common numbers `replications`
    notes: list[str]
    file_exists: bool
    read: WhatWasRead | None

    def to_dict(self) -> dict[str, object]:
        nothing: dict[str, object] = dict.fromkeys(["best_index", "best_design", "pcs"])
        nothing |= {"confirmed": False, "selected": [], "shortlist": []}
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
    batch: int | None,
    pending: list[object],
    options: dict[str, Any],
) -> Advice:
    """`options` are further arguments of a `Selector`."""
    runs, designs = history.runs, history.runs.designs
    assert designs is not None
    narrowed = asked is not None and len(asked) < len(designs)
    several = len(history.objectives) > 1
    selector = Selector(
        designs,
        resolved(policy, geometry_of(designs), values_only),
        maximize=history.objectives
        if several
        else maximize or runs.maximized or any(history.objectives.values()),
        objective=list(history.objectives) or None,
        constraints=history.constraints,
        common_random_numbers=history.streams is not None,
        among=some_of(designs, np.arange(len(asked))) if narrowed else None,  # type: ignore[arg-type]
        **options,
    )
    result = None
    if len(runs.value):
        if runs.summary:
            selector.tell_summary(some_of(designs, runs.index), runs.value, *runs.summary)
        else:
            value: object = runs.value
            if history.objectives:
                value = {history.value_name or next(iter(history.objectives)): value} | runs.outputs
            selector.tell(
                some_of(designs, runs.index), value, runs.gradient, replication=history.streams
            )
        result = selector.result()
        failures = np.bincount(runs.failed, minlength=len(designs))
        spent = result.spent + len(runs.failed) + history.gradient_spend
        result = dataclasses.replace(result, failures=failures, spent=spent)
        result = _first_designs(result, asked) if narrowed else result  # type: ignore[arg-type]

    planned = selector.ask(batch, pending=pending)
    # The runs under way are taken to have the next replications.
    running = zip(pending, selector.replications_for(pending) if pending else (), strict=True)
    numbers = selector.replications_for(planned, pending=running)
    index = Locator(designs).indices(planned).tolist()
    labels = collections.defaultdict(list)
    for design, label in zip(index, numbers, strict=True):
        labels[design].append(label)
    plan = [
        {"design": design_at(designs, design), "runs": len(streams)}
        | ({} if history.streams is None else {"replications": streams})
        for design, streams in labels.items()
    ]
    if getattr(designs, "ndim", 0) == 1:
        plan.sort(key=lambda step: step["design"])  # type: ignore[arg-type, return-value]
    return Advice(result, plan, runs.notes, history.exists, what_was_read(runs))


def _first_designs(result: Result, asked: Designs) -> Result:
    """The result for the designs that were asked for, which come first."""
    arrays: dict[str, Any] = {
        name: a[: len(asked)]
        for name, a in vars(result).items()
        if isinstance(a, np.ndarray) and name not in ("best_design", "selected", "shortlist")
    }
    objectives = result.objectives and {
        name: Estimated(*(column[: len(asked)] for column in columns))
        for name, columns in result.objectives.items()
    }
    alone = result.values_only and _first_designs(result.values_only, asked)
    fields: dict[str, Any] = {"designs": asked, "values_only": alone, "objectives": objectives}
    return dataclasses.replace(result, **arrays | fields)


def _listed(labels: list[Hashable]) -> str:
    first = labels[0]
    if (
        len(labels) > 2
        and isinstance(first, int)
        and labels == list(range(first, first + len(labels)))
    ):
        return f"{first} to {labels[-1]}"
    return " ".join(map(str, labels))


class WhatWasRead(NamedTuple):
    sheet: str | None
    layout: str
    columns: dict[str, list[str]]  # by role
    designs: list[Design]  # those that have rows
    runs: int
    failed: int

    def text(self) -> str:
        place = " from the run log" if self.layout == "log" else ""
        if self.sheet is not None:
            place = f" from the sheet {shown(self.sheet)}"
        failures = f", and {self.failed:,} that failed" if self.failed else ""
        designs = counted(len(self.designs), "design")
        lines = [f"Read {counted(self.runs, 'run')} of {designs}{place}{failures}."]
        if self.columns:
            roles = (f"{role} {listed(map(shown, names))}" for role, names in self.columns.items())
            lines.append(f"Columns: {'; '.join(roles)}")
        joint = "; " if isinstance(self.designs[0], dict) else ", "
        lines.append(f"Designs: {listed(map(describe, self.designs), joint)}")
        return "\n".join(lines)


def what_was_read(runs: Runs) -> WhatWasRead | None:
    """None if there are no rows."""
    seen = np.union1d(runs.index, runs.failed).tolist()
    if runs.reading is None or runs.designs is None or not seen:
        return None
    designs = [design_at(runs.designs, index) for index in seen]
    count = int(runs.summary[1].sum()) if runs.summary else len(runs.value)
    layout, columns, sheet = runs.reading
    return WhatWasRead(sheet, layout, columns, designs, count, len(runs.failed))
