"""From a model's fit to an estimate that never overrules a design's own runs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.fits.odd_designs import (
    Fitted,
    lowest_design,
    mixed,
    pcs_with_odd_designs,
    weigh_odd_designs,
)
from ocbag_jax._src.policies.protocol import Z_95, Estimate
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples import normal
from ocbag_jax._src.samples.summary import degrees_of_freedom

# A PCS that is read after every round reaches a level by chance more often than one that is read
# once. For the decision to stop, its normal score is multiplied by this.
REPEATED_LOOKS = 0.76


class ModelEstimate(NamedTuple):
    """What a model of the mean says, before any design is allowed to stand apart from it."""

    fit: Fitted  # of `(value - origin) / unit`
    pcs: Float[Array, ""]  # of the design with the lowest fitted mean
    sceptical_pcs: Float[Array, ""]  # the same, under a prior that expects a less regular mean
    coverage: Float[Array, ""]  # the part of the designs' range that has been looked at
    origin: Float[Array, ""]
    unit: Float[Array, ""]
    penalised: Bool[Array, " k"]  # the designs whose means were capped for the fit

    def beside_own_runs(self, state: State) -> Estimate:
        """Allow for odd designs, and give penalties their own sample means back."""
        fit, tolerance, table = self.fit, state.tolerance / self.unit, state.table
        odd = weigh_odd_designs(fit)
        best = lowest_design(fit, odd)
        pcs = pcs_with_odd_designs(fit, odd, best, self.pcs, tolerance)
        sceptical = pcs_with_odd_designs(fit, odd, best, self.sceptical_pcs, tolerance)
        score = -ndtri(jnp.clip(1 - sceptical, 1e-12, 1 - 1e-6))
        stopping = jnp.minimum(1 - normal.tail(REPEATED_LOOKS * score), pcs)

        mean, variance = mixed(fit, odd)
        # No design may show a lower mean than the selected one, as a near tie otherwise could.
        mean = self.origin + self.unit * jnp.maximum(mean, mean[best])
        own_dof = degrees_of_freedom(table.count).astype(mean.dtype)
        own_stderr = jnp.sqrt(ratio(table.value_scatter, own_dof * (own_dof + 1)))
        stderr = jnp.where(self.penalised, own_stderr, self.unit * jnp.sqrt(variance))
        dof = jnp.where(self.penalised, own_dof, fit.dof)
        return Estimate(
            best,
            self.coverage * pcs,
            jnp.where(self.penalised, table.value_mean, mean),
            stderr * normal.student_quantile(Z_95, dof) / Z_95,
            stopping_pcs=self.coverage * stopping,
        )
