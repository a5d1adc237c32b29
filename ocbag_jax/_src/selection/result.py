"""The result of one selection, and how it reads."""

import dataclasses
import html
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from ocbag_jax._src.display.text_tables import aligned, html_table
from ocbag_jax._src.selection.findings import Findings
from ocbag_jax._src.selection.plot import plot_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CONTENDERS = 8


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Findings):
    """A selection and its evidence. Arrays follow the caller's order of designs.

    Attributes:
        best_index: The selected design's index, from 0.
        best_design: The selected design.
        pcs: The posterior probability that it is the best, or within the tolerance of it.
        confirmed: Whether it has `confirm` runs of its own, the other designs have been looked at,
            and the values support it without the gradients. Always True with `confirm=0`.
        unchecked: If it is not confirmed, what is still missing.
        counts: The replications at each design.
        spent: Their cost, in the units of the budget.
        stopped_by: "budget" or "confidence"; None from a `Selector`.
        designs: All the designs.
        means: Each design's estimated mean.
        lower: The lower end of its 95% interval.
        upper: The upper end.
        sample_means: Each design's own average; NaN where it was never simulated.
        lack_of_fit: Whether the data reject the policy's quadratic.
        gradients_disagree: Whether the gradients contradict the values.
        values_only: In that case, the selection that the values alone support.
        warnings: Every reason to doubt the result.
        policy: The policy, as text.
    """

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON. Numbers that are not finite become None."""
        return {field.name: plain(getattr(self, field.name)) for field in dataclasses.fields(self)}

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The fit with its band, the sample means, the selection, and where the budget went.

        With a `path` the figure is saved there; without, it is left to `matplotlib.pyplot`.
        """
        return plot_result(self, path)

    def __repr__(self) -> str:
        lines = [self._headline(), "", aligned(self._contenders())]
        return "\n".join(lines + [f"\nWarning: {text}" for text in self.warnings])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in self.warnings)
        headline = html.escape(self._headline()).replace("\n", "<br>")
        return f"<p>{headline}</p>{html_table(self._contenders())}{notes}"

    def _headline(self) -> str:
        pcs = "above 0.999" if self.pcs > 0.999 else f"{self.pcs:.3f}"
        doubt = ", but see the warning" if self.warnings else ""
        ending = {
            "budget": ", which ended the budget",
            "confidence": ", which reached the confidence",
        }
        return (
            f"Best design: {self.best_design:.10g} (index {self.best_index}), PCS {pcs}{doubt}\n"
            f"{self.counts.sum():,} replications cost {self.spent:,.10g}"
            f"{ending.get(self.stopped_by or '', '')}. Policy: {self.policy}"
            + (f"\nNot confirmed: {self.unchecked}." if self.unchecked else "")
        )

    def _contenders(self) -> list[list[str]]:
        distance = np.abs(self.means - self.means[self.best_index])
        distance[self.best_index] = -1
        shown = np.argsort(distance, kind="stable")[:_CONTENDERS]
        width = (self.upper - self.lower)[self.best_index]
        size = np.abs(self.means[shown]).max()
        digits = (
            int(np.clip(3 + np.log10(size / width), 4, 10)) if size and 0 < width < np.inf else 6
        )
        rows = [
            [
                "*" * bool(i == self.best_index),
                f"{i}",
                f"{self.designs[i]:.10g}",
                f"{self.means[i]:.{digits}g}",
                f"{self.lower[i]:.{digits}g} to {self.upper[i]:.{digits}g}",
                f"{self.counts[i]:,}",
            ]
            for i in shown
        ]
        return [["", "index", "design", "mean", "95% interval", "runs"], *rows]


def plain(value: Any) -> Any:
    if isinstance(value, Result):
        return value.to_dict()
    if isinstance(value, np.ndarray):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
