"""Any policy, held to bounds on the means of other outputs."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.probability import allow_for_near_ties, allow_for_repeated_looks
from ocbag_jax._src.allocation.rounding import apportion
from ocbag_jax._src.allocation.sample_means import compare_sample_means
from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.base.pytree import take
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.fits.sample_means import moderated_variances
from ocbag_jax._src.policies.protocol import Estimate, Policy
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples import normal
from ocbag_jax._src.samples.plan import Plan
from ocbag_jax._src.samples.summary import Summary

# With this many runs a design's own mean of a constrained output counts fully beside the model's.
# A bound is often set where the output turns steeply, which is where a model errs.
OWN_RUNS = 10


class Doubts(NamedTuple):
    """Why the selection may be wrong."""

    found: Estimate
    by_design: Float[Array, " k"]  # the doubt that runs at each design would settle
    of_objective: Float[Array, ""]  # the doubt that the policy's own allocation would settle


@dataclasses.dataclass(frozen=True)
class Constrained(Policy):
    """Select the best design that is probably feasible, and spend where the doubt is largest.

    `policy` models the objective and, from values alone, each constrained output. The selection is
    right when it is feasible, and no other design is both feasible and better.
    """

    traced = ("policy",)
    policy: Policy

    def __post_init__(self) -> None:
        pass

    @property
    def uses_gradients(self) -> bool:
        return self.policy.uses_gradients

    @property
    def needs_gradients(self) -> bool:
        return self.policy.needs_gradients

    @property
    def starts_itself(self) -> bool:  # type: ignore[override]
        return self.policy.starts_itself

    @property
    def confirms_unasked(self) -> bool:  # type: ignore[override]
        return self.policy.confirms_unasked

    @property
    def revision(self) -> int:  # type: ignore[override]
        return self.policy.revision

    def start(self, grid: Geometry) -> Plan:
        return self.policy.start(grid)

    def batch_size(self, spent: Int[Array, ""], num_designs: int) -> Int[Array, ""]:
        return self.policy.batch_size(spent, num_designs)

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        if not self.policy.steers_by_doubt:
            return self.policy.allocate(state, size)
        _, by_design, of_objective = self._doubts(state)
        # Until it has surveyed the range, the policy's own PCS is low and it keeps every run.
        whole = jnp.sum(by_design) + of_objective
        direct = jnp.floor(size.astype(whole.dtype) * ratio(jnp.sum(by_design), whole) + 0.5)
        direct = jnp.where(self._surveyed(state), jnp.nan_to_num(direct).astype(size.dtype), 0)
        own = self.policy.allocate(state, size - direct).by_design(state.grid.size)
        return Plan.over_all(own + apportion(jnp.nan_to_num(by_design), direct, state.spent))

    def estimate(self, state: State) -> Estimate:
        return self._doubts(state).found

    def _surveyed(self, state: State) -> Array:
        """Whether enough designs have runs for a model to be trusted."""
        wanted = 6 * getattr(state.grid, "dimension", 2)
        return jnp.sum(state.table.count > 1) >= min(state.grid.size, wanted)

    @jax.jit
    def _doubts(self, state: State) -> Doubts:
        objective, feasible = self._objective_and_feasibility(state)
        assert objective.gap_stderr is not None
        assert objective.stopping_pcs is not None
        likely, means = feasible >= 0.5, objective.means
        lowest = jnp.argmin(jnp.where(likely & (objective.stderr < jnp.inf), means, jnp.inf))
        best = jnp.where(jnp.any(likely), lowest, jnp.argmax(feasible)).astype(jnp.int32)
        is_best = jnp.arange(len(means)) == best

        apart = jnp.hypot(objective.stderr, objective.stderr[best])
        spread = jnp.minimum(apart, objective.gap_stderr + objective.gap_stderr[best]) + 1e-30
        better = jnp.where(
            is_best, 0, normal.tail((means - means[best] + state.tolerance) / spread)
        )
        unbeaten = jnp.prod(1 - feasible * better)
        # Where the bounds rule out no contender, the policy's own PCS is the sharper one.
        unbound = (best == objective.best) & (objective.pcs >= unbeaten)
        pcs = feasible[best] * jnp.where(unbound, objective.pcs, allow_for_near_ties(unbeaten))
        stopping = allow_for_repeated_looks(feasible[best] * unbeaten)
        own_stop = allow_for_repeated_looks(feasible[best]) * objective.stopping_pcs
        stopping = jnp.minimum(jnp.where(unbound, jnp.maximum(stopping, own_stop), stopping), pcs)
        surveyed = self._surveyed(state).astype(pcs.dtype)

        # A rival that looks feasible is in doubt over its objective, which takes runs at the best
        # too. One that does not is in doubt over its feasibility alone.
        risks = feasible * better
        contest = jnp.where(likely, risks, 0)
        of_objective = jnp.where(
            best == objective.best, jnp.minimum(jnp.sum(contest), 1 - objective.pcs), 0
        )
        contest = jnp.where(best == objective.best, 0, contest)
        own = jnp.nan_to_num((objective.stderr / apart) ** 2, nan=0.5)
        by_design = jnp.where(likely, contest * own, risks)
        by_design += jnp.where(is_best, 1 - feasible + jnp.sum(contest * (1 - own)) + 1e-30, 0)
        found = Estimate(
            best,
            pcs * (1 + surveyed) / 2,
            means,
            objective.stderr,
            objective.fit_p_value,
            stopping * surveyed,
            spread,
            feasible,
        )
        return Doubts(found, by_design, of_objective)

    def _objective_and_feasibility(self, state: State) -> tuple[Estimate, Float[Array, " k"]]:
        """The policy's estimate, and the chance that each design meets every bound."""
        feasible = jnp.ones(state.grid.size)
        if state.allowed is not None:
            feasible = jnp.where(state.allowed, feasible, 0)

        def estimate(table: Summary) -> Estimate:
            return self.policy.estimate(dataclasses.replace(state, data=table)).completed()

        if state.bounds is None:
            return estimate(state.table), feasible
        bounds, table = jnp.asarray(state.bounds), dataclasses.replace(state.table, outputs=())
        # Models expect the far side to be the high one, so a lone lower bound is turned over.
        signs = jnp.where(jnp.isinf(bounds[:, 1]), -1, 1).astype(bounds.dtype)
        outputs = [
            output.rescaled(0, sign, 1).shaped_like(table.values_only())
            for output, sign in zip(state.table.outputs, signs, strict=False)
        ]
        if not self.policy.starts_itself:  # it has no model that serves any data
            objective, modelled = estimate(state.table), None
        elif jax.tree.map(jnp.shape, table) == jax.tree.map(jnp.shape, outputs[0]):
            # One loop compiles the model once.
            found = jax.lax.map(estimate, _stacked([table, *outputs]))
            objective, modelled = take(found, 0), take(found, slice(1, None))
        else:
            objective, modelled = estimate(state.table), jax.lax.map(estimate, _stacked(outputs))
        within = jax.vmap(_chance_within)(_stacked(outputs), modelled, signs, bounds)
        return objective, feasible * jnp.prod(within, axis=0)


