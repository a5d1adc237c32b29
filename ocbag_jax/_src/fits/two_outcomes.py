"""An output whose every value is one of two, as with 0 and 1. Its means are then probabilities."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ocbag_jax._src.samples import normal
from ocbag_jax._src.samples.summary import Summary


class TwoOutcomes(NamedTuple):
    fits: Bool[Array, ""]  # if not, the other fields mean nothing
    low: Float[Array, ""]
    span: Float[Array, ""]  # from the low outcome to the high one
    runs: Float[Array, " k"]
    rates: Float[Array, " k"]  # of the high one

    @staticmethod
    def of(table: Summary) -> "TwoOutcomes":
        """The skewness of any design that has varied gives its rate, and so the two outcomes."""
        assert table.tails is not None
        means, scatter = table.value_mean, table.value_scatter
        runs, source = jnp.maximum(table.count, 1).astype(means.dtype), jnp.argmax(scatter)
        skewness = table.tails.skew[source] * jnp.sqrt(runs[source])
        spread = jnp.sqrt(scatter[source] / runs[source] + 1e-18)
        span = spread * jnp.sqrt(4 + skewness**2)
        low = means[source] - (span - spread * skewness) / 2
        rates = (means - low) / span
        misfit = jnp.abs(scatter / runs / span**2 - rates * (1 - rates))
        fits = jnp.all((misfit < 1e-3) | (table.count == 0))
        fits &= (jnp.sum(table.count) > 8) & (scatter[source] > 0)
        return TwoOutcomes(fits, low, span, table.count.astype(means.dtype), jnp.clip(rates, 0, 1))

    @property
    def variance(self) -> Float[Array, " k"]:
        """Of one run. Laplace's rule of succession adds one of each outcome, so it is never 0."""
        rates = (self.runs * self.rates + 1) / (self.runs + 2)
        return self.span**2 * rates * (1 - rates)

    def chance_between(self, lower: Array, upper: Array) -> Float[Array, " k"]:
        """That each mean lies between these bounds, from its own runs and a uniform prior.

        That beta posterior is skewed near 0 and 1, but all but normal in the arcsine of its root.
        """
        centre = jnp.arcsin(jnp.sqrt((self.runs * self.rates + 0.75) / (self.runs + 1.5)))

        def above(bound: Array) -> Array:
            rate = (jnp.clip(bound, -1e30, 1e30) - self.low) / self.span
            angle = jnp.arcsin(jnp.sqrt(jnp.clip(rate, 1e-6, 1 - 1e-6)))
            chance = normal.tail(2 * jnp.sqrt(self.runs + 1) * (angle - centre))
            return jnp.where(rate < 1e-6, 1, jnp.where(rate > 1 - 1e-6, 0, chance))

        return above(lower) - above(upper)
