"""What the rules on sample means and variances share: known variances, and one run at a time."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ocbag_jax._src.allocation.goals.goals import Goal
from ocbag_jax._src.base import checks
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.sample_means import sample_variances
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.summary import Plan


@dataclasses.dataclass(frozen=True, eq=False)
class VariancePolicy(Policy):
    """A policy for the single best that reads each design's variance.

    Args:
        initial: The replications at every design to start with.
        batch: The replications in a round. 1 is the published rule.
        variances: Of one run, if they are known: one number, or one for each design. By default
            the sample variances.
    """

    traced = ("variances",)
    initial: int = 5
    batch: int = 1
    variances: ArrayLike | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.variances is not None:
            object.__setattr__(self, "variances", checks.positive("variances", self.variances))

    def check_designs(self, grid: Geometry) -> None:
        shape = () if self.variances is None else jnp.shape(self.variances)
        if shape not in ((), (grid.size,)):
            raise ValueError(f"variances must be one number or {grid.size}, not of shape {shape}")

    def serves(self, goal: Goal) -> bool:
        return False

    def noise_variances(self, state: State) -> Float[Array, " k"]:
        """In the state's order and units."""
        if self.variances is None:
            return sample_variances(state.table)
        known = jnp.broadcast_to(jnp.asarray(self.variances, float), state.grid.size)
        return known[state.grid.index_of(jnp.arange(state.grid.size))] / state.unit / state.unit


class Gaps(NamedTuple):
    """Each design beside b, the one with the lowest sample mean."""

    is_best: Bool[Array, " k"]
    gaps: Float[Array, " k"]  # δ, with any tolerance
    errors: Float[Array, " k"]  # σ²/N, the variance of a sample mean
    counts: Float[Array, " k"]  # N

    @property
    def gap_errors(self) -> Float[Array, " k"]:
        """ν, the variance of a gap."""
        return self.errors + jnp.sum(self.errors, where=self.is_best)


class SequentialPolicy(VariancePolicy):
    """A rule that places one run at a time. Within a batch, the planned runs count as made."""

    def _next_design(self, found: Gaps, key: PRNGKeyArray) -> Int[Array, ""]:
        raise NotImplementedError

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        table = state.table
        ranks = jnp.arange(state.grid.size)
        variances = self.noise_variances(state)
        best = jnp.argmin(table.value_mean)
        gaps = table.value_mean - table.value_mean[best] + state.tolerance
        # Counts often tie exactly, and then no run would seem to gain anything.
        gaps = jnp.maximum(gaps, 1e-6 * jnp.sqrt(variances))

        def place(number: Array, planned: Array) -> Array:
            counts = jnp.maximum(table.count + planned, 1).astype(float)
            key = jax.random.fold_in(jax.random.key(state.seed), state.spent + number)
            found = Gaps(ranks == best, gaps, variances / counts, counts)
            return planned + (ranks == self._next_design(found, key)).astype(planned.dtype)

        return Plan.over_all(jax.lax.fori_loop(0, size, place, jnp.zeros_like(table.count)))
