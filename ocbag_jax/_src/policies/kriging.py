"""KrigingOCBAG: this project's extension of OCBAG to designs with several variables."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ocbag_jax._src.allocation.exploring import exploring_runs
from ocbag_jax._src.allocation.probability import allow_for_near_ties, probability_best_of_many
from ocbag_jax._src.allocation.rounding import evenly_varying
from ocbag_jax._src.allocation.surface import place
from ocbag_jax._src.base.pytree import take
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.designs.space import Space
from ocbag_jax._src.fits.kriging.belief import believe, gap_correlations, posteriors
from ocbag_jax._src.fits.kriging.data import KrigingData
from ocbag_jax._src.fits.kriging.posterior import Posterior
from ocbag_jax._src.fits.odd_designs import Fitted
from ocbag_jax._src.policies.own_runs import ModelEstimate
from ocbag_jax._src.policies.protocol import Estimate, Policy, require_variables
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples import normal
from ocbag_jax._src.samples.plan import Plan

# Designs for each variable that are seen before the model is trusted to allocate.
SURVEY_WITH_GRADIENTS, SURVEY_WITH_VALUES = 6, 9
EXPLORING = 1.5  # times the root of the replications: spread evenly, to find what the model missed
BATCH_ONE_IN = 5  # of the replications spent
SMALLEST_BATCH = 12
SCEPTICAL_ODDS = (0.3, 1.0, 3.0)  # factors on the three models' prior, for the decision to stop


@dataclasses.dataclass(frozen=True)
class KrigingOCBAG(Policy):
    """The default policy for designs with several variables.

    Its model is a quadratic plus a Matérn 5/2 Gaussian process, fitted to values and any partial
    derivatives. It learns a length for each variable, and how the noise varies. It first surveys
    the range, and then spends most of each batch where it most raises the PCS.

    Args:
        initial: The replications at each design that it visits to explore.
        batch: The replications in a round. By default a fifth of those spent, and at least 12.
        use_gradients: False ignores gradients, and does not pay for them.
    """

    starts_itself = True
    confirms_unasked = True
    races_in_pairs = True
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
        require_variables(self, grid)

    def start(self, grid: Geometry) -> Plan:
        ranks = jnp.asarray(grid.spread_order[:6])
        return Plan(ranks, jnp.full(len(ranks), self.initial, jnp.int32))

    def batch_size(self, spent: Int[Array, ""], num_designs: int) -> Int[Array, ""]:
        if self.batch is not None:
            return super().batch_size(spent, num_designs)
        return jnp.maximum(spent // BATCH_ONE_IN, SMALLEST_BATCH)

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        if state.grid.size == 1:
            return Plan.over_all(size[None])
        data, order = kriging_data(state, self.use_gradients), jnp.asarray(state.grid.spread_order)
        counts, survey = state.table.count[order], _survey(data, len(order))
        exploring = exploring_runs(counts, state.spent, size, survey, self.initial, EXPLORING)
        planned = jnp.zeros(state.grid.size, jnp.int32).at[order].set(exploring)
        # Each round takes one model, and over the rounds each gets its share.
        found, scores = posteriors(data)
        drawn = jnp.sum(jnp.cumsum(jax.nn.softmax(scores))[:-1] <= evenly_varying(state.spent))
        rest, tolerance = size - jnp.sum(exploring, dtype=size.dtype), state.tolerance / data.unit
        return Plan.over_all(place(data, take(found, drawn), planned, rest, tolerance))

    def estimate(self, state: State) -> Estimate:
        data = kriging_data(state, self.use_gradients)
        (found, scores), tolerance = posteriors(data), state.tolerance / data.unit
        weights = jax.nn.softmax(scores)

        def average(by_model: Array, weights: Array = weights) -> Array:
            weight = jnp.expand_dims(weights, range(1, by_model.ndim))
            return jnp.sum(jnp.where(weight > 0, weight * by_model, 0), axis=0)

        means = average(jax.lax.map(lambda one: believe(data, one)[0].fit.mean, found))
        best = jnp.argmin(means).astype(jnp.int32)

        def assess(posterior: Posterior) -> tuple[Array, Fitted, Array]:
            (fit, gap_variance), _ = believe(data, posterior, best)
            gaps = fit.mean - fit.mean[best]
            z = normal.from_student((gaps + tolerance) / jnp.sqrt(gap_variance), fit.dof[best])
            fit = fit._replace(variance=fit.variance + (fit.mean - means) ** 2)
            gap_variance += (gaps - means + means[best]) ** 2
            correlations = functools.partial(gap_correlations, data, posterior, best=best)
            return probability_best_of_many(z.at[best].set(40), correlations), fit, gap_variance

        pcs, fits, gap_variances = jax.lax.map(assess, found)
        seen = jnp.sum(data.counts[0] > 0) / _survey(data, len(state.grid.spread_order))
        return ModelEstimate(
            jax.tree.map(average, fits)._replace(mean=means),
            average(gap_variances),
            allow_for_near_ties(average(pcs)),
            average(pcs, jax.nn.softmax(scores + np.log(SCEPTICAL_ODDS).astype(scores.dtype))),
            jnp.minimum(seen, 1).astype(means.dtype),
            data.origin,
            data.unit,
            data.penalised,
        ).beside_own_runs(state)


def kriging_data(state: State, use_gradients: bool = True) -> KrigingData:
    space, table = state.grid, state.table
    if not isinstance(space, Space):  # one variable is a space with one column
        none = jnp.zeros((space.size, 0), jnp.int32)
        order = jnp.asarray(space.spread_order)
        space = Space(jnp.asarray(space.positions)[:, None], none, jnp.ones(1), order, ())
        table = table.with_partials()
    table = table if use_gradients else table.values_only()
    return KrigingData.of(space, table, survey=3 * space.dimension)


def _survey(data: KrigingData, available: int) -> Int[Array, ""]:
    numeric, categorical = data.points.positions.shape[1], data.points.categories.shape[1]
    each = jnp.where(jnp.any(data.counts[1:] > 0), SURVEY_WITH_GRADIENTS, SURVEY_WITH_VALUES)
    return jnp.minimum(each * max(numeric + categorical, 2), available).astype(jnp.int32)
