"""OSD: the optimal simulation design of Brantley, Lee, Chen and Chen (2013)."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.comparison import compare_on_grid
from ocbag_jax._src.allocation.supports import lagrange_weights, third_support
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.designs.listing import Geometry, one_variable
from ocbag_jax._src.policies.regression import FewSupportsPolicy, ends, ends_and_centre, start_on
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.plan import Plan


@dataclasses.dataclass(frozen=True)
class OSD(FewSupportsPolicy):
    """Fit a quadratic to values alone, and split each batch between both ends and one more design.

    Args:
        initial: n0, the replications at both ends and the centre to start with.
        batch: θ, the replications in a round.
    """

    initial: int = 2
    batch: int = 14

    def start(self, grid: Geometry) -> Plan:
        return start_on(ends_and_centre(one_variable(grid)), self.initial)

    def weighted_supports(self, state: State) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
        grid = one_variable(state.grid)
        if grid.size < 3:
            return ends(grid), jnp.ones(grid.size)
        comparison = compare_on_grid(self.fit(state), grid)
        midpoint = (comparison.best + comparison.rivals[0]) / 2
        inner = third_support(grid, midpoint)
        ranks = joining.stack([jnp.int32(0), inner, jnp.int32(grid.size - 1)])
        return ranks, lagrange_weights(grid.position(inner), midpoint)
