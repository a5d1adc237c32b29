"""The simple policies that the paper compares against."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.rounding import toward_totals
from ocbag_jax._src.base import checks
from ocbag_jax._src.designs.listing import Geometry, one_variable
from ocbag_jax._src.fits.sample_means import sample_variances
from ocbag_jax._src.policies.ocbag import next_supports
from ocbag_jax._src.policies.protocol import Policy, require_variables
from ocbag_jax._src.policies.regression import (
    FewSupportsPolicy,
    QuadraticPolicy,
    ends,
    ends_and_centre,
    start_on,
)
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.plan import Plan


@dataclasses.dataclass(frozen=True)
class EqualAllocation(Policy):
    """EA: the same number of replications at every design; select the lowest sample mean."""

    steers_by_doubt = False
    initial: int = 2
    batch: int = 14

    def shares(self, state: State) -> Float[Array, " k"]:
        return jnp.full(state.grid.size, 1 / state.grid.size)

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        return Plan.over_all(toward_totals(self.shares(state), state.table.count, size))


@dataclasses.dataclass(frozen=True)
class EqualRegression(EqualAllocation, QuadraticPolicy):
    """EA-RS: equal allocation; select by the quadratic fit to the values."""

    def check_designs(self, grid: Geometry) -> None:
        require_variables(self, grid)


@dataclasses.dataclass(frozen=True)
class DOptimal(FewSupportsPolicy):
    """Thirds at both ends and the centre; select by the quadratic fit to the values."""

    initial: int = 2
    batch: int = 14

    def start(self, grid: Geometry) -> Plan:
        return start_on(ends_and_centre(one_variable(grid)), self.initial)

    def weighted_supports(self, state: State) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
        ranks = ends_and_centre(one_variable(state.grid))
        return ranks, jnp.ones(len(ranks))


@dataclasses.dataclass(frozen=True)
class GradientBaseline(FewSupportsPolicy):
    """OCBAG's fit with a simpler allocation.

    | variant | supports                 | shares                           |
    |---------|--------------------------|----------------------------------|
    | "Ba"    | both ends and the centre | equal                            |
    | "Bb"    | both ends and the centre | proportional to sample variances |
    | "Bc"    | rule (19)                | equal                            |
    | "Bd"    | rule (19)                | proportional to sample variances |
    """

    variant: str = "Ba"
    initial: int = 2
    batch: int = 14

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("variant", self.variant, "Ba", "Bb", "Bc", "Bd")

    @property
    def uses_gradients(self) -> bool:
        return True

    @property
    def reads_table(self) -> bool:
        return self._follows_variances or super().reads_table

    def start(self, grid: Geometry) -> Plan:
        line = one_variable(grid)
        return start_on(ends_and_centre(line) if self._stays_put else ends(line), self.initial)

    def weighted_supports(self, state: State) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
        ranks = (
            ends_and_centre(one_variable(state.grid))
            if self._stays_put
            else next_supports(self.fit(state), one_variable(state.grid))
        )
        weights = jnp.ones(len(ranks))
        if self._follows_variances:
            weights = sample_variances(state.table)[ranks]
        return ranks, weights

    @property
    def _stays_put(self) -> bool:
        return self.variant in ("Ba", "Bb")

    @property
    def _follows_variances(self) -> bool:
        return self.variant in ("Bb", "Bd")
