"""OCBAG (Wang, Xu, Hu and Chen, 2021), and the regression policies that it is compared with."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.exact.comparison import Comparison, compare_on_grid, rival_terms
from ocbag_jax._src.allocation.exact.two_supports import ascend_share, best_share
from ocbag_jax._src.allocation.rules.rounding import apportion, toward_totals
from ocbag_jax._src.allocation.rules.supports import (
    PARTS,
    closed_form_weights,
    for_all_rivals,
    for_closest_rival,
    lagrange_weights,
    support_ranks,
    third_support,
)
from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import masked
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.fusion import once
from ocbag_jax._src.designs.geometry import Grid, Space
from ocbag_jax._src.designs.listing import Geometry, one_variable
from ocbag_jax._src.policies import protocol, regression
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.regression import FewSupportsPolicy, QuadraticPolicy, Supports
from ocbag_jax._src.policies.sample_means import sample_variances
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.summary import Plan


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

    uses_gradients = True
    initial: int = 2
    batch: int = 14
    allocation: str = "closed_form"
    supports: str = "optimal"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("allocation", self.allocation, "closed_form", "exact")
        checks.one_of("supports", self.supports, "optimal", "mirror")

    def check_designs(self, grid: Geometry) -> None:
        protocol.require_variables(self, grid)
        if self.supports == "mirror":
            protocol.require_one_variable(self, grid)

    def start(self, grid: Geometry) -> Plan:
        return protocol.start_on(grid, regression.first_designs(grid), self.initial)

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        ranks, weights = self._supports_and_weights(state, size)
        counts = apportion(weights, size, state.spent)
        over_all = isinstance(state.grid, Space) and self.allocation == "exact"
        return Plan.over_all(counts) if over_all else Plan(ranks, counts)

    def weighted_supports(self, state: State) -> Supports:
        return self._supports_and_weights(state, jnp.asarray(self.batch, state.spent.dtype))

    def _supports_and_weights(self, state: State, size: Array) -> Supports:
        grid = state.grid
        if grid.size == 1:
            return regression.ends(one_variable(grid)), jnp.ones(1)
        if isinstance(grid, Space):
            fit = regression.linear_fit(state, use_gradients=True)
            runs = size.astype(fit.rows.dtype)
            if self.allocation == "exact":
                ranks = jnp.arange(grid.size, dtype=jnp.int32)
                return ranks, for_all_rivals(fit, runs, state.tolerance)
            shares = jnp.full(PARTS, 1 / PARTS, runs.dtype)
            return for_closest_rival(fit, runs * shares, state.tolerance), shares
        comparison = compare_on_grid(self.fit(state), grid)
        pair = _supports(comparison, grid, self.supports == "optimal")
        left, right = map(grid.position, pair)
        if self.allocation == "closed_form":
            weights = closed_form_weights(left, right, _midpoint(comparison))
            return joining.stack(pair), joining.stack(weights)
        rivals = rival_terms(left, right, comparison, (state.spent + size).astype(left.dtype))
        if jnp.issubdtype(state.spent.dtype, jnp.floating):  # a relaxed rollout must be smooth
            first = best_share(rivals, None, jnp.finfo(left.dtype).nmant + 1)
        else:  # each step halves the error, and these leave it under a tenth of a replication
            first = ascend_share(rivals, None, min((10 * self.batch).bit_length(), 24))
        return joining.stack(pair), joining.stack([first, 1 - first])


def _midpoint(comparison: Comparison) -> Float[Array, ""]:
    """xc, halfway between the best design and its closest rival."""
    return once((comparison.best + comparison.rivals[0]) / 2)


def _supports(comparison: Comparison, grid: Grid, optimal: bool) -> tuple[Array, Array]:
    variance_ratio = comparison.value_var / comparison.gradient_var if optimal else 0
    return support_ranks(grid, _midpoint(comparison), variance_ratio)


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
        return protocol.start_on(grid, regression.ends_and_centre(one_variable(grid)), self.initial)

    def weighted_supports(self, state: State) -> Supports:
        grid = one_variable(state.grid)
        if grid.size < 3:
            return regression.ends(grid), jnp.ones(grid.size)
        midpoint = _midpoint(compare_on_grid(self.fit(state), grid))
        inner = third_support(grid, midpoint)
        ranks = joining.stack([jnp.int32(0), inner, jnp.int32(grid.count - 1)])
        return ranks, lagrange_weights(grid.position(inner), midpoint)


@dataclasses.dataclass(frozen=True)
class EqualAllocation(Policy):
    """EA: the same number of replications at every design; select the lowest sample mean."""

    steers_by_doubt = False
    initial: int = 2
    batch: int = 14

    def shares(self, state: State) -> Float[Array, " k"]:
        even = jnp.ones(state.grid.size) / jnp.asarray(state.grid.count, float)
        return masked(state.grid.present, even, 0)

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        return Plan.over_all(toward_totals(self.shares(state), state.table.count, size))


@dataclasses.dataclass(frozen=True)
class EqualRegression(EqualAllocation, QuadraticPolicy):
    """EA-RS: equal allocation; select by the quadratic fit to the values."""

    def check_designs(self, grid: Geometry) -> None:
        protocol.require_variables(self, grid)


@dataclasses.dataclass(frozen=True)
class DOptimal(FewSupportsPolicy):
    """Thirds at both ends and the centre; select by the quadratic fit to the values."""

    initial: int = 2
    batch: int = 14

    def start(self, grid: Geometry) -> Plan:
        return protocol.start_on(grid, regression.ends_and_centre(one_variable(grid)), self.initial)

    def weighted_supports(self, state: State) -> Supports:
        ranks = regression.ends_and_centre(one_variable(state.grid))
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

    uses_gradients = True
    variant: str = "Ba"
    initial: int = 2
    batch: int = 14

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("variant", self.variant, "Ba", "Bb", "Bc", "Bd")

    @property
    def reads_table(self) -> bool:
        return self._follows_variances or super().reads_table

    def start(self, grid: Geometry) -> Plan:
        line = one_variable(grid)
        ranks = regression.ends_and_centre(line) if self._stays_put else regression.ends(line)
        return protocol.start_on(grid, ranks, self.initial)

    def weighted_supports(self, state: State) -> Supports:
        grid = one_variable(state.grid)
        if self._stays_put or grid.size == 1:
            ranks = regression.ends_and_centre(grid)
        else:
            ranks = joining.stack(_supports(compare_on_grid(self.fit(state), grid), grid, True))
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
