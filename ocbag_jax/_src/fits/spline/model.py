"""A quintic smoothing spline through values and gradients, with room for what simulators do.

    mean     = quadratic + √λ · twice-integrated Wiener process + random walk + an own offset
    gradient = slope of the first two + a bias that drifts

Each hypothesis is a family of sizes for those parts. The filter gives the evidence of every member,
and one curve at the members' average sizes then stands for the family.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ocbag_jax._src.base.arrays import namespace, ratio
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.fusion import greatest, in_lanes, least
from ocbag_jax._src.fits.hypotheses import Fitted, Hypotheses
from ocbag_jax._src.fits.prior import Component, log_prior
from ocbag_jax._src.fits.readings import REGIME_RATIO, Readings
from ocbag_jax._src.fits.spline import kalman
from ocbag_jax._src.fits.spline.kalman import smooth
from ocbag_jax._src.samples.summary import Summary

WALL_POWER = 3.0
SIGNIFICANT = 2.5  # standard errors, for a gradient's sign to be believed
T = TypeVar("T")

FAINTEST = 3000.0  # λ times the information in all the data, below which the curve looks quadratic
_NONE = -0.6  # the level at which λ is 0
_FOUND = 9.0  # stands in for the level that the data give


class _Side(NamedTuple):
    """What the nearest designs with data show, on one side of the step into each design."""

    has_value: Float[Array, " k"]  # 1 or 0. Where a side has no such design, its fields are 0
    value: Float[Array, " k"]
    value_at: Float[Array, " k"]
    penalised: Float[Array, " k"]  # 1 or 0
    noise_sd: Float[Array, " k"]
    may_be_lowest: Float[Array, " k"]  # 1 or 0
    has_slope: Float[Array, " k"]
    slope: Float[Array, " k"]
    slope_is_clear: Float[Array, " k"]  # 1 or 0
    slope_at: Float[Array, " k"]
    clear_slope: Float[Array, " k"]  # of the nearest design whose gradient has a clear sign
    clear_slope_at: Float[Array, " k"]


def local_roughness(spacing: Array, readings: Readings) -> tuple[Array, Array, Array, Array]:
    """On the step into each design: the boost of log λ, and the variances of kinks and a jump."""
    table = readings.table
    noise = readings.noise
    # Sums over the one column of gradients, or over none.
    paired = jnp.sum(table.gradient_count, axis=1)
    slope = jnp.sum(table.gradient_mean, axis=1)
    seen = table.count > 0
    sloped = paired > 0
    gradient_var = jnp.sum(noise.variance[1:], axis=0)
    evidence = paired.astype(spacing.dtype) * slope**2
    clear = evidence > SIGNIFICANT**2 * gradient_var
    at = jnp.cumsum(spacing)
    runs = jnp.maximum(table.count, 1).astype(at.dtype)
    margin = SIGNIFICANT * jnp.sqrt(noise.variance[0] / runs)
    low = table.value_mean - margin <= jnp.min(jnp.where(seen, table.value_mean + margin, jnp.inf))
    of_values = seen, table.value_mean, at, readings.penalised, jnp.sqrt(noise.seen_var), low
    of_slopes = sloped, slope, clear, at
    columns = (column.astype(at.dtype) for column in (*of_values, *of_slopes, slope, at))
    left, right = _nearest(_Side(*columns), [seen] * 6 + [sloped] * 4 + [clear] * 2)
    blind_kink = _blind_kink(spacing, left, right, table)
    kink = jnp.where(jnp.any(sloped), _kink(spacing, left, right), blind_kink)
    return _boost(spacing, left, right, readings), kink, blind_kink, _jump(spacing, left, right)


def _blind_kink(spacing: Array, left: _Side, right: _Side, table: Summary) -> Float[Array, " k"]:
    """Without gradients: the turn of a V as high as the data, anywhere that the minimum may be."""
    length = jnp.where(left.may_be_lowest + right.may_be_lowest > 0, spacing, 0)
    length *= left.has_value * right.has_value
    return (2 * greatest(table.value_mean)) ** 2 * ratio(length, jnp.sum(length))


def _jump(spacing: Array, left: _Side, right: _Side) -> Float[Array, " k"]:
    """The variance of a jump in y, shared among the steps on which another regime may begin.

    A penalty is another regime, and so is a sudden change in the noise. Between two penalties a
    smaller jump is allowed, so that they do not flatten the curve.
    """
    penalties = left.penalised + right.penalised
    to_penalty = jnp.maximum(left.value, right.value) * jnp.where(penalties == 2, 1 / 8, 1)
    quiet = jnp.minimum(left.noise_sd, right.noise_sd)
    loud = jnp.maximum(left.noise_sd, right.noise_sd)
    size = jnp.where(penalties > 0, to_penalty, loud - REGIME_RATIO * quiet)
    share = spacing / jnp.maximum(right.value_at - left.value_at, spacing + 1e-12)
    return jnp.maximum(size, 0) ** 2 * share * left.has_value * right.has_value


def _boost(spacing: Array, left: _Side, right: _Side, readings: Readings) -> Float[Array, " k"]:
    """What is added to log λ on each step: most high above the minimum, and among dense designs.

    One λ for a curve with a steep wall would be set by the wall, and waste the smooth valley.
    """
    height = jnp.maximum(left.value, right.value)
    log_height = jnp.log(height + jnp.sqrt(least(readings.noise.variance[0])) + 1e-7)
    present = readings.points.present
    wall = WALL_POWER * jnp.maximum(log_height - jnp.mean(log_height, where=present), 0)

    last = readings.points.designs - 1
    nearby = np.add.outer(np.arange(len(spacing)), np.arange(-2, 3)).clip(1).astype(np.int32)
    nearby = namespace(last).minimum(nearby, last)
    log_spacing = jnp.log(jnp.mean(spacing[nearby], axis=1) + 1e-12)
    # λh⁵ is what a step may stray, so the fifth power gives every step the same.
    return jnp.clip(wall - 5 * (log_spacing - jnp.mean(log_spacing, where=present)), -25, 25)


def _kink(spacing: Array, left: _Side, right: _Side) -> Float[Array, " k"]:
    """The variance of a jump in y', where the gradients turn from falling to rising.

    A smooth curve infers the gap across a kink from the slopes on its two sides, with confidence,
    though that gap depends on where the kink lies and only the values can show it.
    """

    def shared_out(jump: Array, span: Array) -> Array:
        return jnp.maximum(jump, 0) ** 2 * spacing / jnp.maximum(span, spacing + 1e-12)

    turns = (left.clear_slope < 0) & (right.clear_slope > 0)
    turn = right.clear_slope - left.clear_slope
    wide = shared_out(turn, right.clear_slope_at - left.clear_slope_at)
    # Between neighbours, one clear slope is enough if the other does not contradict it.
    may_turn = (left.slope * left.slope_is_clear <= 0) & (right.slope * right.slope_is_clear >= 0)
    may_turn &= (left.slope_is_clear + right.slope_is_clear) * left.has_slope * right.has_slope > 0
    narrow = shared_out(right.slope - left.slope, right.slope_at - left.slope_at)
    return jnp.maximum(jnp.where(turns, wide, 0), jnp.where(may_turn, narrow, 0))


def _nearest(columns: _Side, marks: list[Bool[Array, " k"]]) -> tuple[_Side, _Side]:
    """Each column at its nearest marked design before, and from, each design; 0 if none.

    One scan does all of them, which compiles far sooner than a search and a gather for each.
    """

    def fill(latest: Array, row: Array) -> tuple[Array, Array]:
        latest = jnp.where(jnp.isnan(row), latest, row)
        return latest, latest

    known = jnp.where(joining.stack(marks, axis=1), joining.stack(columns, axis=1), jnp.nan)
    before = jnp.pad(known[:-1], ((1, 0), (0, 0)), constant_values=jnp.nan)
    rows = joining.concatenate([before, known[::-1]], axis=1)
    filled = jax.lax.scan(fill, rows[0], rows)[1].T
    filled = jnp.where(jnp.isnan(filled), 0, filled)
    return _Side(*filled[: len(marks)]), _Side(*filled[len(marks) :, ::-1])


class Family(NamedTuple):
    """A family of curves. Its members are all the combinations of these sizes."""

    kinds: tuple[str, ...]  # of the prior's, whose weights it takes
    levels: tuple[float, ...]  # of log λ, from the faintest (0) to the most that fits (1)
    steep: bool = False
    kinked: bool = False
    walks: tuple[float, ...] = (0.0,)  # standard deviations, over a design's typical height
    offsets: tuple[float, ...] = (0.0,)  # the same
    biases: tuple[tuple[float, float], ...] = ((0, 0),)  # b and its drift, over the typical slope


def _spaced(first: float, last: float, count: int) -> tuple[float, ...]:
    return tuple(np.linspace(first, last, count).tolist())


_UNKINKED = "quadratic", "gentle", "wavy", "steep"
_WALKS = (0.5, 1.6)
_OFFSETS = (0.2, 0.7)
_BIASES = ((0.55, 0.4), (2.0, 1.4))
_STEADY_BIAS = 1.0, 0.05
SMOOTH = (
    Family(("quadratic",), (_NONE,)),
    Family(("gentle",), _spaced(0, 0.3, 5)),
    Family(("wavy",), _spaced(0.4, 1, 7)),
    Family(("steep",), _spaced(0.05, 0.95, 8), steep=True),
    Family(("kinked",), (-0.5, 0.15, 0.4, 0.65), kinked=True),
)
# These add a part to the curve that the smooth families found, or to a gentle one, since a part
# that is missing makes the curve seem rougher than it is.
UNEVEN = (
    Family(("rough",), (_FOUND, 0.1), walks=_WALKS),
    Family(("offsets",), (_FOUND, 0.1), offsets=_OFFSETS),
)
BIASED = (
    Family(_UNKINKED, (_FOUND, 0, 0.3), biases=(*_BIASES, _STEADY_BIAS)),
    Family(("kinked",), (0.0,), kinked=True, biases=(_BIASES[0], _STEADY_BIAS)),
    Family(("rough",), (_FOUND, 0.2), walks=(1.0,), biases=_BIASES),
    Family(("offsets",), (_FOUND, 0.2), offsets=(0.5,), biases=_BIASES),
)


def fit(readings: Readings) -> Hypotheses:
    evidence, noise = _evidence(readings)
    has_gradients = len(noise) > 1
    dtype = noise.dtype
    name = "spline with gradients" if has_gradients else "spline"
    further = UNEVEN + (BIASED if has_gradients else ())
    families = SMOOTH + further
    components = tuple(Component(name, family.kinds, family in BIASED) for family in families)

    straight = ~readings.has_gradients & (readings.points.designs < 3)
    model_of = _sizing(readings, evidence)

    def for_each(members: Any, with_bias: bool, answer: Callable[[kalman.Model], T]) -> T:
        def one(member: Array) -> T:
            model = model_of(member)
            return answer(model if with_bias else model._replace(bias=None))  # in half the time

        return in_lanes(one, members)

    def score(model: kalman.Model) -> Array:
        return kalman.run_filter(evidence, model, straight).log_evidence

    def smoothed(model: kalman.Model) -> Fitted:
        return smooth(kalman.run_filter(evidence, model, straight), evidence, model.offsets, noise)

    members, belongs = _members(SMOOTH, dtype)
    smooth_evidence, curves = _by_family(for_each(members, False, score), members, belongs)
    shares = jax.nn.log_softmax(log_prior(components[: len(SMOOTH)]).astype(dtype))
    weights = jax.nn.softmax(shares + smooth_evidence)
    found = jnp.sum(weights[:, None] * curves, axis=0)

    members, belongs = _members(further, dtype)
    follows = members[:, 0] == _FOUND
    sizes = jnp.where(follows[:, None] & (np.arange(len(found)) < 3)[None], found[None], members)
    scores = for_each(joining.vstack([found, sizes]), has_gradients, score)
    # The curve that was found pays for having been fitted.
    fitting = jax.nn.logsumexp(shares + smooth_evidence) - scores[0]
    scores = scores[1:] + jnp.where(follows, jnp.minimum(fitting, 0), 0)
    other_evidence, others = _by_family(scores, sizes, belongs)

    fitted = for_each(joining.vstack([curves, others]), has_gradients, smoothed)
    log_evidence = joining.concatenate([smooth_evidence, other_evidence])
    return Hypotheses.of(components, fitted, log_evidence, readings)


def _members(families: tuple[Family, ...], dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """A row of sizes for each, the first three being the curve's, and which each family has."""
    rows = [
        (number, level, family.steep, family.kinked, *np.log(np.add([walk, offsets, *bias], 1e-15)))
        for number, family in enumerate(families)
        for level, walk, offsets, bias in itertools.product(
            family.levels, family.walks, family.offsets, family.biases
        )
    ]
    table = np.array(rows, dtype)
    return table[:, 1:], table[None, :, 0] == np.arange(len(families))[:, None]


