"""What the policies that fit a quadratic share: where they start and how they select."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.exact.comparison import rival_ranks
from ocbag_jax._src.allocation.goals.verdict import probability_best, probability_best_of_many
from ocbag_jax._src.allocation.rules.rounding import apportion
from ocbag_jax._src.allocation.rules.supports import centre_rank, squared_scores
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.designs.geometry import Grid, Space
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.fits.linalg import dot
from ocbag_jax._src.fits.posterior import Posterior
from ocbag_jax._src.fits.quadratic.gls import QuadraticFit, fit_moments, lack_of_fit, lowest_rank
from ocbag_jax._src.fits.quadratic.surface import LinearFit, full_rows, space_rows
from ocbag_jax._src.policies.estimate import Estimate
from ocbag_jax._src.policies.protocol import Policy, require_one_variable
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples import normal
from ocbag_jax._src.samples.summary import Plan, degrees_of_freedom

Supports = tuple[Int[Array, " n"], Float[Array, " n"]]
# Without the table, a batch loses one degree of freedom for the noise at each support.
_SMALLEST_BATCH_WITHOUT_TABLE = 8


class QuadraticPolicy(Policy):
    """A policy that selects the lowest mean of the GLS quadratic, and reports its APCS."""

    needs_every_design = True

    def check_designs(self, grid: Geometry) -> None:
        require_one_variable(self, grid)

    def fit(self, state: State) -> QuadraticFit:
        """The fit to all replications so far, as a function of the grid's positions."""
        return fit_moments(state.moments, self.uses_gradients)

    def estimate(self, state: State) -> Estimate:
        if isinstance(state.grid, Space):
            return _estimate_surface(linear_fit(state, self.uses_gradients), state)
        fit = self.fit(state)
        grid = state.grid
        x = state.grid.positions
        best = lowest_rank(fit, grid)
        dof = state.moments.value_noise.dof.astype(x.dtype)

        def score(position: Array, tolerance: Array | float = 0.0) -> tuple[Array, Array]:
            variance = jnp.maximum(fit.gap_variance(position, grid.position(best)), 1e-36)
            gap = fit.gap(position, grid.position(best)) + tolerance
            return normal.from_student(gap / jnp.sqrt(variance), dof), variance

        rivals = rival_ranks(best, grid.count)[: min(grid.size - 1, 2)]
        risks = (normal.tail(score(grid.position(rival))[0]) for rival in rivals)
        apcs = jnp.maximum(1 - sum(risks, jnp.zeros_like(dof)), 0)
        # With a tolerance, two rivals no longer stand for all the others.
        step_variance = fit.gap_variance(x, joining.append(x[-1], x[:-1]))
        tolerant = probability_best(*score(x, state.tolerance), step_variance, best)
        pcs = jnp.where(state.tolerance > 0, jnp.maximum(tolerant, apcs), apcs)
        stderr = jnp.sqrt(fit.variance(x)) * normal.student_widening(dof)
        # Replications that all agree, or too few to differ, do not prove that there is no noise.
        moments = state.moments
        channels = [moments.value_noise, moments.gradient_noise][: 1 + self.uses_gradients]
        for noise in channels:
            luck = jnp.exp2(-noise.dof.astype(x.dtype))
            pcs = jnp.where(noise.scatter > 0, pcs, jnp.minimum(pcs, 1 - luck))
        known = jnp.all(joining.stack([noise.dof > 0 for noise in channels]))
        gap_stderr = jnp.sqrt(score(x)[1]) * normal.student_widening(dof)
        stderr, gap_stderr = (jnp.where(known, error, jnp.inf) for error in (stderr, gap_stderr))
        means = fit.mean(x)
        found = Estimate(best, pcs, means, stderr, gap_stderr=gap_stderr)
        if state.data is moments:
            return found
        table = state.table if self.uses_gradients else state.table.values_only()
        p_value = jnp.where(known, lack_of_fit(fit, x, table, dof), 1)
        posterior = Posterior.of_factor(means, fit.factor(x), 0 * x, jnp.maximum(dof, 1))
        return dataclasses.replace(found, fit_p_value=p_value, posterior=posterior)


class FewSupportsPolicy(QuadraticPolicy):
    """A quadratic policy that needs no table, so that a round costs the same for any k."""

    @property
    def reads_table(self) -> bool:
        return self.batch is None or self.batch < _SMALLEST_BATCH_WITHOUT_TABLE

    def weighted_supports(self, state: State) -> Supports:
        """The ranks that get the next batch, and their shares up to a factor."""
        raise NotImplementedError

    def shares(self, state: State) -> Float[Array, " k"]:
        ranks, weights = self.weighted_supports(state)
        return jnp.zeros(state.grid.size).at[ranks].add(weights / jnp.sum(weights))

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        ranks, weights = self.weighted_supports(state)
        return Plan(ranks, apportion(weights, size, state.spent))


def linear_fit(state: State, use_gradients: bool) -> LinearFit:
    """The quadratic in any number of variables, from the table."""
    grid = state.grid
    table = state.table
    if not isinstance(grid, Space):
        rows = full_rows(jnp.asarray(grid.positions)[:, None], 1 + use_gradients)
        return LinearFit.of_table(rows, table.with_partials())
    rows = space_rows(grid, 1 + use_gradients * table.gradient_mean.shape[1])
    return LinearFit.of_table(rows, table)


def _estimate_surface(fit: LinearFit, state: State) -> Estimate:
    best, squares, vectors = squared_scores(fit, state.tolerance)
    table = state.table
    gap_sd = jnp.sqrt(jnp.sum(vectors**2, axis=1) + 1e-30)
    dof = jnp.sum(degrees_of_freedom(table.count)).astype(gap_sd.dtype)
    scores = normal.from_student(jnp.sqrt(jnp.minimum(squares, 1e20)), dof).at[best].set(40)
    directions = vectors / gap_sd[:, None]
    # APCS counts an event again for each rival that shares it, so this bound is the sharper one.
    pcs = probability_best_of_many(
        scores, lambda rivals: dot(directions[rivals], directions[rivals].T)
    )
    pcs = jnp.where(jnp.any(table.value_scatter > 0), pcs, jnp.minimum(pcs, 1 - jnp.exp2(-dof)))
    widening = jnp.where(dof > 0, normal.student_widening(dof), jnp.inf)
    factor = dot(fit.rows[0], fit.root.T)
    stderr = jnp.sqrt(jnp.sum(factor**2, axis=1) + 1e-30)
    posterior = Posterior.of_factor(fit.means, factor, 0 * stderr, jnp.maximum(dof, 1))
    p_value = jnp.where(dof > 0, fit.lack_of_fit(table), 1)
    found = Estimate(best, pcs, fit.means, stderr * widening, p_value, gap_stderr=gap_sd * widening)
    return dataclasses.replace(found, posterior=posterior)


def first_designs(grid: Geometry) -> Int[Array, " supports"]:
    """Enough designs to identify a quadratic from values and gradients."""
    if isinstance(grid, Space):
        return jnp.asarray(grid.spread_order[: 2 * grid.dimension + 1])
    return ends(grid)


def ends(grid: Grid) -> Int[Array, " supports"]:
    return joining.stack([jnp.int32(0), jnp.int32(grid.count - 1)][: grid.size])


def ends_and_centre(grid: Grid) -> Int[Array, " supports"]:
    if grid.size < 3:
        return ends(grid)
    return joining.stack([jnp.int32(0), centre_rank(grid), jnp.int32(grid.count - 1)])
