"""From a model's fit to an estimate that never overrules a design's own runs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ocbag_jax._src.allocation.probability import allow_for_repeated_looks
from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.fits.odd_designs import (
    Fitted,
    mixed,
    pcs_with_odd_designs,
    weigh_odd_designs,
)
from ocbag_jax._src.policies.protocol import Estimate
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples import normal
from ocbag_jax._src.samples.summary import degrees_of_freedom

SCEPTICAL_ODD = 2.0  # a factor on the prior of an odd design, for the decision to stop


class ModelEstimate(NamedTuple):
    """What a model of the mean says, before any design is allowed to stand apart from it."""

    fit: Fitted  # of `(value - origin) / unit`
    gap_variance: Float[Array, " k"]  # to the design with the lowest fitted mean
    pcs: Float[Array, ""]  # of that design
    sceptical_pcs: Float[Array, ""]  # the same, under a prior that expects a less regular mean
    coverage: Float[Array, ""]  # the part of the designs' range that has been looked at
    origin: Float[Array, ""]
    unit: Float[Array, ""]
    penalised: Bool[Array, " k"]  # the designs whose means were capped for the fit

    def beside_own_runs(self, state: State) -> Estimate:
        """Allow for odd designs, and give penalties their own sample means back."""
        fit, tolerance, table = self.fit, state.tolerance / self.unit, state.table
        odd = weigh_odd_designs(fit)
        mean, variance = mixed(fit, odd)
        best = jnp.argmin(mean).astype(jnp.int32)

        def pcs_under(prior_factor: Array, fit_pcs: Array) -> Array:
            return pcs_with_odd_designs(
                fit, odd.with_prior_times(prior_factor), best, fit_pcs, tolerance
            )

        factors = jnp.array([1, SCEPTICAL_ODD], mean.dtype)
        pcs, sceptical = jax.vmap(pcs_under)(factors, joining.stack([self.pcs, self.sceptical_pcs]))
        stopping = jnp.minimum(allow_for_repeated_looks(sceptical), pcs)

        # The fit's correlations do not hold for a design that is odd or penalised.
        apart = (odd.chance > 0.5) | self.penalised
        apart |= apart[best] | (best != jnp.argmin(fit.mean))
        mean = self.origin + self.unit * mean
        own_dof = degrees_of_freedom(table.count).astype(mean.dtype)
        own_stderr = jnp.sqrt(ratio(table.value_scatter, own_dof * (own_dof + 1)))
        stderr = jnp.where(self.penalised, own_stderr, self.unit * jnp.sqrt(variance))
        dof = jnp.where(self.penalised, own_dof, fit.dof)
        widening = normal.student_widening(dof)
        gap_stderr = jnp.where(
            apart, jnp.hypot(stderr, stderr[best]), self.unit * jnp.sqrt(self.gap_variance)
        )
        return Estimate(
            best,
            self.coverage * pcs,
            jnp.where(self.penalised, table.value_mean, mean),
            stderr * widening,
            stopping_pcs=self.coverage * stopping,
            gap_stderr=gap_stderr * widening,
        )