def _by_family(log_evidence: Array, members: ArrayLike, belongs: np.ndarray) -> tuple[Array, Array]:
    """Each family's log evidence, and the posterior mean of its members' sizes."""
    scores = jnp.where(belongs, log_evidence[None], -jnp.inf)
    sizes = jnp.sum(jax.nn.softmax(scores, axis=1)[:, :, None] * jnp.asarray(members)[None], axis=1)
    return jax.nn.logsumexp(scores, axis=1) - np.log(belongs.sum(axis=1)).astype(sizes.dtype), sizes


def _sizing(readings: Readings, evidence: kalman.Evidence) -> Callable[[Array], kalman.Model]:
    """The function from a member's row of sizes to its model, in the scale of these data."""
    information = jnp.sum(evidence.value_weight) + 10 * jnp.sum(readings.precision[1:])
    steps = jnp.where(evidence.spacing > 0, evidence.spacing, 1)
    finest = jnp.clip(jnp.min(steps), 0.01, 1)
    high = jnp.log(2 / finest**5)
    low = jnp.minimum(jnp.log(FAINTEST / jnp.maximum(information, 1)), high - 5)
    typical = readings.typical
    height = typical[0]
    # Gradients that are far too small are biased by the slope of the values.
    slope = jnp.maximum(typical[-1], 2 * height)

    def model_of(member: Array) -> kalman.Model:
        level, steep, kinked, *logs = member
        # Unlike `clip`, `relu` has no slope at 0, where that of the draws' √λ is infinite.
        fading = jnp.minimum(jax.nn.relu(10 * (level - _NONE)), 1)
        roughness = jnp.exp(low + (high - low) * level) * fading
        pairs = zip((height, height, slope, slope), logs, strict=True)
        variances = ((x * jnp.exp(log)) ** 2 for x, log in pairs)
        return kalman.Model(roughness, steep, kinked, *variances)

    return model_of


