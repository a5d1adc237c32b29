"""Any policy, run separately in consecutive groups of designs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import take
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.designs.geometry import Grid
from ocbag_jax._src.designs.listing import Geometry, one_variable
from ocbag_jax._src.policies.estimate import Estimate
from ocbag_jax._src.policies.protocol import Policy, Wrapper, checked_policy, require_one_variable
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples import normal
from ocbag_jax._src.samples.summary import Plan


@dataclasses.dataclass(frozen=True)
class Partitioned(Wrapper):
    """Give each group an equal part of the budget, and select the lowest fitted mean of all.

    A round is one batch of `policy` in every group.

    Args:
        policy: What runs in each group.
        groups: How many. When they do not divide the designs, the first groups have one more.
    """

    needs_every_design = True
    policy: Policy
    groups: int = 6

    def __post_init__(self) -> None:
        checked_policy(self.policy)
        groups = checks.whole_number("groups", self.groups, 1, checks.MAX_DESIGNS)
        object.__setattr__(self, "groups", groups)

    @property
    def revision(self) -> int:  # type: ignore[override]
        return self.policy.revision

    def check_designs(self, grid: Geometry) -> None:
        require_one_variable(self, grid)

    def start(self, grid: Geometry) -> Plan:
        line = one_variable(grid)

        def start_group(ranks: Array, _: Array) -> Plan:
            return _located(self.policy.start(line.section(ranks)), ranks)

        return self._in_each_group(line, start_group)

    def batch_size(self, spent: Int[Array, ""], num_designs: int) -> Int[Array, ""]:
        each = self.policy.batch_size(spent // self.groups, -(-num_designs // self.groups))
        return self.groups * jnp.minimum(each, checks.MAX_BUDGET // self.groups)

    def shares(self, state: State) -> Float[Array, " k"]:
        def share_group(ranks: Array, _: Array) -> Array:
            return self.policy.shares(self._section(state, ranks)) / self.groups

        return self._in_each_group(one_variable(state.grid), share_group)

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        def allocate_group(ranks: Array, group: Array) -> Plan:
            # What does not divide goes round the groups, from where the last batch left off.
            extra = (group - state.spent) % self.groups < size % self.groups
            part = size // self.groups + extra.astype(size.dtype)
            return _located(self.policy.allocate(self._section(state, ranks), part), ranks)

        return self._in_each_group(one_variable(state.grid), allocate_group)

    def estimate(self, state: State) -> Estimate:
        def estimate_group(ranks: Array, group: Array) -> tuple[Estimate, Array, Array]:
            section = self._section(state, ranks)
            found = self.policy.estimate(section)
            p_value = jnp.asarray(found.fit_p_value, found.pcs.dtype)
            stderr = jnp.where(section.spent > 0, found.stderr, jnp.inf)
            rank = ranks[found.best]
            located = Estimate(rank, found.pcs, found.means, stderr, p_value, found.stopping_pcs)
            return located, jnp.full_like(ranks, group), section.spent > 0

        found, group_of, has_data = self._in_each_group(one_variable(state.grid), estimate_group)
        winner = jnp.argmin(jnp.where(has_data, found.means[found.best], jnp.inf)).astype(jnp.int32)
        best = found.best[winner]
        # Groups are independent, and a product over the others' designs errs low.
        sd = jnp.maximum(jnp.hypot(found.stderr, found.stderr[best]), 1e-30)
        risks = normal.tail((found.means - found.means[best] + state.tolerance) / sd)
        risks = jnp.where(group_of == winner, 0, risks)
        p_value = jnp.minimum(jnp.min(found.fit_p_value) * self.groups, 1)
        unbeaten = jnp.prod(1 - risks)
        within = found.pcs, found.stopping_pcs
        pcs, stopping = jax.tree.map(lambda chances: chances[winner] * unbeaten, within)
        return Estimate(best, pcs, found.means, found.stderr, p_value, stopping)

    def _section(self, state: State, ranks: Array) -> State:
        grid = one_variable(state.grid).section(ranks)
        table = take(state.table, ranks).rescaled(0, 1, grid.half_width)
        return dataclasses.replace(
            state,
            grid=grid,
            data=table,
            spent=jnp.sum(table.count, dtype=state.spent.dtype),
            bounds=None,
            allowed=None,
            budget=None if state.budget is None else state.budget // self.groups,
            next_batch=None if state.next_batch is None else state.next_batch / self.groups,
        )

    def _in_each_group(self, grid: Grid, function: Callable[[Array, Array], Any]) -> Any:
        """`function(ranks, group)` for every group, with each leaf flattened and joined."""
        if self.groups > grid.size:
            raise ValueError(f"groups must be at most the {grid.size} designs, not {self.groups}")
        groups = np.array_split(np.arange(grid.size, dtype=np.int32), self.groups)
        parts = []
        for size in sorted({len(ranks) for ranks in groups}, reverse=True):
            of_size = [n for n, ranks in enumerate(groups) if len(ranks) == size]
            numbers = np.array(of_size, np.int32)
            ranks = jnp.asarray(np.stack([groups[n] for n in numbers]))
            parts.append(jax.vmap(function)(ranks, jnp.asarray(numbers)))
        return jax.tree.map(lambda *each: joining.concatenate([x.ravel() for x in each]), *parts)


def _located(plan: Plan, ranks: Array) -> Plan:
    return Plan(ranks[plan.index], plan.counts)
