"""How the designs stand toward the goal: the selection, and the comparisons that it rests on."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ocbag_jax._src.allocation.goals.goals import Best, Goal, ruling_out, unpadded
from ocbag_jax._src.base.arrays import choose, masked
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.fusion import once
from ocbag_jax._src.fits.hypotheses import Gaussian, Outliers, Rank
from ocbag_jax._src.fits.posterior import Posterior
from ocbag_jax._src.samples import normal
from ocbag_jax._src.samples.variates import Draws, FixedStream

_UNSHOWN = 0.8  # the most that a model alone can make a design's chance of meeting a bound
_NO_ERROR = 1e-12  # stands in for a standard error of 0, in a divisor
_PAIR_DRAWS = 64  # give a gap's variance to a quarter, which is enough to allocate by


class Bounded(NamedTuple):
    """An output whose mean must lie between two bounds."""

    posterior: Posterior
    lower: Float[Array, ""]
    upper: Float[Array, ""]

    @property
    def shortfall(self) -> Float[Array, " k"]:
        """How far each mean lies beyond the bounds, in the posterior's units."""
        means = self.posterior.means()
        return jnp.abs(means - jnp.clip(means, self.lower, self.upper)) / self.posterior.unit

    def chance(self, by_own_runs: Float[Array, " k"]) -> Float[Array, " k"]:
        """The chance that each design meets the bounds, given that from its own runs alone.

        A bound often lies where the output turns sharply, which is where a model errs. So a design
        is surely feasible only once its own runs say so too.
        """
        modelled = self.posterior.chance_between(self.lower, self.upper)
        return jnp.minimum(modelled, jnp.maximum(by_own_runs, _UNSHOWN))


class Feasibility(NamedTuple):
    """Which designs meet the constraints, and which of them are sure enough to be selected."""

    chance: Float[Array, " k"]
    eligible: Bool[Array, " k"]  # the designs that may be selected now
    allowed: Bool[Array, " k"]  # the state's mask
    outputs: tuple[Bounded, ...] = ()
    sure: Bool[Array, " k"] | None = None  # under constraints, the designs that are surely feasible

    @staticmethod
    def among(allowed: Bool[Array, " k"] | None) -> "Feasibility | None":
        """That of designs with no constraints. None if every one may be selected."""
        if allowed is None:
            return None
        return Feasibility(jnp.asarray(allowed, float), jnp.asarray(allowed), jnp.asarray(allowed))

    @staticmethod
    def at_level(
        level: Array, chance: Array, allowed: Array, has_runs: Array, outputs: tuple[Bounded, ...]
    ) -> "Feasibility":
        """A selection must have runs, and be feasible with probability `level` if any design is."""
        sure = has_runs & (chance >= level)
        candidates = allowed & (has_runs | ~jnp.any(allowed & has_runs))
        merit = jnp.where(chance > 0, chance, -sum(output.shortfall for output in outputs))
        likeliest = jnp.arange(len(chance)) == jnp.argmax(jnp.where(candidates, merit, -jnp.inf))
        eligible = jnp.where(jnp.any(sure), sure, likeliest)
        return Feasibility(chance, eligible, allowed, outputs, sure)

    def in_draws(self, stream: Draws, count: int) -> Bool[Array, "k count"]:
        """Which designs are feasible in each of some draws from the posterior."""
        found = jnp.broadcast_to(self.chance[:, None] > 0, (len(self.chance), count))
        for number, (posterior, lower, upper) in enumerate(self.outputs):
            means = posterior.draws(stream.fork(number + 1), count)
            found &= (lower <= means) & (means <= upper)
        return found


