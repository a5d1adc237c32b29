"""The replications of one selection, kept on the host in float64, and the plans made from them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.compiler.options import decision
from ocbag_jax._src.designs.grid import Grid
from ocbag_jax._src.loop import steps
from ocbag_jax._src.loop.rollout import needs_gradients
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import State, Status
from ocbag_jax._src.samples.summary import Summary, degrees_of_freedom
from ocbag_jax._src.selection.status_errors import raise_for


@dataclasses.dataclass(frozen=True)
class Record:
    designs: np.ndarray
    grid: Grid
    maximize: bool
    tolerance: float
    seed: int
    table: Summary  # in the caller's order and units

    @staticmethod
    def empty(designs: Any, maximize: bool, tolerance: float, seed: int) -> "Record":
        checks.one_of("maximize", maximize, False, True)
        designs = checks.design_array(designs)
        settings = float(checks.tolerance_size(tolerance)), checks.seed_number(seed)
        return Record(
            designs, Grid.of(designs), maximize, *settings, Summary.empty(len(designs), np)
        )

    @property
    def replications(self) -> int:
        return int(np.sum(self.table.count))

    def with_summary(self, by_design: Summary) -> "Record":
        return dataclasses.replace(self, table=self.table.merge(by_design))

    def with_runs(self, index: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> "Record":
        """A gradient of NaN is a missing one."""
        runs = Summary.singles(values, gradients, ~np.isnan(gradients))
        return self.with_summary(runs.grouped(index, len(self.designs))) if len(index) else self

    def scale(self) -> tuple[float, float]:
        """The origin and the signed unit of the state's values."""
        table: Any = self.table
        means = table.value_mean[table.count > 0]
        if not means.size:
            return 0.0, -1.0 if self.maximize else 1.0
        sd = np.sqrt(table.value_scatter.sum() / max(degrees_of_freedom(table.count).sum(), 1))
        unit = np.ptp(means) + sd + np.abs(table.gradient_mean).max() * self.grid.half_width or 1.0
        return (means.max(), -unit) if self.maximize else (means.min(), unit)

    def state(self) -> State:
        """The data, centred and scaled before they are cast."""
        (origin, unit), dtype = self.scale(), checks.float_dtype()
        table = self.table.rescaled(origin, 1 / unit, np.float64(self.grid.half_width) / unit)
        order = slice(None) if self.grid.order is None else self.grid.order
        numbers: Any = (
            np.int32(self.replications),
            *(dtype.type(number) for number in (0, 1, self.tolerance / abs(unit))),
            *(np.uint32(self.seed % 2**32), np.int32(Status.OK), np.int32(-1)),
        )
        cast = jax.tree.map(
            lambda x: x[order].astype(dtype if x.dtype.kind == "f" else x.dtype), table
        )
        return State(self.grid, cast, *numbers)

    def plan(
        self, policy: Policy, size: int | None = None, most: int = checks.MAX_BUDGET
    ) -> np.ndarray:
        """How many replications to make at each design: `size`, or the policy's own batch."""
        self.check_gradients(policy)
        wanted = -1 if size is None else size
        counts, sound = jax.device_get(
            decision(_plan, self.grid.size)(policy, self.state(), np.int32(wanted), np.int32(most))
        )
        raise_for(Status.OK if sound else Status.BAD_PLAN, -1, self.designs, policy)
        return counts

    def recommend(self, policy: Policy) -> Any:
        """The recommendation as NumPy arrays, in the state's units."""
        self.check_gradients(policy)
        fields = decision(_recommend, self.grid.size)(policy, self.state())
        chosen: Any = steps.Recommendation(**jax.device_get(fields))
        raise_for(chosen.status, chosen.failed_index, self.designs, policy)
        return chosen

    def check_gradients(self, policy: Policy) -> None:
        if policy.needs_gradients and self.replications and not np.any(self.table.gradient_count):
            raise ValueError(needs_gradients(policy))


def _recommend(policy: Policy, state: State) -> dict[str, jax.Array]:
    return vars(steps.recommend(policy, state))


def _plan(policy: Policy, state: State, wanted: Any, most: Any) -> tuple[jax.Array, jax.Array]:
    size = jnp.clip(jnp.where(wanted < 0, steps.next_size(policy, state), wanted), 1, most)
    plan = steps.ask(policy, state, size)
    counts = jnp.zeros(state.grid.size, jnp.int32).at[plan.index].add(plan.counts)
    return counts, jnp.all((plan.counts >= 0) & (plan.index >= 0)) & (jnp.sum(counts) == size)
