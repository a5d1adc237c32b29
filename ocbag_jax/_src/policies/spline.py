"""SplineOCBAG: this project's extension of OCBAG to means that need not be quadratic."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.exploring import exploring_runs
from ocbag_jax._src.allocation.greedy import place
from ocbag_jax._src.allocation.probability import allow_for_near_ties, discounted, probability_best
from ocbag_jax._src.base.pytree import take
from ocbag_jax._src.designs.grid import spreading_order
from ocbag_jax._src.designs.listing import Geometry, one_variable
from ocbag_jax._src.fits.odd_designs import Fitted
from ocbag_jax._src.fits.spline import covariance, kalman
from ocbag_jax._src.fits.spline.model import SplineData, filter_all, sceptical_weights
from ocbag_jax._src.policies.own_runs import ModelEstimate
from ocbag_jax._src.policies.protocol import Estimate, Policy, require_one_variable
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples import normal
from ocbag_jax._src.samples.plan import Plan

SURVEY = 17  # designs seen before the model is trusted to allocate
STRETCHES = 9  # of the range, each of which the survey reaches
EXPLORING = 2.0  # times the root of the replications: spread evenly, to find what the model missed
BATCH_ONE_IN = 8  # of the replications spent
SMALLEST_BATCH = 10
# Of the posterior of λ, one for each part of a batch. A smooth model alone would never put runs
# where they could refute it, and a rough one alone would waste a true quadratic.
ROUGHNESS_QUANTILES = (0.7, 0.3, 0.9, 0.5)
# On the normal score of the PCS under every model but the quadratic. A spline only approximates a
# rough mean, and beside a lopsided kink it is surer than it should be.
ROUGH_DISCOUNT = 0.8


@dataclasses.dataclass(frozen=True)
class SplineOCBAG(Policy):
    """The default policy. It learns how far the mean is from a quadratic, and how the noise varies.

    It starts on three designs and widens to seventeen. After that about 2√T of T replications are
    spread over the designs, and the rest go where they most raise the PCS.

    Args:
        initial: The replications at each design that it visits to explore.
        batch: The replications in a round. By default an eighth of those spent, and at least 10.
        use_gradients: False ignores gradients, and does not pay for them.
    """

    starts_itself = True
    confirms_unasked = True
    races_in_pairs = True
    revision = 2
    initial: int = 2
    batch: int | None = None
    use_gradients: bool = True

    @property
    def uses_gradients(self) -> bool:
        return self.use_gradients

    @property
    def needs_gradients(self) -> bool:
        return False

    def check_designs(self, grid: Geometry) -> None:
        require_one_variable(self, grid)

    def start(self, grid: Geometry) -> Plan:
        ranks = jnp.asarray(spreading_order(grid.size)[:3])
        return Plan(ranks, jnp.full(len(ranks), self.initial, jnp.int32))

    def batch_size(self, spent: Int[Array, ""], num_designs: int) -> Int[Array, ""]:
        if self.batch is not None:
            return super().batch_size(spent, num_designs)
        survey_left = self.initial * min(SURVEY, num_designs) - spent
        growing = jnp.maximum(spent // BATCH_ONE_IN, SMALLEST_BATCH)
        return jnp.where(survey_left > 0, survey_left, growing)

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        if state.grid.size == 1:
            return Plan.over_all(size[None])
        order, survey = spreading_order(state.grid.size), min(SURVEY, state.grid.size)
        counts = state.table.count[order]
        exploring = exploring_runs(counts, state.spent, size, survey, self.initial, EXPLORING)
        exploring = exploring[np.argsort(order)]

        def with_the_rest() -> Int[Array, " k"]:
            data = self._data(state)
            models = data.models()
            reached = jnp.cumsum(jax.nn.softmax(filter_all(data.evidence(), models)[1]))
            levels = jnp.asarray(ROUGHNESS_QUANTILES, reached.dtype)
            typical = take(models, jnp.sum(reached[None] < levels[:, None], axis=1))
            rest = size - jnp.sum(exploring, dtype=size.dtype)
            return place(data, typical, exploring, rest, state.tolerance / data.unit)

        surveying = state.spent < survey * self.initial  # then the whole batch explores
        return Plan.over_all(jax.lax.cond(surveying, lambda: exploring, with_the_rest))

    def estimate(self, state: State) -> Estimate:
        data = self._data(state)
        filtered, scores = filter_all(data.evidence(), data.models())
        weights = jax.nn.softmax(scores)
        curves = jax.vmap(kalman.smoothed)(filtered)

        def average(by_model: Array) -> Array:
            weight = jnp.expand_dims(weights, range(1, by_model.ndim))
            return jnp.sum(jnp.where(weight > 0, weight * by_model, 0), axis=0)

        means = average(curves[0])
        best = jnp.argmin(means).astype(jnp.int32)
        dof, tolerance = data.noise.dof[best], state.tolerance / data.unit

        def assess(
            filtered: kalman.Filtered, curve: tuple[Array, Array]
        ) -> tuple[Array, Fitted, Array]:
            spread = covariance.spread(filtered, best)
            gaps = curve[0] - curve[0][best] + tolerance
            scores = normal.from_student(gaps / jnp.sqrt(spread.gap), dof)
            fit = data.fitted(curve, spread.state)
            fit = fit._replace(variance=fit.variance + (fit.mean - means) ** 2)
            return (
                probability_best(scores, spread.gap, spread.step, best),
                fit,
                spread.gap + (gaps - tolerance - means + means[best]) ** 2,
            )

        pcs, fits, gap_variances = jax.vmap(assess)(filtered, curves)
        fit = jax.tree.map(average, fits)._replace(mean=means)
        sceptical = sceptical_weights(scores)
        found = ModelEstimate(
            fit,
            average(gap_variances),
            allow_for_near_ties(average(discounted(pcs, ROUGH_DISCOUNT).at[0].set(pcs[0]))),
            jnp.sum(jnp.where(sceptical > 0, sceptical * pcs, 0)),
            _coverage(state),
            data.origin,
            data.unit,
            data.penalised,
        )
        return found.beside_own_runs(state)

    def _data(self, state: State) -> SplineData:
        table = state.table if self.use_gradients else state.table.values_only()
        return SplineData.of(one_variable(state.grid), table)


def _coverage(state: State) -> Float[Array, ""]:
    """The part of the range that has data. A curve can hide anything where none has been taken."""
    size = state.grid.size
    stretches = min(STRETCHES, size)
    nearest = np.rint(np.linspace(0, stretches - 1, size))[:, None] == np.arange(stretches)
    seen = jnp.any((state.table.count > 0)[:, None] & nearest, axis=0)
    return jnp.sum(seen.astype(state.tolerance.dtype)) / stretches