def _evidence(readings: Readings) -> tuple[kalman.Evidence, Float[Array, "channels k"]]:
    """The sample means as independent readings, and the noise of one run in those."""
    positions = readings.points.positions[:, 0]
    noise = readings.noise
    spacing = jnp.pad(positions[1:] - positions[:-1], (1, 0))
    shapes = local_roughness(spacing, readings)
    means = readings.means
    precision = readings.precision
    if len(means) == 1:
        values = means[0], precision[0], jnp.zeros_like(spacing)
        return kalman.Evidence(spacing, *shapes, *values, None, None), noise.variance

    count, paired = readings.counts
    value_var, gradient_var = noise.variance
    # Rounding counts as noise, or a gradient that is all but exact would get a huge coupling.
    rounding = 4 * jnp.finfo(spacing.dtype).eps
    rounded_var = gradient_var + paired * (rounding * (4 + jnp.abs(means[1]))) ** 2
    cross = noise.correlation[0] * jnp.sqrt(value_var) * jnp.sqrt(gradient_var)
    coupling = jnp.where(count > 0, ratio(paired, count), 1) * cross / rounded_var
    value = means[0] - coupling * means[1]
    left = value_var - coupling * cross
    value_weight = count / (left + count * ((rounding * value) ** 2 + 1e-16))
    columns = value, value_weight, coupling, means[1], paired / rounded_var
    run_noise = noise.variance.at[0].set(left)
    return kalman.Evidence(spacing, *shapes, *columns), run_noise
