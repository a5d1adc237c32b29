"""A request for replications."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from ocbag_jax._src.base.pytree import pytree
from ocbag_jax._src.compiler.fusion import total


@pytree
class Plan:
    """Make `counts[j]` replications at design `index[j]`.

    The number of slots is fixed, so that it compiles. A count may be 0, and an index may repeat.
    """

    index: Int[Array, " slots"]
    counts: Int[Array, " slots"]

    @staticmethod
    def over_all(counts: Int[Array, " k"]) -> "Plan":
        """One slot for each design, which is faster to simulate than the same plan by index."""
        return PlanOverAll(jnp.arange(len(counts), dtype=jnp.int32), counts)

    @property
    def size(self) -> Int[Array, ""]:
        return total(self.counts)

    def by_design(self, num_designs: int) -> Int[Array, " k"]:
        """The replications at each design."""
        counts = jnp.asarray(self.counts).astype(jnp.int32)
        if isinstance(self, PlanOverAll) and len(counts) == num_designs:
            return counts
        return jnp.zeros(num_designs, jnp.int32).at[self.index].add(counts)


@pytree
class PlanOverAll(Plan):
    """Slot j is design j, so the replications need no sorting into designs."""
