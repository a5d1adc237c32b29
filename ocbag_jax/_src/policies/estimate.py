"""What a policy believes, and how that is read off a posterior."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ocbag_jax._src.allocation.goal import Goal
from ocbag_jax._src.allocation.probability import allow_for_repeated_looks
from ocbag_jax._src.allocation.verdict import Verdict, judge
from ocbag_jax._src.base.pytree import pytree
from ocbag_jax._src.fits import models
from ocbag_jax._src.fits.gaussian import Rank
from ocbag_jax._src.fits.posterior import Posterior
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples import normal


@pytree
class Estimate:
    """What a policy believes, in the state's order and units."""

    best: Int[Array, ""]  # a rank
    pcs: Float[Array, ""]
    means: Float[Array, " k"]
    stderr: Float[Array, " k"]  # widened so that mean ± 1.96 stderr is a 95% interval
    fit_p_value: Float[Array, ""] | float = 1.0  # near 0 when the data reject the policy's model
    # What `confidence` is compared with, if stopping calls for more caution than `pcs` has.
    stopping_pcs: Float[Array, ""] | None = None
    gap_stderr: Float[Array, " k"] | None = None  # of each mean less the best's, if they correlate
    feasible: Float[Array, " k"] | None = None  # with constraints, the chance that each design is
    _: dataclasses.KW_ONLY
    posterior: Posterior | None = None  # without one, the means count as independent and normal
    verdict: Verdict | None = None

    @property
    def gap_errors(self) -> Float[Array, " k"]:
        """`gap_stderr`, or what it is for independent means."""
        if self.gap_stderr is None:
            return jnp.hypot(self.stderr, self.stderr[self.best])
        return self.gap_stderr

    def completed(self) -> "Estimate":
        """The numbers alone, as arrays of set types, so that estimates can be chosen between."""
        stopping = self.pcs if self.stopping_pcs is None else self.stopping_pcs
        gap = self.gap_errors
        feasible = jnp.ones_like(self.means) if self.feasible is None else self.feasible
        numbers = self.pcs, self.means, self.stderr, self.fit_p_value, stopping, gap, feasible
        dtype = jnp.result_type(float)
        return Estimate(
            jnp.asarray(self.best, jnp.int32), *(jnp.asarray(n, dtype) for n in numbers)
        )

    def reaches(self, confidence: Float[Array, ""] | float) -> Bool[Array, ""]:
        return (self.pcs if self.stopping_pcs is None else self.stopping_pcs) >= confidence


def read_off(posterior: Posterior, goal: Goal, best: Rank) -> Estimate:
    """The estimate for the selection `best`."""
    gap_variances = posterior.gap_variances(best)
    verdict = judge(posterior, goal, best, gap_variances)
    return Estimate(
        best,
        verdict.pcs,
        posterior.means(),
        posterior.stderr(),
        stopping_pcs=allow_for_repeated_looks(verdict.pcs),
        gap_stderr=posterior.gap_stderr(best, gap_variances),
        feasible=goal.feasible,
        posterior=posterior,
        verdict=verdict,
    )


def posterior_of(found: Estimate) -> Posterior:
    if found.posterior is not None:
        return found.posterior
    means, stderr = (jnp.asarray(column, float) for column in (found.means, found.stderr))
    known = jnp.isfinite(means) & jnp.isfinite(stderr)
    reach = jnp.ptp(jnp.where(known, means, means[found.best])) + jnp.max(
        jnp.where(known, stderr, 0)
    )
    variance = jnp.where(known, stderr, 10 * reach) ** 2
    factor = jnp.zeros((len(means), 0), means.dtype)
    return Posterior.of_factor(jnp.where(known, means, means[found.best]), factor, variance, 1e6)


def lowest_sample_mean(state: State, among: Bool[Array, " k"] | None = None) -> Estimate:
    """With Slepian's lower bound on its PCS, which costs far less than draws do."""
    posterior, seen = models.sample_means(state.grid, state.table), state.table.count > 0
    means = jnp.where(seen, posterior.means(), state.table.value_mean)
    best = jnp.argmin(jnp.where(seen if among is None else among, means, jnp.inf)).astype(jnp.int32)
    gap_variances, dof = posterior.gap_variances(best), posterior.gap_dof(best)
    gap_stderr = posterior.gap_stderr(best, gap_variances)
    t = (means - means[best] + state.tolerance) / gap_stderr * normal.student_widening(dof)
    risks = jnp.where(seen, normal.tail(normal.from_student(t, dof)), 0.5).at[best].set(0)
    stderr, gap_stderr = (jnp.where(seen, x, jnp.inf) for x in (posterior.stderr(), gap_stderr))
    return Estimate(
        best, jnp.prod(1 - risks), means, stderr, gap_stderr=gap_stderr, posterior=posterior
    )