def _stacked(tables: list[Summary]) -> Summary:
    return jax.tree.map(lambda *leaves: joining.stack(leaves), *tables)


def _chance_within(
    output: Summary, modelled: Estimate | None, sign: Array, bounds: Float[Array, " 2"]
) -> Float[Array, " k"]:
    """That each design's mean lies between the bounds. `output` is of `sign` times the values."""
    found = compare_sample_means(output, 0 * sign, moderated_variances(output))
    means, stderr = found.means, found.stderr
    if modelled is not None:
        runs = jnp.where(output.count > 1, output.count, 0).astype(sign.dtype)
        trust = jnp.minimum(runs / OWN_RUNS, 1)
        # The model may narrow a design's own interval, but by less as its runs grow.
        floor = jnp.where(trust > 0, trust * stderr, 0)
        means = modelled.means + trust * (means - modelled.means)
        stderr = jnp.maximum((1 - trust) * modelled.stderr, floor)
        stderr = jnp.maximum(stderr, jnp.minimum(modelled.stderr, found.stderr))
    # A mean that is exactly on its bound, as a constant can be, is within it.
    slack = 1e-6 * jnp.abs(means) + 1e-30
    scale = jnp.clip(stderr, slack / 8, 1e30)
    below = (sign * means - bounds[0] + slack) / scale
    above = (bounds[1] - sign * means + slack) / scale
    nearer, farther = jnp.minimum(below, above), jnp.maximum(below, above)
    return jnp.maximum(normal.tail(-nearer) - normal.tail(farther), 0)
