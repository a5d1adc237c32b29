"""The greedy rule, and the parts of a batch that go to feasibility, outliers and exploring."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.goals.standing import Standing, log_risks
from ocbag_jax._src.allocation.rules.rounding import Counts, Shares, Size, fill_in_order
from ocbag_jax._src.base.arrays import masked, ratio, take
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.fusion import greatest, least
from ocbag_jax._src.fits.hypotheses import Gaussian, LookAhead, contrasts
from ocbag_jax._src.fits.posterior import Posterior
from ocbag_jax._src.fits.prior import log_prior
from ocbag_jax._src.samples import normal
from ocbag_jax._src.samples.variates import evenly_varying

Rule = Callable[[Standing, Counts, Size], Shares]
# Runs go first to the doubtful designs that are nearest to being shown feasible.
FEASIBLE_POWER = 4.0
EXPLORING = 2.0  # times the root of the replications: spread evenly, to find what the model missed
COMPONENTS = 4  # of the mixture, that are sampled for a batch
RIVALS = 4  # under each of those
PARTS = 2  # of the batch, that each places
# A rival weighs exp(−FOCUS z²). That is sharper than its chance of winning, since the runs that
# remain can overturn only the closer calls.
FOCUS = 0.75
# The model may be off at a design by this many times the variance of the close gaps.
DISTRUST = 6.0
_NEAR_BEST = 0.02  # designs whose gains are about this close share a part, so the rule is smooth


def share_out(rule: Rule, standings: Sequence[Standing], counts: Counts, size: Size) -> Shares:
    """The shares of a batch, of which each objective and feasibility get a part by their risk."""
    feasibility = standings[0].feasibility
    constrained = feasibility is not None and feasibility.outputs
    if len(standings) == 1 and not constrained:
        return rule(standings[0], counts, size)
    risks = joining.stack([jax.nn.logsumexp(log_risks(standing)) for standing in standings])
    if len(standings) == 1:
        shares = rule(standings[0], counts, size)
    else:
        parts = zip(jax.nn.softmax(risks), standings, strict=True)
        by_objective = [part * rule(one, counts, part * size + 1e-3) for part, one in parts]
        shares = jnp.sum(joining.stack(by_objective), axis=0)
    if not constrained:
        return shares
    doubt, claims = _feasibility_doubts(standings)
    part = ratio(doubt, doubt + jnp.sum(jnp.exp(risks)))
    return part * claims / jnp.sum(claims) + (1 - part) * shares


def runs_for_outliers(standing: Standing, counts: Counts, size: Size) -> Counts:
    """The runs at designs that may be outliers, which only their own runs show. At most half."""
    upsets = _outlier_upsets(standing)
    doubt = jnp.sum(upsets) + jnp.sum(jnp.exp(log_risks(standing)))
    wanted = (jnp.sum(counts) + size) * upsets / (doubt + 1e-18)
    lacking = jnp.maximum(wanted - counts - 0.5, 0)
    return lacking / jnp.maximum(2 * jnp.sum(lacking) / size, 1)


def _outlier_upsets(standing: Standing) -> Float[Array, " k"]:
    """The chance that each design is an outlier, and that this upsets its comparison."""
    posterior = standing.posterior
    odd = standing.posterior.odd
    is_rival = standing.is_rival
    # A leader has no comparison of its own, and stands or falls with its closest rival's.
    closest = least(jnp.where(is_rival, standing.gaps, 1e15), axis=1)[:, None]
    shift = (1 - odd.thresholded) * odd.shift
    lead = jnp.where(is_rival, standing.gaps, closest) + jnp.where(standing.leads, -shift, shift)
    scores = (lead + standing.tolerance) * jax.lax.rsqrt(odd.variance + standing.gap_variance)
    scores = normal.from_student(jnp.clip(scores, -1e6, 1e6), posterior.dof[None])
    upsets = odd.chance * normal.tail(scores)
    return posterior.average(jnp.where(is_rival | standing.leads, upsets, 0))


def _feasibility_doubts(
    standings: Sequence[Standing],
) -> tuple[Float[Array, ""], Float[Array, " k"]]:
    """The chance of being wrong over feasibility, and each design's claim on the runs for that."""
    feasibility = standings[0].feasibility
    selected = standings[0].selected
    assert feasibility is not None
    better = sum(
        one.posterior.average(jnp.where(one.decides, normal.tail(one.scores), 0))
        for one in standings
    )
    chance = feasibility.chance
    doubts = jnp.where(selected, 1 - chance, 0)
    # Should the selection be infeasible, a dearer design will do.
    risks = chance * (better + (1 - better) * greatest(doubts) ** 4)
    risks = jnp.where(feasibility.eligible, 0, risks)
    claims = jnp.where(selected, 0, risks * chance ** (FEASIBLE_POWER - 1))
    others = 1 - jnp.prod(1 - risks)
    claims = others * ratio(claims, jnp.sum(claims))
    claims = jnp.where(selected, doubts + 1e-12, claims)
    return jnp.sum(claims), claims


