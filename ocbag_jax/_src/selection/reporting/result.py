"""The result of one selection, and how it reads."""

import dataclasses
import functools
import html
import importlib.util
from typing import TYPE_CHECKING

import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import take
from ocbag_jax._src.designs.labels import name_of
from ocbag_jax._src.designs.listing import Locator, coordinates_of, variables_of
from ocbag_jax._src.designs.table import DesignTable
from ocbag_jax._src.display.presenting import OptionalPath, aligned, html_table
from ocbag_jax._src.selection.reporting import findings
from ocbag_jax._src.selection.reporting.findings import Findings
from ocbag_jax._src.selection.reporting.outputs import Estimated, Output
from ocbag_jax._src.selection.reporting.plot import plot_result
from ocbag_jax._src.selection.reporting.shortlist import shortlist_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Findings):
    """A selection and its evidence. Arrays follow the caller's order of designs.

    Attributes:
        best_index: The selected design's index, from 0. Of a set, the best in the first objective.
        best_design: That design.
        pcs: The posterior probability that it is the best, or within the tolerance of it. For a
            set, that the whole set is right.
        selected: The indices chosen, best first: one, the top m, or the Pareto set.
        probability_selected: Each design's probability of belonging to the right answer.
        goal: "best", "top", "pareto", or the name of your own goal in lower case.
        objectives: With several, each one's `means`, `lower` and `upper`, by name; else None. The
            other fields speak of the first.
        probability_best: Each design's probability of being the best, with no tolerance; with
            constraints, of being the best feasible one.
        expected_loss: The posterior mean of the least tolerance that would make it right. A few
            hundred draws give it, so it is rough where the PCS is high: `draws` can refine it.
        confirmed: Whether it has `confirm` runs of its own, the other designs have been looked at,
            and it is likelier right than wrong. Always True with `confirm=0`.
        unchecked: If it is not confirmed, what is still missing.
        guaranteed: With KN, whether its guarantee was earned before the budget ended; else None.
        counts: The replications at each design that gave a value.
        failures: Those that failed, under `on_failure="skip"`.
        spent: The cost of both, in the units of the budget.
        stopped_by: "budget", "confidence", "time" or "interrupt"; None from a `Selector`.
        why_not_stopped: If the PCS passed `confidence` and the run went on, the reason.
        designs: All the designs.
        means: Each design's estimated mean.
        lower: The lower end of its 95% interval.
        upper: The upper end.
        gap_lower: The lower end of a 95% interval for how much worse than the selection it is.
        gap_upper: The upper end. Gaps are often known far better than the means themselves.
        sample_means: Each design's own average; NaN where it was never simulated.
        feasible: With constraints, the probability that each design meets them all; else None.
        outputs: The selected design's mean of each objective, and its average of each other output.
        estimates: For every output, by name, each design's `means`, `lower` and `upper`.
        maximize: Whether higher is better.
        tolerance: As given. A design this close to the best counts as correct.
        constraints: The (lower, upper) bounds, by name.
        errors: By index, the latest error of each design that has failed.
        lack_of_fit: Whether the data reject the policy's quadratic.
        gradients_disagree: Whether the gradients contradict the values.
        values_only: In that case, the selection that the values alone support.
        warnings: Every reason to doubt the result.
        policy: The policy, as text.
    """

    _outputs: dict[str, Output]
    _level: float  # of the shortlist

    @functools.cached_property
    def estimates(self) -> dict[str, Estimated]:  # type: ignore[override]
        found = {name: output.estimated() for name, output in self._outputs.items()}
        return {name: take(columns, slice(len(self.means))) for name, columns in found.items()}

    def _output(self, name: str | None, argument: str = "output") -> Output:
        names = list(self._outputs)
        if name is not None and name not in names:
            raise ValueError(f"{argument} must be one of {names}, not {name!r}")
        return self._outputs[names[0] if name is None else name]

    @functools.cached_property
    def shortlist(self) -> np.ndarray:
        """The fewest indices that hold a best design at `confidence`, or else at 0.95.

        The selection comes first. A design within the tolerance of the best counts as one. For
        a set it is still about the single best, in the first objective.
        """
        return shortlist_of(self, self._output(None), self._level)

    def draws(
        self, count: int = 1000, seed: int = 0, *, objective: str | None = None
    ) -> np.ndarray:
        """The designs' means, drawn from the posterior: shape (count, designs).

        They are of the objective, or of any output that `objective` names. Each output is drawn
        independently of the others.
        """
        output = self._output(objective, "objective")
        stream = list(self._outputs.values()).index(output)
        rng = np.random.default_rng([checks.seed_number(seed), stream])
        drawn = output.draws(checks.whole_number("count", count, 1, 10**7), rng)
        return drawn[:, : len(self.means)]

    def versus(self, design: object, *, output: str | None = None) -> Estimated:
        """Each design's mean less that of `design`, such as today's plan, with a 95% interval.

        It is of the objective, or of the `output` named. Under common random numbers it is paired.
        """
        (index,) = Locator(self.designs).indices([design])
        return take(self._output(output).versus(index), slice(len(self.means)))

    def to_dict(self) -> dict[str, object]:
        """Plain data for JSON. Numbers that are not finite become None."""
        names = [field.name for field in dataclasses.fields(Findings)]
        return {name: plain(getattr(self, name)) for name in (*names, "shortlist", "estimates")}

    def to_dataframe(self) -> object:
        """A row for each design: a frame of pandas, or of polars if only that is installed."""
        found = {
            "mean": self.means,
            "lower": self.lower,
            "upper": self.upper,
            "gap_lower": self.gap_lower,
            "gap_upper": self.gap_upper,
            "probability_best": self.probability_best,
            "sample_mean": self.sample_means,
            "count": self.counts,
            "failures": self.failures,
            **({} if self.feasible is None else {"feasible": self.feasible}),
            "selected": np.isin(np.arange(len(self.counts)), self.selected),
            "shortlisted": np.isin(np.arange(len(self.counts)), self.shortlist),
        }
        if self.goal != "best":
            found["probability_selected"] = self.probability_selected
        for name, estimated in self.estimates.items() if self.outputs else ():
            ends = zip(("mean", "lower", "upper"), estimated, strict=True)
            found |= {f"{name}_{part}": column for part, column in ends}
        pairs = zip(variables_of(self.designs), coordinates_of(self.designs).T, strict=True)
        columns: dict[str, object] = {v.name: list(map(v.value, column)) for v, column in pairs}
        columns |= {f"result_{name}" if name in columns else name: a for name, a in found.items()}
        for library in ("pandas", "polars"):
            if importlib.util.find_spec(library):
                return importlib.import_module(library).DataFrame(columns)
        raise ImportError("to_dataframe needs pandas or polars: install one, or use to_dict")

    def plot(self, path: OptionalPath = None) -> "Figure":
        """The estimated means, the selection, and where the budget went.

        One variable gives a curve, two a surface, and more a slice through the selection for each.
        Names get a ranking, a Pareto set its front, and a constraint the trade-off with its bound.

        With a `path` the figure is saved there; without, it is left to `matplotlib.pyplot`.
        """
        return plot_result(self, path)

    def _headline(self) -> list[str]:
        shown = self.shortlist if self.goal == "best" else self.selected
        return findings.headline(self, shown, self._level)

    def __repr__(self) -> str:
        table = aligned(findings.contenders(self))
        lines = [*self._headline(), "", table, *findings.footnote(self)]
        return "\n".join(lines + [f"\nWarning: {text}" for text in self.warnings])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(text)}</p>" for text in findings.footnote(self))
        notes += "".join(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in self.warnings)
        summary = "<br>".join(map(html.escape, self._headline()))
        return f"<p>{summary}</p>{html_table(findings.contenders(self))}{notes}"


def plain(value: object) -> object:
    """As JSON can hold it."""
    if isinstance(value, Result):
        return value.to_dict()
    if isinstance(value, np.ndarray | DesignTable):
        return plain(value.tolist())
    if isinstance(value, Estimated):
        return plain(value._asdict())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, dict):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if isinstance(value, int | str | None) else name_of(value)
