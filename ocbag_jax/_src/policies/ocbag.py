"""OCBAG: Algorithm 1 of Wang, Xu, Hu and Chen (Automatica, 2021)."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.comparison import Comparison, compare_on_grid, rival_terms
from ocbag_jax._src.allocation.exact import best_share
from ocbag_jax._src.allocation.quadratic_surface import PARTS, for_all_rivals, for_closest_rival
from ocbag_jax._src.allocation.rounding import apportion
from ocbag_jax._src.allocation.supports import closed_form, support_ranks
from ocbag_jax._src.base import checks
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.designs.grid import Grid
from ocbag_jax._src.designs.listing import Geometry, one_variable
from ocbag_jax._src.designs.space import Space
from ocbag_jax._src.fits.quadratic.gls import QuadraticFit
from ocbag_jax._src.policies.protocol import require_one_variable, require_variables
from ocbag_jax._src.policies.regression import (
    FewSupportsPolicy,
    ends,
    first_designs,
    linear_fit,
    start_on,
)
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.plan import Plan


@dataclasses.dataclass(frozen=True)
class OCBAG(FewSupportsPolicy):
    """Fit a quadratic to values and gradients, and split each batch between two designs.

    It is excellent when the mean is a quadratic, and can be confidently wrong when it is not.

    With several variables every other design is a rival, and more than two supports are needed.
    "closed_form" then serves the closest rival, and "exact" ascends APCS over all designs.

    Args:
        initial: n0, the replications at each end to start with.
        batch: θ, the replications in a round.
        allocation: "closed_form" (18), or "exact" to solve Theorem 1 (15) every round.
        supports: "optimal" (19), or "mirror" for supports symmetric about the midpoint.
    """

    initial: int = 2
    batch: int = 14
    allocation: str = "closed_form"
    supports: str = "optimal"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("allocation", self.allocation, "closed_form", "exact")
        checks.one_of("supports", self.supports, "optimal", "mirror")

    @property
    def uses_gradients(self) -> bool:
        return True

    def check_designs(self, grid: Geometry) -> None:
        require_variables(self, grid)
        if self.supports == "mirror":
            require_one_variable(self, grid)

    def start(self, grid: Geometry) -> Plan:
        return start_on(first_designs(grid), self.initial)

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        ranks, shares = self._supports_and_shares(state, size)
        counts = apportion(shares, size, state.spent)
        return (
            Plan.over_all(counts)
            if isinstance(state.grid, Space) and self.allocation == "exact"
            else Plan(ranks, counts)
        )

    def shares(self, state: State) -> Float[Array, " k"]:
        ranks, shares = self._supports_and_shares(state, jnp.asarray(self.batch, state.spent.dtype))
        return jnp.zeros(state.grid.size).at[ranks].add(shares)

    def _supports_and_shares(
        self, state: State, size: Array
    ) -> tuple[Int[Array, " supports"], Float[Array, " supports"]]:
        """The supports of the next batch, and their shares."""
        grid = state.grid
        if grid.size == 1:
            return ends(one_variable(grid)), jnp.ones(1)
        if isinstance(grid, Space):
            fit = linear_fit(state, use_gradients=True)
            runs = size.astype(fit.rows.dtype)
            if self.allocation == "exact":
                return jnp.arange(grid.size, dtype=jnp.int32), for_all_rivals(
                    fit, runs, state.tolerance
                )
            shares = jnp.full(PARTS, 1 / PARTS, runs.dtype)
            return for_closest_rival(fit, runs * shares, state.tolerance), shares
        comparison = compare_on_grid(self.fit(state), grid)
        midpoint = (comparison.best + comparison.rivals[0]) / 2
        ranks = _supports(comparison, grid, self.supports == "optimal")
        left, right = map(grid.position, ranks)
        if self.allocation == "closed_form":
            return joining.stack(ranks), closed_form(joining.stack([left, right]), midpoint)
        rivals = rival_terms(left, right, comparison, (state.spent + size).astype(left.dtype))
        # Each step halves the error, and these leave it under a tenth of a replication.
        first = best_share(rivals, None, min((10 * self.batch).bit_length(), 24))
        return joining.stack(ranks), joining.stack([first, 1 - first])


def next_supports(fit: QuadraticFit, grid: Grid) -> Int[Array, " supports"]:
    """The ranks that rule (19) gives for the closest rival under this fit."""
    if grid.size == 1:
        return ends(grid)
    return joining.stack(_supports(compare_on_grid(fit, grid), grid, optimal=True))


def _supports(comparison: Comparison, grid: Grid, optimal: bool) -> tuple[Array, Array]:
    midpoint = (comparison.best + comparison.rivals[0]) / 2
    variance_ratio = comparison.value_var / comparison.gradient_var if optimal else 0
    return support_ranks(grid, midpoint, variance_ratio)
