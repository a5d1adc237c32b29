"""KrigingOCBAG: this project's extension of OCBAG to designs with several variables."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Int

from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.fits import models
from ocbag_jax._src.fits.points import Points
from ocbag_jax._src.fits.posterior import Posterior
from ocbag_jax._src.policies.exploring import GreedyPolicy
from ocbag_jax._src.policies.protocol import require_variables
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.plan import Plan
from ocbag_jax._src.samples.summary import Summary

SURVEY_WITH_GRADIENTS, SURVEY_WITH_VALUES = 6, 9  # designs for each variable
BATCH_ONE_IN, SMALLEST_BATCH = 5, 12


@dataclasses.dataclass(frozen=True)
class KrigingOCBAG(GreedyPolicy):
    """The default policy for designs with several variables.

    Its model is a quadratic plus a Matérn 5/2 Gaussian process, fitted to values and any partial
    derivatives. It learns a length for each variable, and how the noise varies. It first surveys
    the range, and then spends most of each batch where it most raises the PCS.

    Args:
        initial: The replications at each design that it visits to explore.
        batch: The replications in a round. By default a fifth of those spent, and at least 12.
        use_gradients: False ignores gradients, and does not pay for them.
    """

    revision = 3
    initial: int = 2
    batch: int | None = None
    use_gradients: bool = True

    def check_designs(self, grid: Geometry) -> None:
        require_variables(self, grid)

    def model(self, grid: Geometry, table: Summary) -> Posterior:
        return models.kriging(grid, table)

    def start(self, grid: Geometry) -> Plan:
        ranks = jnp.asarray(grid.spread_order[:6])
        return Plan(ranks, jnp.full(len(ranks), self.initial, jnp.int32))

    def survey(self, state: State) -> Int[Array, ""]:
        sloped = self.use_gradients & jnp.any(state.table.gradient_count > 0)
        each = jnp.where(sloped, SURVEY_WITH_GRADIENTS, SURVEY_WITH_VALUES)
        return (each * max(Points.of(state.grid).dimension, 2)).astype(jnp.int32)

    def batch_size(self, spent: Int[Array, ""], num_designs: int) -> Int[Array, ""]:
        if self.batch is not None:
            return super().batch_size(spent, num_designs)
        return jnp.maximum(spent // BATCH_ONE_IN, SMALLEST_BATCH)
