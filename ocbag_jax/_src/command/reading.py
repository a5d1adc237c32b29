"""What `ocbag next` says that it read, so that a misreading shows at a glance."""

from typing import NamedTuple

import numpy as np

from ocbag_jax._src.designs.listing import describe, design_at
from ocbag_jax._src.designs.table import Design
from ocbag_jax._src.tables.errors import counted, listed, shown
from ocbag_jax._src.tables.found import Runs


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
