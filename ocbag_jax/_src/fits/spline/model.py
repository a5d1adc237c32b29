"""A quintic smoothing spline through values and gradients, with room for what simulators do.

    mean     = quadratic + √λ · twice-integrated Wiener process + random walk + an own offset
    gradient = slope of the first two + a bias that drifts

Each hypothesis is a family of sizes for those parts. The filter gives the evidence of every member,
and one curve at the members' average sizes then stands for the family.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.fusion import in_lanes
from ocbag_jax._src.fits.gaussian import Fitted
from ocbag_jax._src.fits.hypotheses import Hypotheses
from ocbag_jax._src.fits.prior import Claim, log_prior
from ocbag_jax._src.fits.readings import Readings
from ocbag_jax._src.fits.spline import kalman
from ocbag_jax._src.fits.spline.chain import smooth
from ocbag_jax._src.fits.spline.shapes import local_roughness

T = TypeVar("T")

FAINTEST = 3000.0  # λ times the information in all the data, below which the curve looks quadratic
_NONE, _FOUND = -0.6, 9.0  # the level at which λ is 0, and a stand-in for one that the data give


class Family(NamedTuple):
    """Its members are all the combinations of these sizes."""

    kinds: tuple[str, ...]  # of the prior's, whose weights it takes
    levels: tuple[
        float, ...
    ]  # of λ, on a log scale from the faintest (0) to the most that fits (1)
    steep: bool = False
    kinked: bool = False
    walks: tuple[float, ...] = (0.0,)  # standard deviations, over a design's typical height
    offsets: tuple[float, ...] = (0.0,)  # the same
    biases: tuple[tuple[float, float], ...] = (
        (0.0, 0.0),
    )  # of b and its drift, over the typical slope


def _spaced(first: float, last: float, count: int) -> tuple[float, ...]:
    return tuple(np.linspace(first, last, count).tolist())


_WALKS, _OFFSETS, _BIASES = (0.5, 1.6), (0.2, 0.7), ((0.55, 0.4), (2.0, 1.4))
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
    Family(
        ("quadratic", "gentle", "wavy", "steep"),
        (_FOUND, 0, 0.3),
        biases=(*_BIASES, _STEADY_BIAS),
    ),
    Family(("kinked",), (0.0,), kinked=True, biases=(_BIASES[0], _STEADY_BIAS)),
    Family(("rough",), (_FOUND, 0.2), walks=(1.0,), biases=_BIASES),
    Family(("offsets",), (_FOUND, 0.2), offsets=(0.5,), biases=_BIASES),
)


def fit(readings: Readings) -> Hypotheses:
    evidence, noise = _evidence(readings)
    has_gradients, dtype = len(noise) > 1, noise.dtype
    name = "spline with gradients" if has_gradients else "spline"
    further = UNEVEN + (BIASED if has_gradients else ())
    claims = tuple(Claim(name, family.kinds, family in BIASED) for family in SMOOTH + further)

    def for_each(members: ArrayLike, with_bias: bool, answer: Callable[[kalman.Model], T]) -> T:
        models = _models(readings, evidence, members)
        models = models if with_bias else models._replace(bias=None)  # which halves the time
        return in_lanes(answer, models)

    def score(model: kalman.Model) -> Array:
        return kalman.run_filter(evidence, model).log_evidence

    def smoothed(model: kalman.Model) -> Fitted:
        return smooth(kalman.run_filter(evidence, model), evidence, model.offsets, noise)

    members, belongs = _members(SMOOTH, dtype)
    smooth_evidence, curves = _by_family(for_each(members, False, score), members, belongs)
    shares = jax.nn.log_softmax(log_prior(claims[: len(SMOOTH)]).astype(dtype))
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
    return Hypotheses.of(claims, fitted, log_evidence, readings)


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


def _models(readings: Readings, evidence: kalman.Evidence, members: ArrayLike) -> kalman.Model:
    level, steep, kinked, walk, offsets, bias, drift = jnp.asarray(members).T
    precision = readings.precision
    information = jnp.sum(evidence.value_weight) + 10 * jnp.sum(precision[1:])
    finest = jnp.maximum(jnp.min(evidence.spacing[1:], initial=1), 0.01)
    high = jnp.log(2 / finest**5)
    low = jnp.minimum(jnp.log(FAINTEST / jnp.maximum(information, 1)), high - 5)
    roughness = jnp.exp(low + (high - low) * level) * jnp.clip(10 * (level - _NONE), 0, 1)
    height, slope = readings.typical[0], readings.typical[-1]
    # Gradients that are far too small are biased by the slope of the values.
    slope = jnp.maximum(slope, 2 * height)
    sizes = (
        height * jnp.exp(walk),
        height * jnp.exp(offsets),
        slope * jnp.exp(bias),
        slope * jnp.exp(drift),
    )
    return kalman.Model(roughness, steep, kinked, *(size**2 for size in sizes))


def _evidence(readings: Readings) -> tuple[kalman.Evidence, Float[Array, "channels k"]]:
    """The sample means as independent readings, and the noise of one run in those."""
    positions, noise = readings.points.positions[:, 0], readings.noise
    spacing = jnp.pad(positions[1:] - positions[:-1], (1, 0))
    shapes = local_roughness(spacing, readings.table, noise, readings.penalised)
    means, precision = readings.means, readings.precision
    if len(means) == 1:
        values = means[0], precision[0], jnp.zeros_like(spacing)
        return kalman.Evidence(spacing, *shapes, *values, None, None), noise.variance

    (count, paired), (value_var, gradient_var) = readings.counts, noise.variance
    # Rounding counts as noise, or a gradient that is all but exact would get a huge coupling.
    rounding = 4 * jnp.finfo(spacing.dtype).eps
    rounded_var = gradient_var + paired * (rounding * (4 + jnp.abs(means[1]))) ** 2
    cross = noise.correlation[0] * jnp.sqrt(value_var) * jnp.sqrt(gradient_var)
    coupling = jnp.where(count > 0, ratio(paired, count), 1) * cross / rounded_var
    value, left = means[0] - coupling * means[1], value_var - coupling * cross
    value_weight = count / (left + count * ((rounding * value) ** 2 + 1e-16))
    columns = value, value_weight, coupling, means[1], paired / rounded_var
    run_noise = noise.variance.at[0].set(left)
    return kalman.Evidence(spacing, *shapes, *columns), run_noise