def greedy(standing: Standing, counts: Counts, size: Size, *, parts: int = PARTS) -> Shares:
    """The shares of `size` more runs that most shrink the variances of the closest comparisons.

    A run may serve best far from the designs that are compared, if the model ties them together.
    But once the data depart from a quadratic, the model is trusted only as far as it has been
    checked: each design may be off by as much as is still in doubt, until its own runs refute that.
    More `parts` spread a batch more finely.
    """
    posterior = standing.posterior
    spent = jnp.rint(jnp.sum(counts)).astype(jnp.int32)
    direct = runs_for_outliers(standing, counts, size)
    squares = jnp.where(standing.is_rival, jnp.clip(standing.scores, 0, 1e6) ** 2, 1e15)
    sampled = _quantiles(_worth(standing, squares), COMPONENTS, evenly_varying(spent))
    distrust = DISTRUST * _lack_of_fit(posterior)
    runs = (size - jnp.sum(direct)) / (COMPONENTS * parts)

    def look_ahead(gaussian: Gaussian, component: Array, turn: Array) -> tuple:
        """What runs would do for some close rivals, under one component of the mixture."""
        own = standing.partners, standing.gap_variance, squares
        partners, gap_variance, closeness = take(own, component)
        rivals = _quantiles(jnp.exp(FOCUS * (jnp.min(closeness) - closeness)), RIVALS, turn)
        paired = gaussian.shares_noise(partners)[rivals]
        partners = partners if len(partners) == 1 else partners[rivals]
        ahead = gaussian.look_ahead(partners, rivals, spent + component)
        doubt = distrust * jnp.mean(gap_variance[rivals])
        unrefuted = doubt / (1 + doubt * counts / posterior.noise_var)
        ahead = _with_offsets(ahead, contrasts(partners, rivals, len(counts)), unrefuted)
        gains = jnp.sum(ahead.covariance**2 / gap_variance[rivals][:, None, None], axis=0)
        if len(gains) > 1:
            gains = jnp.where(joining.append(True, posterior.has_partial)[:, None], gains, 0)  # type: ignore[arg-type]
        return ahead._replace(covariance=gains), rivals, partners + 0 * rivals, paired

    turns = evenly_varying(COMPONENTS * spent + jnp.arange(COMPONENTS, dtype=spent.dtype))
    prospects = jax.vmap(look_ahead)(take(posterior.gaussians, sampled), sampled, turns)

    def place_part(planned: Array, number: Array) -> tuple[Array, None]:
        ahead, rivals, partners, paired = take(prospects, number % COMPONENTS)
        candidates, gains, variance, noise = ahead
        # Δζ / ζ, summed over the rivals, for a part on top of what is planned at each candidate.
        before = variance * (planned if candidates is None else planned[candidates])[None] + noise
        removed = jnp.nan_to_num(jnp.sum(noise / before * gains / (before + variance * runs), 0))
        allowed = None if standing.feasibility is None else standing.feasibility.allowed
        if allowed is not None and candidates is not None:
            allowed = allowed.at[candidates].get(mode="fill", fill_value=False)
        merit = removed / (greatest(masked(allowed, removed, 0)) + 1e-18) / _NEAR_BEST
        chosen = runs * jax.nn.softmax(masked(allowed, merit, -1e9))
        greedily = planned + chosen if candidates is None else planned.at[candidates].add(chosen)
        if not posterior.gaussians.may_share_noise:
            return greedily, None

        # Noise that two designs share cancels only run for run, so their counts are levelled.
        partner, rival, is_paired = take((partners, rivals, paired), (number + spent) % RIVALS)
        have = counts + planned
        to_rival = jnp.clip((runs + have[partner] - have[rival]) / 2, 0, runs)
        levelled = planned.at[rival].add(to_rival).at[partner].add(runs - to_rival)
        return jnp.where(is_paired, levelled, greedily), None

    numbers = jnp.arange(COMPONENTS * parts, dtype=jnp.int32)
    return jax.lax.scan(place_part, direct, numbers)[0] / size


