"""What a policy believes, and how that is read off the posteriors of a state's outputs."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ocbag_jax._src.allocation.goals.goals import Best, goal_of
from ocbag_jax._src.allocation.goals.standing import Bounded, Feasibility, Standing, standings_of
from ocbag_jax._src.allocation.goals.verdict import Verdict, allow_for_repeated_looks, verdict_on
from ocbag_jax._src.base.arrays import masked, pytree, rounded_outward, take
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.fits import models
from ocbag_jax._src.fits.models import Model
from ocbag_jax._src.fits.noise import TwoOutcomes
from ocbag_jax._src.fits.posterior import Posterior
from ocbag_jax._src.policies.state import State, confidence_or
from ocbag_jax._src.samples import normal
from ocbag_jax._src.samples.summary import Summary

SURELY_FEASIBLE = 0.9  # unless a confidence is given


def feasibility_of(state: State, model: Model) -> Feasibility | None:
    """Which designs may be selected, under this model of the outputs. None if all may."""
    if state.bounds is None:
        return Feasibility.among(state.allowed)
    bounds = jnp.asarray(state.bounds)
    has_runs = state.table.seen
    # Models expect the far side to be the high one, so a lone lower bound is turned over.
    signs = jnp.where(jnp.isinf(bounds[:, 1]), -1, 1).astype(bounds.dtype)

    def bounded(row: tuple[Summary, jax.Array, jax.Array]) -> tuple[Bounded, jax.Array]:
        table, sign, ends = row
        table = table.rescaled(0, sign, 1)
        lower, upper = rounded_outward(jnp.min(sign * ends), jnp.max(sign * ends))
        output = Bounded(model(state.grid, table).knowing(table), lower, upper)
        own = models.sample_means(state.grid, table).knowing(table).chance_between(lower, upper)
        if table.tails is not None:
            two = TwoOutcomes.of(table)
            # No runs could show that a rate is exactly 0 or 1, so such a bound is left to the rest.
            inner = two.chance_between(output.lower, output.upper)
            own = jnp.where(two.fits & jnp.any(inner > 0), inner, own)
        return output, output.chance(jnp.where(has_runs, own, 0))

    tables = take(_outputs(state), slice(len(bounds)))
    found, chances = jax.lax.map(bounded, (tables, signs, bounds))
    allowed = jnp.ones_like(has_runs) if state.allowed is None else jnp.asarray(state.allowed)
    chance = jnp.where(allowed, jnp.prod(chances, axis=0), 0)
    level = jnp.asarray(confidence_or(state, SURELY_FEASIBLE))
    outputs = tuple(take(found, row) for row in range(len(bounds)))
    return Feasibility.at_level(level, chance, allowed, has_runs, outputs)


def further_objectives(state: State, model: Model) -> tuple[Posterior, ...]:
    """The objectives after the first, turned so that lower is better."""
    if state.objectives is None:
        return ()
    index, scales = map(jnp.asarray, state.objectives)

    def posterior(row: tuple[Summary, jax.Array]) -> Posterior:
        table, scale = row
        table = table.rescaled(0, jnp.sign(scale), 1)
        return model(state.grid, table).knowing(table).scaled(jnp.abs(scale))

    found = jax.lax.map(posterior, (take(_outputs(state), index), scales))
    return tuple(take(found, row) for row in range(len(scales)))


def with_known(state: State) -> State:
    """A rollout's state, with the known means marked where a tie or a bound can turn on them."""
    if state.goal is None and state.bounds is None:
        return state
    table = state.table
    several = state.objectives is not None
    bounds = jnp.zeros((0, 2)) if state.bounds is None else state.bounds
    flags = [*jnp.any((bounds == 0) | (bounds == 1), axis=1), *[several] * len(table.outputs)]
    pairs = zip(table.outputs, flags, strict=False)
    outputs = tuple(output.with_known(output.value_mean, flag) for output, flag in pairs)
    table = table.with_known(state.origin + state.sign * table.value_mean, several)
    return dataclasses.replace(state, data=dataclasses.replace(table, outputs=outputs))