class Standing(NamedTuple):
    """The comparisons in one objective, under each hypothesis. In the posterior's units.

    Every design is compared with a partner. For a single best, that is the hypothesis's leader.
    """

    posterior: Posterior
    feasibility: Feasibility | None
    tolerance: Float[Array, ""]
    selected: Bool[Array, " k"]
    best: Rank  # of the selected designs
    partners: Int[Array, "hypotheses k"]  # or one column, if all have the same partner
    leads: Bool[Array, "hypotheses k"]  # the designs that should be ahead; the others should trail
    decides: Bool[Array, "hypotheses k"]  # the comparisons that this objective settles
    gaps: Float[Array, "hypotheses k"]  # by how much each comparison holds
    gap_variance: Float[Array, "hypotheses k"]
    log_odds: Float[Array, " k"] | None = None  # by which `best` was chosen, if not by the means

    @property
    def scores(self) -> Float[Array, "hypotheses k"]:
        """z: by how many standard deviations each comparison falls short of being upset."""
        return (self.gaps + self.tolerance) * jax.lax.rsqrt(self.gap_variance)

    @property
    def is_rival(self) -> Bool[Array, "hypotheses k"]:
        """The designs whose comparisons count: those that may be selected."""
        if self.feasibility is None:
            return self.decides
        return self.decides & self.feasibility.eligible[None]


def known_worse(standings: Sequence[Standing]) -> Bool[Array, " k"] | None:
    """Under constraints, the designs that are known to trail a surely feasible selection."""
    posterior = standings[0].posterior
    feasibility = standings[0].feasibility
    selected = standings[0].selected
    if posterior.exact is None or len(standings) > 1 or not feasibility or feasibility.sure is None:
        return None
    is_sure = jnp.all(~selected | (posterior.known & feasibility.sure))
    return is_sure & (posterior.exact > jnp.max(jnp.where(selected, posterior.exact, -jnp.inf)))


def log_risks(standing: Standing) -> Float[Array, " hypotheses"]:
    """The log chance that each hypothesis holds, and that a comparison is upset under it."""
    # Where its own leader is not the selection, that leader is a rival too.
    best = standing.best
    lead = standing.gaps[:, best] - standing.tolerance
    overtaken = -lead * jax.lax.rsqrt(standing.gap_variance[:, best])
    overtaken = jnp.where(standing.leads[:, best], jnp.inf, overtaken)
    rivals = jnp.where(standing.is_rival, standing.scores, jnp.inf)
    scores = once(joining.concatenate([rivals, overtaken[:, None]], axis=1))
    upsets = normal.log_tail(jnp.clip(scores, -10, 1e4))
    return standing.posterior.log_weights + jnp.minimum(jax.nn.logsumexp(upsets, axis=1), 0)


def standings_of(
    posteriors: Sequence[Posterior], goal: Goal, tolerance: Array, feasibility: Feasibility | None
) -> tuple[Standing, ...]:
    """A standing for each objective."""
    if isinstance(goal, Best):
        return (_for_best(posteriors[0], tolerance, feasibility),)
    means = jax.lax.stop_gradient(joining.stack([posterior.means() for posterior in posteriors]))
    stderr = jax.lax.stop_gradient(joining.stack([posterior.stderr() for posterior in posteriors]))
    stderr = jnp.maximum(stderr, _NO_ERROR)
    ranked = means = unpadded(means, posteriors[0].present)
    if feasibility is not None:
        rank = jnp.where(feasibility.allowed, 1 - feasibility.chance, 2)
        ranked = ruling_out(means, ~feasibility.eligible, rank)
        stderr = masked(feasibility.allowed, stderr, _NO_ERROR)  # so that the others are no threat
    selected = masked(feasibility and feasibility.allowed, goal.select(ranked), False)
    best = jnp.argmin(jnp.where(selected, ranked[0], jnp.inf)).astype(jnp.int32)
    partners, objectives = goal.comparisons(ranked, stderr, selected)
    if feasibility is not None and feasibility.outputs:
        # A doubtful design is compared as it would be if it were feasible.
        hoped = goal.comparisons(ruling_out(means, ~feasibility.allowed), stderr, selected)
        partners, objectives = choose(feasibility.eligible, (partners, objectives), tuple(hoped))
    partners = partners.astype(jnp.int32)
    compared = partners != jnp.arange(len(partners), dtype=jnp.int32)

    def standing(number: int, posterior: Posterior) -> Standing:
        shocks = posterior.shocks(FixedStream(), _PAIR_DRAWS).regular

        def under(gaussian: Gaussian, odd: Outliers, curve: Array) -> tuple[Array, ...]:
            added = odd.thresholded * odd.variance
            gaps = curve - curve[partners]
            variance = _sound(gaussian.pair_variances(partners, shocks)) + added + added[partners]
            decides = compared & (objectives == number)
            held = _settled(posterior, partners, jnp.where(selected, -gaps, gaps), variance)
            return partners, selected, decides, *held

        found = jax.vmap(under)(posterior.gaussians, posterior.odd, posterior.curves)
        return Standing(posterior, feasibility, tolerance / posterior.unit, selected, best, *found)

    return tuple(standing(*pair) for pair in enumerate(posteriors))


