"""SplineOCBAG: this project's extension of OCBAG to means that need not be quadratic."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Int

from ocbag_jax._src.designs.grid import spreading_order
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.fits import models
from ocbag_jax._src.fits.posterior import Posterior
from ocbag_jax._src.policies.exploring import GreedyPolicy
from ocbag_jax._src.policies.protocol import require_one_variable
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.plan import Plan
from ocbag_jax._src.samples.summary import Summary

SURVEY = 17  # designs
BATCH_ONE_IN, SMALLEST_BATCH = 8, 10


@dataclasses.dataclass(frozen=True)
class SplineOCBAG(GreedyPolicy):
    """The default policy. It learns how far the mean is from a quadratic, and how the noise varies.

    It starts on three designs and widens to seventeen. After that about 2√T of T replications are
    spread over the designs, and the rest go where they most raise the PCS.

    Args:
        initial: The replications at each design that it visits to explore.
        batch: The replications in a round. By default an eighth of those spent, and at least 10.
        use_gradients: False ignores gradients, and does not pay for them.
    """

    revision = 4
    initial: int = 2
    batch: int | None = None
    use_gradients: bool = True

    def check_designs(self, grid: Geometry) -> None:
        require_one_variable(self, grid)

    def model(self, grid: Geometry, table: Summary) -> Posterior:
        return models.spline(grid, table)

    def start(self, grid: Geometry) -> Plan:
        ranks = jnp.asarray(spreading_order(grid.size)[:3])
        return Plan(ranks, jnp.full(len(ranks), self.initial, jnp.int32))

    def survey(self, state: State) -> int:
        return SURVEY

    def batch_size(self, spent: Int[Array, ""], num_designs: int) -> Int[Array, ""]:
        if self.batch is not None:
            return super().batch_size(spent, num_designs)
        survey_left = self.initial * min(SURVEY, num_designs) - spent
        growing = jnp.maximum(spent // BATCH_ONE_IN, SMALLEST_BATCH)
        return jnp.where(survey_left > 0, survey_left, growing)