def _outputs(state: State) -> Summary:
    """The other outputs' values, stacked so that one copy of a model serves them all."""
    tables = [output.with_partials().values_only() for output in state.table.outputs]
    return jax.tree.map(lambda *leaves: joining.stack(leaves), *tables)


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
    selected: Bool[Array, " k"] | None = None  # if the goal is a set, whose best `best` then is
    further: tuple[Posterior, ...] = ()  # of the objectives after the first
    feasibility: Feasibility | None = None
    # For a selection that is not by the means: its highest entry. A relaxed rollout smooths these.
    log_odds: Float[Array, " k"] | None = None

    @property
    def members(self) -> Bool[Array, " k"]:
        """`selected`, or the one design that is. It takes NumPy's arrays too."""
        if self.selected is not None:
            return self.selected
        return self.best == np.arange(len(self.means), dtype=np.int32)

    @property
    def gap_errors(self) -> Float[Array, " k"]:
        """`gap_stderr`, or what it is for independent means."""
        if self.gap_stderr is None:
            return jnp.hypot(self.stderr, self.stderr[self.best])
        return self.gap_stderr

    @property
    def pcs_for_stop(self) -> Float[Array, ""]:
        return self.pcs if self.stopping_pcs is None else self.stopping_pcs

    def completed(self) -> "Estimate":
        """The numbers alone, as arrays of set types, so that estimates can be chosen between."""
        stopping = self.pcs_for_stop
        gap = self.gap_errors
        feasible = jnp.ones_like(self.means) if self.feasible is None else self.feasible
        numbers = self.pcs, self.means, self.stderr, self.fit_p_value, stopping, gap, feasible
        dtype = jnp.result_type(float)
        arrays = (jnp.asarray(number, dtype) for number in numbers)
        return Estimate(jnp.asarray(self.best, jnp.int32), *arrays, selected=self.selected)

    def reaches(self, confidence: Float[Array, ""] | float) -> Bool[Array, ""]:
        return self.pcs_for_stop >= confidence


def read_off(standings: Sequence[Standing], state: State) -> Estimate:
    """The estimate for the selection of these standings."""
    first, *others = standings
    posterior = first.posterior
    best = first.best
    feasibility = first.feasibility
    gap_variances = posterior.gap_variances(best)
    verdict = verdict_on(standings, goal_of(state), gap_variances)
    return Estimate(
        best,
        verdict.pcs,
        posterior.means(),
        posterior.stderr(),
        stopping_pcs=allow_for_repeated_looks(verdict.pcs),
        gap_stderr=posterior.gap_stderr(best, gap_variances),
        feasible=None if feasibility is None else feasibility.chance,
        posterior=posterior,
        verdict=verdict,
        selected=None if state.goal is None else first.selected,
        further=tuple(other.posterior for other in others),
        feasibility=feasibility,
        log_odds=first.log_odds,
    )


def posterior_of(found: Estimate, state: State) -> Posterior:
    """The estimate's own posterior, or one in which its means are independent and normal."""
    if found.posterior is not None:
        return dataclasses.replace(found.posterior, present=state.grid.present)
    means = jnp.asarray(found.means, float)
    stderr = jnp.asarray(found.stderr, float)
    known = jnp.isfinite(means) & jnp.isfinite(stderr)
    means = jnp.where(known, means, means[found.best])
    reach = jnp.ptp(means) + jnp.max(jnp.where(known, stderr, 0))
    variance = jnp.where(known, stderr, 10 * reach) ** 2
    return Posterior.of_factor(means, jnp.zeros((len(means), 0), means.dtype), variance, 1e6)


def by_sample_means(state: State) -> Estimate:
    """The estimate that leaves each design to its own runs."""
    if isinstance(goal := goal_of(state), Best):
        return lowest_sample_mean(state)
    first = models.sample_means(state.grid, state.table).knowing(state.table)
    posteriors = first, *further_objectives(state, models.sample_means)
    feasibility = Feasibility.among(state.grid.present if state.allowed is None else state.allowed)
    return read_off(standings_of(posteriors, goal, state.tolerance, feasibility), state)


@jax.jit
def lowest_sample_mean(state: State, among: Bool[Array, " k"] | None = None) -> Estimate:
    """The lowest sample mean, with Slepian's lower bound on its PCS, which needs no draws.

    The selection needs no posterior either, so a study that reads nothing else compiles none.
    """
    table = state.table
    posterior = models.sample_means(state.grid, table).knowing(table)
    means = table.value_mean
    if table.numbered is not None:  # the designs' shared noise corrects their means
        means = jnp.where(table.seen, posterior.means(), means)
    ranked = jnp.where(table.seen if among is None else among, means, jnp.inf)
    # Of designs that tie, as counts often do, the one with most runs is the surest.
    best = jnp.argmax(jnp.where(ranked == ranked[jnp.argmin(ranked)], table.count, -1))
    best = best.astype(jnp.int32)

    dof = posterior.gap_dof(best)
    gap_stderr = posterior.gap_stderr(best, posterior.gap_variances(best))
    t = (means - means[best] + state.tolerance) / gap_stderr * normal.student_widening(dof)
    risks = jnp.where(table.seen, normal.tail(normal.from_student(t, dof)), 0.5).at[best].set(0)
    risks = posterior.where_known(0, risks)
    pcs = jnp.prod(1 - masked(state.grid.present, risks, 0))
    stderr = jnp.where(table.seen, posterior.stderr(), jnp.inf)
    gap_stderr = jnp.where(table.seen, gap_stderr, jnp.inf)
    return Estimate(best, pcs, means, stderr, gap_stderr=gap_stderr, posterior=posterior)