def _lack_of_fit(posterior: Posterior) -> Float[Array, ""] | float:
    """The part of its prior probability that the quadratic has lost. 1 for a model without one."""
    is_quadratic = np.array([claim.kinds == ("quadratic",) for claim in posterior.claims], bool)
    if not is_quadratic.any():
        return 1.0
    prior = np.exp(log_prior(posterior.claims))
    before = float(prior[is_quadratic].sum() / prior.sum())
    return jnp.maximum(1 - jnp.sum(posterior.weights, where=is_quadratic) / before, 0)


def _with_offsets(ahead: LookAhead, sides: Array, variance: Float[Array, " k"]) -> LookAhead:
    """With an error of the model at each design, which only that design's own values show."""
    if ahead.candidates is not None:
        sides = sides[:, ahead.candidates]
        variance = variance[ahead.candidates]
    in_values = np.eye(len(ahead.variance), 1, dtype=variance.dtype) * variance[None]
    covariance = ahead.covariance + sides[:, None] * in_values[None]
    return ahead._replace(covariance=covariance, variance=ahead.variance + in_values)


def _worth(standing: Standing, squares: Array) -> Float[Array, " hypotheses"]:
    """How fast runs would raise the PCS under each hypothesis: φ(z) z, for its closest rival.

    A hypothesis whose leader is not the selection counts as having a close one.
    """
    closest = least(squares, axis=1)
    closest = jnp.where(standing.leads[:, standing.best], closest, jnp.minimum(closest, 1))
    return jax.nn.softmax(standing.posterior.log_weights + (jnp.log(closest + 0.25) - closest) / 2)


def _quantiles(weights: Float[Array, " n"], count: int, offset: Array) -> Int[Array, " count"]:
    """A systematic sample. The heaviest rivals would be neighbours, and miss a second valley."""
    reached = jnp.cumsum(weights)
    levels = reached[-1] * (np.arange(count).astype(weights.dtype) + 0.01 + 0.98 * offset) / count
    return jnp.sum(reached[None, :-1] < levels[:, None], axis=1, dtype=jnp.int32)


def exploring_runs(
    counts: Int[Array, " n"],
    designs: Int[Array, ""] | int,
    spent: Int[Array, ""],
    size: Int[Array, ""],
    survey: Int[Array, ""] | int,
    visit: int,
) -> Int[Array, " n"]:
    """What the designs lack of an even spread, at most `size` in all. Runs may be fractional.

    Args:
        counts: The runs so far, in an order whose every beginning is spread over the range.
        designs: How many of those are not padding.
        spent: All the runs so far.
        size: The size of the batch.
        survey: How many designs are visited before a model is trusted to allocate.
        visit: The runs in one visit to a design.
    """
    turn = jnp.arange(len(counts), dtype=jnp.int32)
    beyond = jnp.maximum((spent + size).astype(jnp.int32) - survey * visit, 0)
    # Until half of the survey is made there is no fit to go by, so the whole batch explores.
    surveying = 2 * spent.astype(jnp.int32) < survey * visit
    later = (EXPLORING * jnp.sqrt(beyond.astype(float))).astype(jnp.int32)
    visits = survey + jnp.where(surveying, beyond + visit - 1, later) // visit
    wanted = jnp.where(turn < designs, visit * ((visits - turn + designs - 1) // designs), 0)
    lacking = jnp.maximum(wanted.astype(counts.dtype) - counts, 0)
    # With data from elsewhere much may be lacking; past the survey, catch up by halves.
    unsurveyed = jnp.where(turn < survey, jnp.maximum(visit - counts, 0), 0)
    allowed = jnp.maximum(jnp.sum(unsurveyed, dtype=size.dtype), (size + 1) // 2)
    return fill_in_order(lacking, jnp.where(surveying, size, jnp.minimum(allowed, size)))
