"""On common random numbers: a paired race among a policy's contenders."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ocbag_jax._src.allocation.probability import allow_for_near_ties, allow_for_repeated_looks
from ocbag_jax._src.allocation.rounding import toward_totals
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
RACE_BELOW = 0.15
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
        pairs = paired_gaps(table, raced.best)
        # As in OCBA, a rival's runs follow its variance over its squared gap. The best needs as
        # many as any rival, and no more.
        gaps = raced.means - raced.means[raced.best] + state.tolerance
        needed = pairs.variance / (gaps**2 + pairs.variance / pairs.count)
        needed = jnp.where(pairs.usable, needed, 0).at[raced.best].set(0)
        needed = jnp.nan_to_num(needed.at[raced.best].set(jnp.max(needed))) + 1e-30
        entering = jnp.where(
            self._entrants(state, raced), jnp.maximum(FIRST_RUNS - table.count, 0), 0
        )
        entering = jnp.clip(size - jnp.cumsum(entering) + entering, 0, entering)
        rest = size - jnp.sum(entering, dtype=size.dtype)
        counts = entering + toward_totals(needed, table.count + entering, rest)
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
        means, gap_stderr, risks, racing = (
            found.means,
            found.gap_stderr,
            found.risks,
            jnp.asarray(True),
        )
        if self._has_model:
            racing, paired = _paired_state(state)
            modelled = self.policy.estimate(choose(racing, paired, _unpaired(state))).completed()
            # The gaps' errors move together, which the model does not know: hence the factor.
            lead, unseen = modelled.means - modelled.means[found.best], table.count < 2
            spread = 2 * (modelled.gap_stderr + modelled.gap_stderr[found.best]) + 1e-30
            risks = jnp.where(unseen, normal.tail((lead + state.tolerance) / spread), risks)
            means = jnp.where(unseen, means[found.best] + jnp.maximum(lead, 0), means)
            gap_stderr = jnp.where(unseen, spread, gap_stderr)
        pcs = jnp.prod(1 - risks.at[found.best].set(0))
        stderr = jnp.minimum(found.stderr, jnp.hypot(found.stderr[found.best], gap_stderr))
        caution = allow_for_near_ties(pcs), allow_for_repeated_looks(pcs)
        raced = Estimate(
            found.best, caution[0], means, stderr, 1.0, jnp.minimum(*caution), gap_stderr
        ).completed()
        return racing, choose(racing, raced, modelled) if self._has_model else raced

    def _entrants(self, state: State, raced: Estimate) -> Bool[Array, " k"]:
        """The designs that should have their first runs: those begun, and the likeliest others."""
        counts, size = state.table.count, state.grid.size
        if not self._has_model:
            return jnp.ones(size, bool)
        lead = (raced.means - raced.means[raced.best] + state.tolerance) / raced.gap_stderr
        closeness, likeliest = jax.lax.top_k(
            jnp.where(counts < 2, -lead, -jnp.inf), min(_ENTRANTS, size)
        )
        near = (counts > 0) & (lead < 3)
        return near.at[likeliest].max(closeness > -3)


def _unpaired(state: State) -> State:
    return dataclasses.replace(
        state, data=dataclasses.replace(state.table.values_only(), numbered=None)
    )


def _paired_state(state: State) -> tuple[Bool[Array, ""], State]:
    """Whether to race, and a state whose values are the paired gaps to the best."""
    table, best = state.table, lowest_paired(state.table)
    pairs, own = paired_gaps(table, best), sample_variances(table)
    rival = pairs.usable & (jnp.arange(state.grid.size) != best)
    closeness = jnp.where(rival, 1 / (1 + pairs.gap**2 * pairs.count / (own + own[best])), 0) ** 2
    left: Float[Array, ""] = ratio(
        jnp.sum(closeness * pairs.variance), jnp.sum(closeness * (own + own[best]))
    )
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
