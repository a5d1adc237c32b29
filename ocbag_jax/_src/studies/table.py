"""The result of a sweep: a tidy table of curves."""

import csv
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ocbag_jax._src.display.text_tables import aligned, html_table, spreadsheet_safe
from ocbag_jax._src.selection.reporting.result import plain
from ocbag_jax._src.studies.curves import Curve
from ocbag_jax._src.studies.plot import plot_curves

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Sweep:
    """A tidy table, with a row for each setting of the parameters, policy and budget.

    `rows` is a list of dictionaries, which `pandas.DataFrame` takes as it is. `difference` is a
    row's PCS less that of the first policy, and `difference_stderr` its paired standard error.
    """

    def __init__(
        self, entries: Sequence[tuple[Mapping[str, Any], Curve, Mapping[str, Any]]]
    ) -> None:
        self._curves = [(labels, curve) for labels, curve, _ in entries]
        self.rows: list[dict[str, Any]] = []
        for labels, curve, paired in entries:
            arrays = {k: v for k, v in vars(curve).items() if isinstance(v, np.ndarray)} | dict(
                paired
            )
            columns = {
                "budget" if name == "budgets" else name: plain(a) for name, a in arrays.items()
            }
            for values in zip(*columns.values(), strict=True):
                row = dict(zip(columns, values, strict=True))
                self.rows.append({**labels, **row, "macro_reps": curve.macro_reps})

    def curve(self, policy: str, **parameters: Any) -> Curve:
        """The one curve with this policy's name and these parameters."""
        wanted = {"policy": policy} | parameters
        found = [
            curve
            for labels, curve in self._curves
            if all(name in labels and labels[name] == value for name, value in wanted.items())
        ]
        if len(found) != 1:
            known = [dict(labels) for labels, _ in self._curves]
            raise KeyError(f"{len(found)} curves match {wanted}; the sweep has {known}")
        return found[0]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        with Path(path).open("w", newline="", encoding="utf-8") as file:
            rows = [list(self.rows[0]), *(row.values() for row in self.rows)]
            csv.writer(file).writerows(
                [spreadsheet_safe(cell) if isinstance(cell, str) else cell for cell in row]
                for row in rows
            )

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Every curve with its 95% band; saved to `path`, or else left to `matplotlib.pyplot`."""

        def name(labels: Mapping[str, Any]) -> str:
            settings = (f"{key}={value}" for key, value in labels.items() if key != "policy")
            return ", ".join([str(labels["policy"]), *settings])

        return plot_curves({name(labels): curve for labels, curve in self._curves}, path)

    def __repr__(self) -> str:
        return aligned(self._cells())

    def _repr_html_(self) -> str:
        return html_table(self._cells())

    def _cells(self) -> list[list[str]]:
        names = [name for name in self.rows[0] if name not in ("macro_reps", "spent")]
        shown = ([row[name] for name in names] for row in self.rows)
        return [
            names,
            *([f"{v:.4g}" if isinstance(v, float) else f"{v}" for v in row] for row in shown),
        ]
