"""What the policies that fit a quadratic share: where they start and how they select."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from ocbag_jax._src.allocation.comparison import rival_ranks
from ocbag_jax._src.allocation.probability import probability_best
from ocbag_jax._src.allocation.supports import centre_rank
from ocbag_jax._src.designs.grid import Grid
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.fits.quadratic.gls import QuadraticFit, fit_moments, lack_of_fit, lowest_rank
from ocbag_jax._src.policies.protocol import Estimate, Policy, require_one_variable
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples import normal
from ocbag_jax._src.samples.plan import Plan

# Without the table, a batch loses one degree of freedom for the noise at each support.
_SMALLEST_BATCH_WITHOUT_TABLE = 8


class QuadraticPolicy(Policy):
    """A policy that selects the lowest mean of the GLS quadratic, and reports its APCS."""

    def check_designs(self, grid: Geometry) -> None:
        require_one_variable(self, grid)

    def fit(self, state: State) -> QuadraticFit:
        """The fit to all replications so far, as a function of the grid's positions."""
        return fit_moments(state.moments, self.uses_gradients)

    def estimate(self, state: State) -> Estimate:
        fit, grid, x = self.fit(state), state.grid, state.grid.positions
        best = lowest_rank(fit, grid)
        dof = state.moments.value_noise.dof.astype(x.dtype)

        def score(position: Array, tolerance: Array | float = 0.0) -> tuple[Array, Array]:
            variance = jnp.maximum(fit.gap_variance(position, grid.position(best)), 1e-36)
            gap = fit.gap(position, grid.position(best)) + tolerance
            return normal.from_student(gap / jnp.sqrt(variance), dof), variance

        rivals = rival_ranks(best, grid.size)[: min(grid.size - 1, 2)]
        risks = (normal.tail(score(grid.position(rival))[0]) for rival in rivals)
        apcs = jnp.maximum(1 - sum(risks, jnp.zeros_like(dof)), 0)
        # With a tolerance, two rivals no longer stand for all the others.
        tolerant = probability_best(
            *score(x, state.tolerance), fit.gap_variance(x, jnp.roll(x, 1)), best
        )
        pcs = jnp.where(state.tolerance > 0, jnp.maximum(tolerant, apcs), apcs)
        stderr = jnp.sqrt(fit.variance(x)) * normal.student_widening(dof)
        # Replications that all agree, or too few to differ, do not prove that there is no noise.
        moments = state.moments
        channels = [moments.value_noise, moments.gradient_noise][: 1 + self.uses_gradients]
        for noise in channels:
            luck = jnp.exp2(-noise.dof.astype(x.dtype))
            pcs = jnp.where(noise.scatter > 0, pcs, jnp.minimum(pcs, 1 - luck))
        known = jnp.all(jnp.stack([noise.dof > 0 for noise in channels]))
        gap_stderr = jnp.sqrt(score(x)[1]) * normal.student_widening(dof)
        stderr, gap_stderr = (jnp.where(known, error, jnp.inf) for error in (stderr, gap_stderr))
        if state.data is moments:
            return Estimate(best, pcs, fit.mean(x), stderr, gap_stderr=gap_stderr)
        table = state.table if self.uses_gradients else state.table.values_only()
        return Estimate(
            best,
            pcs,
            fit.mean(x),
            stderr,
            jnp.where(known, lack_of_fit(fit, x, table, dof), 1),
            gap_stderr=gap_stderr,
        )


class FewSupportsPolicy(QuadraticPolicy):
    """A quadratic policy that needs no table, so that a round costs the same for any k."""

    @property
    def reads_table(self) -> bool:
        return self.batch is None or self.batch < _SMALLEST_BATCH_WITHOUT_TABLE


def start_on(ranks: Int[Array, " supports"], initial: int) -> Plan:
    return Plan(ranks, jnp.full(len(ranks), initial, jnp.int32))


def ends(grid: Grid) -> Int[Array, " supports"]:
    return jnp.asarray(sorted({0, grid.size - 1}), jnp.int32)


def ends_and_centre(grid: Grid) -> Int[Array, " supports"]:
    if grid.size < 3:
        return ends(grid)
    return jnp.stack([jnp.int32(0), centre_rank(grid), jnp.int32(grid.size - 1)])
