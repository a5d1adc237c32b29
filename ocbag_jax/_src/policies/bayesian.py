"""Two Bayesian policies with no model of the mean: each design has its own normal posterior."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.probability import allow_for_repeated_looks
from ocbag_jax._src.allocation.rounding import equal_parts
from ocbag_jax._src.allocation.sample_means import compare_sample_means
from ocbag_jax._src.fits.sample_means import moderated_variances
from ocbag_jax._src.policies.protocol import Estimate, Policy
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples import normal
from ocbag_jax._src.samples.plan import Plan

BATCH_ONE_IN, SMALLEST_BATCH = 10, 5
# A challenger's chance is divided by its runs to this power, so that a design with an unlucky start
# comes back, and then raised to `SHARPNESS`, so that a small budget is not spread too thin.
RUNS_PENALTY, SHARPNESS = 0.45, 4.0
_PARTS = 8  # of a batch, for the knowledge gradient


class IndependentPolicy(Policy):
    """A policy that assumes no order among the designs, and whose batches grow with the runs."""

    races_in_pairs = True

    def batch_size(self, spent: Int[Array, ""], num_designs: int) -> Int[Array, ""]:
        if self.batch is not None:
            return super().batch_size(spent, num_designs)
        return jnp.maximum(spent // BATCH_ONE_IN, SMALLEST_BATCH)

    def estimate(self, state: State) -> Estimate:
        found = compare_sample_means(state.table, state.tolerance, moderated_variances(state.table))
        stopping = allow_for_repeated_looks(found.pcs)
        return Estimate(
            found.best, found.pcs, found.means, found.stderr, 1.0, stopping, found.gap_stderr
        )


@dataclasses.dataclass(frozen=True)
class KnowledgeGradient(IndependentPolicy):
    """Run the design whose next replications most raise the expected value of the selection.

        KG_i = s_i f(−Δ_i / s_i)        f(z) = z Φ(z) + φ(z)

    Δ_i is the distance from design i's mean to the best of the others, and s_i the standard
    deviation of the change in its mean (Frazier, Powell and Dayanik, 2008).

    Args:
        initial: The replications at every design to start with.
        batch: The replications in a round. By default a tenth of those spent, and at least 5.
    """

    initial: int = 5
    batch: int | None = None

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        means, noise_var = state.table.value_mean, moderated_variances(state.table)[0]
        is_best = jnp.arange(len(means)) == jnp.argmin(means)
        runner_up = jnp.min(jnp.where(is_best, jnp.inf, means))
        distance = jnp.where(is_best, runner_up - means, means - jnp.min(means))

        def place_part(counts: Array, runs: Array) -> tuple[Array, None]:
            have, more = (jnp.maximum(n, 1).astype(means.dtype) for n in (counts, runs))
            change = jnp.sqrt(noise_var * more / (have * (have + more)))
            z = jnp.minimum(distance / change, 1e6)
            # f(−z) = φ(z) (1 − z / hazard(z)), which is φ(z) / z² far out.
            factor = jnp.where(z < 20, 1 - z / normal.hazard(jnp.minimum(z, 20)), 1 / (z * z + 3))
            return counts.at[jnp.argmax(jnp.log(change * factor) - z * z / 2)].add(runs), None

        parts = equal_parts(size, _PARTS)
        counts = state.table.count
        return Plan.over_all(jax.lax.scan(place_part, counts, parts)[0] - counts)


@dataclasses.dataclass(frozen=True)
class TopTwo(IndependentPolicy):
    """Top-two Thompson sampling (Russo, 2020), the default policy for named designs.

    A leader is drawn by its chance of being the best, and then a challenger among the others. The
    batch is shared out by the chances that this gives, so no random numbers are needed. A pair's
    runs are split as their standard deviations call for (You, Qin, Wang and Yang, 2023), and
    the challengers' chances are sharpened, with a bonus for those that have few runs.

    Args:
        initial: The replications at every design to start with.
        batch: The replications in a round. By default a tenth of those spent, and at least 5.
    """

    confirms_unasked = True
    initial: int = 4
    batch: int | None = None

    def shares(self, state: State) -> Float[Array, " k"]:
        table = state.table
        if state.grid.size == 1:
            return jnp.ones(1)
        noise_var, dof = moderated_variances(table)
        runs = jnp.maximum(table.count, 1).astype(noise_var.dtype)
        variance = noise_var / runs
        best = jnp.argmin(table.value_mean)
        gaps = table.value_mean - table.value_mean[best] + state.tolerance
        scores = normal.from_student(gaps / jnp.sqrt(variance + variance[best]), dof)
        # The likeliest leader stands for all, since nearly every pair that is drawn holds it.
        odds = normal.log_tail(jnp.minimum(scores, 1e4)) - RUNS_PENALTY * jnp.log(runs)
        challenger = jax.nn.softmax(SHARPNESS * odds.at[best].set(-jnp.inf))
        own = variance / (variance + variance[best])
        return (challenger * own).at[best].set(jnp.sum(challenger * (1 - own)))