def _for_best(posterior: Posterior, tolerance: Array, feasibility: Feasibility | None) -> Standing:
    """The standing in which every design is compared with each hypothesis's own leader."""
    ranks = jnp.arange(len(posterior.dof), dtype=jnp.int32)

    def lowest(means: Array) -> Rank:
        if feasibility is not None:
            means = jnp.where(feasibility.eligible, means, jnp.inf)
        return jnp.argmin(means).astype(jnp.int32)

    def under(gaussian: Gaussian, odd: Outliers, curve: Array) -> tuple[Array, ...]:
        leader = lowest(curve)
        added = odd.thresholded * odd.variance
        variance = _sound(gaussian.gap_variance(leader)) + added + added[leader]
        held = _settled(posterior, leader, curve - curve[leader], variance)
        return leader[None], ranks == leader, ranks != leader, *held

    found = jax.vmap(under)(posterior.gaussians, posterior.odd, posterior.curves)
    best = lowest(posterior.means())
    within = tolerance / posterior.unit
    standing = Standing(posterior, feasibility, within, ranks == best, best, *found)
    if len(posterior.log_weights) == 1:
        return standing
    best = _after_near_ties(standing)
    return standing._replace(selected=ranks == best, best=best)


def _settled(posterior: Posterior, partners: Array, gaps: Array, variance: Array) -> tuple:
    """The gaps and their variances, with no doubt left between two known means, even if tied."""
    if posterior.exact is None:
        return gaps, variance
    both = posterior.known & posterior.known[partners]
    gaps = jnp.where(both & (gaps == 0), 100 * _NO_ERROR, gaps)
    return gaps, jnp.where(both, _NO_ERROR**2, variance)


def _sound(variance: Array) -> Array:
    """Without the NaNs of a hypothesis that rounding has spoilt, which has no weight."""
    return jnp.where(jnp.isfinite(variance), variance, 1)


def _after_near_ties(standing: Standing) -> Rank:
    """The design likeliest to be the best, if its mean is within half an error of the lowest.

    A faint chance of roughness can move the means by more than parts two neighbours.
    """
    average = standing.posterior.average
    lowest = standing.best
    leaders = standing.partners[:, 0]
    upsets = normal.tail(jnp.clip(standing.gaps * jax.lax.rsqrt(standing.gap_variance), 0, 10))
    odds = jnp.where(standing.is_rival, upsets / (1 - upsets), standing.leads.astype(upsets.dtype))
    chances = average(odds / jnp.sum(odds, axis=1, keepdims=True))
    likeliest = leaders[jnp.argmax(chances[leaders])]
    gaps = standing.gaps[:, likeliest] - standing.gaps[:, lowest]
    variances = jnp.where(standing.leads, 0, standing.gap_variance)
    squares = average(gaps**2 + variances[:, likeliest] + variances[:, lowest])
    tied = average(gaps) ** 2 < squares / 4
    return jnp.where(tied & (chances[likeliest] > chances[lowest]), likeliest, lowest)
