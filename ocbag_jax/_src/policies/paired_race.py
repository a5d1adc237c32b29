"""On common random numbers: a paired race among a policy's contenders."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ocbag_jax._src.allocation.probability import allow_for_near_ties, allow_for_repeated_looks
from ocbag_jax._src.allocation.rounding import equal_parts, fill_in_order
from ocbag_jax._src.allocation.sample_means import compare_sample_means
from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.base.pytree import choose
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.fits.paired import lowest_paired, paired_gaps
from ocbag_jax._src.fits.sample_means import sample_variances
from ocbag_jax._src.policies.protocol import Estimate, Policy
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples import normal
from ocbag_jax._src.samples.plan import Plan

FIRST_RUNS = 4  # at a design that enters the race; fewer say too little of a difference's variance
# A model pools the runs of many designs and a race does not. So with a model the race takes over
# only where pairing leaves less than this part of the variance of the closest gaps.
RACE_BELOW = 0.5

MODEL_SAY = 0.5  # the weight of the model's gap, beside that of the pairs, in a race
_PARTS = 8  # of a batch
_ENTRANTS = 3  # designs that the model may bring into the race in one round


@dataclasses.dataclass(frozen=True)
class PairedRace(Policy):
    """Compare designs run for run, and keep each rival's runs in step with its closeness.

    Designs that have no runs are judged by `policy`'s model of the paired gaps. Gradients are not
    used: their errors would be common to the designs too, and the pairing shows the same slopes.
    """

    traced = ("policy",)
    policy: Policy

    def __post_init__(self) -> None:
        pass

    @property
    def confirms_unasked(self) -> bool:  # type: ignore[override]
        return self.policy.confirms_unasked

    @property
    def revision(self) -> int:  # type: ignore[override]
        return self.policy.revision

    @property
    def starts_itself(self) -> bool:  # type: ignore[override]
        return self.policy.starts_itself

    def start(self, grid: Geometry) -> Plan:
        return self.policy.start(grid)

    def batch_size(self, spent: Int[Array, ""], num_designs: int) -> Int[Array, ""]:
        return self.policy.batch_size(spent, num_designs)

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        table = state.table
        racing, raced = self._race(state)
        lacking = jnp.maximum(FIRST_RUNS - table.count, 0)
        entering = fill_in_order(jnp.where(self._entrants(state, raced), lacking, 0), size)
        rest = size - jnp.sum(entering, dtype=size.dtype)
        scores = (raced.means - raced.means[raced.best] + state.tolerance) / raced.gap_errors
        counts = (
            _raced_on(table.count, table.count + entering, scores, raced.best, rest) - table.count
        )
        if not self._has_model:
            return Plan.over_all(counts)
        modelled = self.policy.allocate(_unpaired(state), size).by_design(state.grid.size)
        return Plan.over_all(jnp.where(racing, counts, modelled))

    def estimate(self, state: State) -> Estimate:
        if state.table.numbered is None:  # of a constrained output, which is not paired
            return self.policy.estimate(state)
        return self._race(state)[1]

    @property
    def _has_model(self) -> bool:
        return self.policy.starts_itself

    def _race(self, state: State) -> tuple[Bool[Array, ""], Estimate]:
        """Whether the pairing is strong enough to race on, and the estimate either way."""
        table, found = state.table, compare_sample_means(state.table, state.tolerance)
        best, means, gap_stderr, risks = found.best, found.means, found.gap_stderr, found.risks
        racing = jnp.asarray(True)
        if self._has_model:
            racing, paired = _paired_state(state)
            modelled = self.policy.estimate(choose(racing, paired, _unpaired(state))).completed()
            # The model smooths the paired gaps, but their errors move together, which it does not
            # know. So it has a say in the means, and the errors are those of the pairs.
            lead, unseen = modelled.means - modelled.means[best], table.count < 2
            gaps = jnp.where(
                unseen, lead, MODEL_SAY * lead + (1 - MODEL_SAY) * (means - means[best])
            )
            means, best = (
                means[best] + gaps,
                jnp.argmin(jnp.where(unseen, jnp.inf, gaps)).astype(best.dtype),
            )
            found = compare_sample_means(table, state.tolerance, best=best)
            spread = 2 * (modelled.gap_errors + modelled.gap_errors[best]) + 1e-30
            means, gap_stderr = (
                jnp.maximum(means, means[best]),
                jnp.where(unseen, spread, found.gap_stderr),
            )
            as_modelled = normal.tail((means - means[best] + state.tolerance) / gap_stderr)
            risks = jnp.where(unseen, as_modelled, jnp.maximum(found.risks, as_modelled))
        pcs = jnp.prod(1 - risks.at[best].set(0))
        stderr = jnp.minimum(found.stderr, jnp.hypot(found.stderr[best], gap_stderr))
        reported, stopping = allow_for_near_ties(pcs), allow_for_repeated_looks(pcs)
        raced = Estimate(
            best, reported, means, stderr, 1.0, jnp.minimum(reported, stopping), gap_stderr
        ).completed()
        return racing, choose(racing, raced, modelled) if self._has_model else raced

    def _entrants(self, state: State, raced: Estimate) -> Bool[Array, " k"]:
        """The designs that should have their first runs: those begun, and the likeliest others."""
        counts, size = state.table.count, state.grid.size
        if not self._has_model:
            return jnp.ones(size, bool)
        lead = (raced.means - raced.means[raced.best] + state.tolerance) / raced.gap_errors
        closeness, likeliest = jax.lax.top_k(
            jnp.where(counts < 2, -lead, -jnp.inf), min(_ENTRANTS, size)
        )
        near = (counts > 0) & (lead < 3)
        return near.at[likeliest].max(closeness > -3)


def _raced_on(
    counts: Int[Array, " k"],
    planned: Int[Array, " k"],
    scores: Float[Array, " k"],
    best: Array,
    size: Array,
) -> Int[Array, " k"]:
    """Add `size` runs to `planned`. Each part goes to the rival with the most risk for each run.

    A run counts only once the best has made it too, so the best keeps level with the leading rival.
    """
    rival = (counts > 1) & (jnp.arange(len(counts)) != best)
    before = jnp.maximum(jnp.minimum(counts, counts[best]), 1).astype(scores.dtype)

    def place_part(planned: Array, runs: Array) -> tuple[Array, None]:
        paired = jnp.maximum(jnp.minimum(planned, planned[best]), 1).astype(scores.dtype)
        risk = normal.log_tail(
            jnp.clip(jnp.nan_to_num(scores) * jnp.sqrt(paired / before), -10, 1e4)
        )
        chosen = jnp.argmax(jnp.where(rival, risk - jnp.log(paired), -jnp.inf))
        to_rival = jnp.clip((runs + planned[best] - planned[chosen]) // 2, 0, runs)
        return planned.at[chosen].add(to_rival).at[best].add(runs - to_rival), None

    return jax.lax.scan(place_part, planned, equal_parts(size, _PARTS))[0]


def _unpaired(state: State) -> State:
    return dataclasses.replace(
        state, data=dataclasses.replace(state.table.values_only(), numbered=None)
    )


def _paired_state(state: State) -> tuple[Bool[Array, ""], State]:
    """Whether to race, and a state whose values are the paired gaps to the best."""
    table, best = state.table, lowest_paired(state.table)
    pairs, own = paired_gaps(table, best), sample_variances(table)
    rival = pairs.usable & (jnp.arange(state.grid.size) != best)
    positions = jnp.asarray(state.grid.positions).reshape(state.grid.size, -1)
    distance = jnp.where(rival, jnp.sum((positions - positions[best][None]) ** 2, axis=1), jnp.inf)
    nearest = jnp.where(rival & (distance <= 2.1 * jnp.min(distance)), pairs.dof, 0)
    left = ratio(jnp.sum(nearest * pairs.left), jnp.sum(nearest))
    surveyed = jnp.sum(rival) >= min(state.grid.size - 1, 8)
    variance = jnp.where(rival, pairs.variance, jnp.min(jnp.where(rival, pairs.variance, own)) / 2)
    gaps = dataclasses.replace(
        _unpaired(state).table,
        value_mean=jnp.where(pairs.usable, table.value_mean[best] + pairs.gap, table.value_mean),
        value_scatter=jnp.where(
            pairs.usable, variance * (table.count - 1).astype(own.dtype), table.value_scatter
        ),
    )
    return surveyed & (left < RACE_BELOW), dataclasses.replace(state, data=gaps)
