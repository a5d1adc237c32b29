"""What `ocbag next` says: what it read, the selection so far, and the runs to make next."""

import collections
import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from ocbag_jax._src.base.arrays import take
from ocbag_jax._src.command.history import History
from ocbag_jax._src.designs import listing
from ocbag_jax._src.designs.listing import Designs, Locator
from ocbag_jax._src.display.presenting import aligned
from ocbag_jax._src.policies.choosing import resolved
from ocbag_jax._src.selection.reporting.result import Result, plain
from ocbag_jax._src.selection.selector import Selector
from ocbag_jax._src.tables.cells import counted, listed, shown
from ocbag_jax._src.tables.found import Runs


class Advice(NamedTuple):
    history: History
    result: Result | None  # None before any run
    plan: list[dict]  # for each design: `design`, `runs`, and with common numbers `replications`

    def to_dict(self) -> dict[str, object]:
        nothing: dict[str, object] = dict.fromkeys(["best_index", "best_design", "pcs"])
        nothing |= {"confirmed": False, "selected": [], "shortlist": []}
        found = self.result.to_dict() if self.result else nothing
        return found | {
            "next": plain(self.plan),
            "notes": self.history.runs.notes,
            "file_exists": self.history.exists,
            "read": plain(_what_was_read(self.history.runs) or None),
        }

    def text(self) -> str:
        read = _what_was_read(self.history.runs)
        notes = self.history.runs.notes
        parts = [_in_words(**read)] if read else []
        if result := self.result:
            # The result counts only the runs at --designs, so it is shown with their cost.
            share = (result.counts.sum() + result.failures.sum()) / (read["runs"] + read["failed"])
            spent = round(float(result.spent * share), 9)
            parts.append(repr(dataclasses.replace(result, spent=spent)))
            notes = [f"Note: {note}" for note in notes]
        if notes:
            parts.append("\n".join(notes))
        rows = [list(self.plan[0])]
        for step in self.plan:
            labels = [_as_range(step["replications"])] if "replications" in step else []
            rows.append([listing.describe(step["design"], 15), str(step["runs"]), *labels])
        return "\n\n".join([*parts, f"Run next:\n{aligned(rows)}"])


def advise(
    history: History,
    asked: Designs | None,
    policy: str,
    values_only: bool,
    maximize: bool,
    batch: int | None,
    pending: list[object],
    **options: Any,
) -> Advice:
    """The selection so far, and the next batch. `options` are further arguments of a `Selector`."""
    runs = history.runs
    designs = runs.designs
    assert designs is not None
    if asked is not None and len(asked) >= len(designs):
        asked = None  # it leaves none out
    maximize = maximize or runs.maximized or any(history.objectives.values())
    selector = Selector(
        designs,
        resolved(policy, listing.geometry_of(designs), values_only),
        maximize=history.objectives if len(history.objectives) > 1 else maximize,
        objective=list(history.objectives) or None,
        constraints=history.constraints,
        common_random_numbers=history.streams is not None,
        among=None if asked is None else listing.some_of(designs, np.arange(len(asked))),
        **options,
    )
    result = None
    if len(runs.value):
        told = listing.some_of(designs, runs.index)
        value: object = runs.value
        if history.objectives:
            value = {history.value_name or next(iter(history.objectives)): value} | runs.outputs
        if runs.summary:
            selector.tell_summary(told, runs.value, *runs.summary)
        else:
            selector.tell(told, value, runs.gradient, replication=history.streams)
        result = selector.result()
        failures = np.bincount(runs.failed, minlength=len(designs))
        spent = result.spent + len(runs.failed) + history.gradient_spend
        errors = history.errors or {}
        result = dataclasses.replace(result, failures=failures, spent=spent, errors=errors)
        result = result if asked is None else _first_designs(result, asked)

    planned = selector.ask(batch, pending=pending)
    # The runs under way are taken to have the next replications.
    running = zip(pending, selector.replications_for(pending) if pending else (), strict=True)
    numbers = selector.replications_for(planned, pending=running)
    labels = collections.defaultdict(list)
    for design, label in zip(Locator(designs).indices(planned).tolist(), numbers, strict=True):
        labels[design].append(label)
    plan: list[dict] = []
    for design, streams in labels.items():
        step = {"design": listing.design_at(designs, design), "runs": len(streams)}
        plan.append(step if history.streams is None else step | {"replications": streams})
    if listing.are_numbers(designs):
        plan.sort(key=lambda step: step["design"])
    return Advice(history, result, plan)


def _first_designs(result: Result, asked: Designs) -> Result:
    """The result for the designs that were asked for, which come first."""
    rows = slice(len(asked))
    indices = "best_design", "selected", "shortlist"
    by_design = (name for name, a in vars(result).items() if isinstance(a, np.ndarray))
    arrays = {name: getattr(result, name)[rows] for name in by_design if name not in indices}
    objectives = result.objectives and {n: take(e, rows) for n, e in result.objectives.items()}
    alone = result.values_only and _first_designs(result.values_only, asked)
    fields: dict[str, Any] = {"designs": asked, "values_only": alone, "objectives": objectives}
    return dataclasses.replace(result, **arrays | fields)


def _as_range(labels: list[Hashable]) -> str:
    """The labels, as `3 to 7` if they count up."""
    first = labels[0]
    counts_up = isinstance(first, int) and labels == list(range(first, first + len(labels)))
    is_range = counts_up and len(labels) > 2
    return f"{first} to {labels[-1]}" if is_range else " ".join(map(str, labels))


def _what_was_read(runs: Runs) -> dict[str, Any]:
    """The JSON field `read`, so that a misreading shows at a glance. Empty if there are no rows."""
    seen = np.union1d(runs.index, runs.failed).tolist()
    if runs.reading is None or runs.designs is None or not seen:
        return {}
    return {
        "sheet": runs.reading.sheet,
        "layout": runs.reading.layout,
        "columns": runs.reading.columns,
        "designs": [listing.design_at(runs.designs, index) for index in seen],
        "runs": int(runs.summary[1].sum()) if runs.summary else len(runs.value),
        "failed": len(runs.failed),
    }


def _in_words(
    sheet: str | None, layout: str, columns: dict, designs: list, runs: int, failed: int
) -> str:
    place = " from the run log" if layout == "log" else ""
    if sheet is not None:
        place = f" from the sheet {shown(sheet)}"
    failures = f", and {failed:,} that failed" if failed else ""
    lines = [f"Read {counted(runs, 'run')} of {counted(len(designs), 'design')}{place}{failures}."]
    if columns:
        roles = (f"{role} {listed(map(shown, names))}" for role, names in columns.items())
        lines.append(f"Columns: {'; '.join(roles)}")
    joint = "; " if isinstance(designs[0], dict) else ", "
    lines.append(f"Designs: {listed(map(listing.describe, designs), joint)}")
    return "\n".join(lines)
