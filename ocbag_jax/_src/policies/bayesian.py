"""Two Bayesian policies with no model of the mean: each design has its own normal posterior."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.doubts import direct_runs, log_risks
from ocbag_jax._src.allocation.goal import Standing
from ocbag_jax._src.allocation.rounding import apportion, equal_parts
from ocbag_jax._src.base.pytree import take
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.fits import models
from ocbag_jax._src.fits.posterior import Posterior
from ocbag_jax._src.policies.goals import goal_of
from ocbag_jax._src.policies.modelled import ModelPolicy
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples import normal
from ocbag_jax._src.samples.plan import Plan
from ocbag_jax._src.samples.summary import Summary

BATCH_ONE_IN, SMALLEST_BATCH = 10, 5
# A challenger's chance is divided by its runs to this power, so that a design with an unlucky start
# comes back, and then raised to `SHARPNESS`, so that a small budget is not spread too thin.
RUNS_PENALTY, SHARPNESS = 0.45, 4.0
_PARTS = 8  # of a batch, for the knowledge gradient


class IndependentPolicy(ModelPolicy):
    """A policy that assumes no order among the designs, and whose batches grow with the runs."""

    revision = 2

    def model(self, grid: Geometry, table: Summary) -> Posterior:
        return models.independent(grid, table)

    def batch_size(self, spent: Int[Array, ""], num_designs: int) -> Int[Array, ""]:
        if self.batch is not None:
            return super().batch_size(spent, num_designs)
        return jnp.maximum(spent // BATCH_ONE_IN, SMALLEST_BATCH)

    def standing_for_rule(self, state: State) -> Standing:
        if state.bounds is not None or type(self).model is not IndependentPolicy.model:
            return self.standing(state)
        return Standing.of(models.sample_means(state.grid, state.table), goal_of(state, self.model))

    def rule(self, standing: Standing, state: State, size: Int[Array, ""]) -> Plan:
        direct = jnp.zeros_like(state.table.count)
        if standing.goal.outputs:
            direct = direct_runs(standing, log_risks(standing), state.table.count, size)
        rest = size - jnp.sum(direct, dtype=size.dtype)
        return Plan.over_all(direct + self.contest(standing, state, rest))

    def contest(self, standing: Standing, state: State, size: Int[Array, ""]) -> Int[Array, " k"]:
        """The runs among the designs that may be selected."""
        raise NotImplementedError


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

    def contest(self, standing: Standing, state: State, size: Int[Array, ""]) -> Int[Array, " k"]:
        # The widest hypothesis leaves each design to its own runs, as the published rule does.
        means = jnp.where(standing.is_rival[-1], standing.gaps[-1], 1e15)
        distance = jnp.where(standing.is_leader[-1], jnp.min(means), means)
        noise_var = standing.posterior.noise_var

        def place_part(counts: Array, runs: Array) -> tuple[Array, None]:
            have, more = (jnp.maximum(n, 1).astype(means.dtype) for n in (counts, runs))
            change = jnp.sqrt(noise_var * more / (have * (have + more)))
            z = jnp.minimum(distance / change, 1e6)
            # f(−z) = φ(z) (1 − z / hazard(z)), which is φ(z) / z² far out.
            factor = jnp.where(z < 20, 1 - z / normal.hazard(jnp.minimum(z, 20)), 1 / (z * z + 3))
            return counts.at[jnp.argmax(jnp.log(change * factor) - z * z / 2)].add(runs), None

        parts = equal_parts(size, _PARTS)
        counts = state.table.count
        return jax.lax.scan(place_part, counts, parts)[0] - counts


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
        return _top_two(self.standing_for_rule(state), state)

    def contest(self, standing: Standing, state: State, size: Int[Array, ""]) -> Int[Array, " k"]:
        own = type(self).shares is TopTwo.shares  # unless a subclass has changed them
        return apportion(
            _top_two(standing, state) if own else self.shares(state), size, state.spent
        )


def _top_two(standing: Standing, state: State) -> Float[Array, " k"]:
    """Under the widest hypothesis, so that a design with an unlucky start is not written off."""
    if state.grid.size == 1:
        return jnp.ones(1)
    posterior, best = standing.posterior, standing.leaders[-1]
    runs = jnp.maximum(state.table.count, 1).astype(posterior.dof.dtype)
    scores = normal.from_student(standing.scores[-1], posterior.dof)
    # The likeliest leader stands for all, since nearly every pair that is drawn holds it.
    odds = normal.log_tail(jnp.minimum(scores, 1e4)) - RUNS_PENALTY * jnp.log(runs)
    challenger = jax.nn.softmax(SHARPNESS * jnp.where(standing.is_rival[-1], odds, -1e12))
    variance = posterior.noise_var / runs
    # Noise that two designs share cancels only run for run, so their counts are levelled.
    levelled = jnp.clip(0.5 + BATCH_ONE_IN * (runs[best] - runs) / jnp.sum(runs), 0, 1)
    paired = take(posterior.gaussians, -1).shares_noise(best)
    own = jnp.where(paired, levelled, variance / (variance + variance[best]))
    own = jnp.where(standing.is_rival[-1], own, 0)
    return (challenger * own).at[best].set(jnp.sum(challenger * (1 - own)))
