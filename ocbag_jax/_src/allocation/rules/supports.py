"""The rules of OCBAG and OSD: where to simulate, and the shares there. See (17) to (21)."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from ocbag_jax._src.allocation.exact.comparison import checked_supports
from ocbag_jax._src.allocation.exact.descent import Experiment, mirror_descent
from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.designs.geometry import Grid
from ocbag_jax._src.fits.linalg import dot
from ocbag_jax._src.fits.quadratic.gls import Scalar
from ocbag_jax._src.fits.quadratic.surface import LinearFit, covariance_root, information

Rank = Int[Array, ""]
PARTS = 4  # of a batch, for the cheap rule
EXACT_STEPS = 40
EXACT_RIVALS = 64  # the closest; the others' part of 1 − APCS hardly moves the shares


def closed_form(supports: ArrayLike, midpoint: ArrayLike) -> Float[Array, " 2"]:
    """The shares that best separate the best design from its closest rival (18).

        α1 = |s2 − xc| / (|s1 − xc| + |s2 − xc|)

    >>> closed_form([-1.0, 1.0], midpoint=0.3)
    Array([0.35, 0.65], dtype=float32)
    """
    pair = checked_supports(supports)
    centre = checks.scalar("midpoint", checks.finite("midpoint", midpoint))
    weights = closed_form_weights(pair[0], pair[1], centre)
    return joining.stack([jnp.asarray(weight / sum(weights), float) for weight in weights])


def closed_form_weights(left: Any, right: Any, midpoint: Any) -> tuple[Scalar, Scalar]:
    """The shares (18), up to a factor."""
    return abs(right - midpoint), abs(left - midpoint)


def optimal_supports(
    designs: ArrayLike, midpoint: ArrayLike, variance_ratio: ArrayLike
) -> Float[Array, " 2"]:
    """The two designs of rule (19): the end nearer the midpoint, and one on the far side.

        s2 = min(xk, xc + √((xc − x1)² + 4K))        when xc is in the lower half

    >>> optimal_supports(jnp.arange(11.0), midpoint=1.5, variance_ratio=1.0)
    Array([0., 4.], dtype=float32)
    """
    x: Any = checks.design_array(designs)
    if len(x) < 2:
        raise ValueError("designs must hold at least 2 to give two supports")
    checks.resolvable(x)
    grid = Grid.of(x)
    middle = checks.scalar("midpoint", checks.finite("midpoint", midpoint))
    ratio = checks.scalar("variance_ratio", checks.non_negative("variance_ratio", variance_ratio))
    centre = (middle - x.min()) / grid.half_width - 1
    scaled_ratio = ratio / grid.half_width**2
    ranks = support_ranks(grid, jnp.asarray(centre, float), jnp.asarray(scaled_ratio, float))
    return jnp.asarray(x, float)[grid.index_of(joining.stack(ranks))]


def mirror_supports(designs: ArrayLike, midpoint: ArrayLike) -> Float[Array, " 2"]:
    """The K → 0 limit of (19): the nearer end, and its mirror image about the midpoint."""
    return optimal_supports(designs, midpoint, 0.0)


def support_ranks(grid: Grid, midpoint: Scalar, variance_ratio: Any) -> tuple[Rank, Rank]:
    """(19) on the grid, snapped to two distinct designs."""
    last = grid.count - 1
    lower = midpoint <= 0
    reach = jnp.sqrt((1 - jnp.abs(midpoint)) ** 2 + 4 * variance_ratio)
    far = grid.nearest(midpoint + jnp.where(lower, reach, -reach))
    left = jnp.where(lower, 0, jnp.minimum(far, last - 1))
    right = jnp.where(lower, jnp.maximum(far, 1), last)
    return left, right


def third_support(grid: Grid, midpoint: Scalar) -> Rank:
    """OSD's inner support (21), on a grid of three or more."""
    last = grid.count - 1
    image = grid.nearest(2 * midpoint - jnp.where(midpoint > 0, 1, -1).astype(midpoint.dtype))
    usable = (jnp.abs(midpoint) <= 0.5 + 1e-6) & (image > 0) & (image < last)
    return jnp.where(usable, image, centre_rank(grid))


def centre_rank(grid: Grid) -> Rank:
    """The design nearest the centre, which is no end when there are three or more."""
    if grid.evenly_spaced or grid.size < 3:
        return jnp.asarray((grid.size - 1) // 2, jnp.int32)
    # Of two that are as near, it takes the lower, as it does when they are evenly spaced.
    return jnp.clip(grid.nearest(jnp.full((), -1e-6, grid.positions.dtype)), 1, grid.count - 2)


def lagrange_weights(inner: Scalar, midpoint: Scalar) -> Float[Array, " 3"]:
    """OSD's shares (20) on the supports (−1, `inner`, 1), up to a factor.

    The difference of a quadratic between two designs is its slope at their midpoint, times
    their distance.
    """
    slopes = (
        (2 * midpoint - inner - 1) / (2 * (1 + inner)),
        2 * midpoint / (inner * inner - 1),
        (2 * midpoint - inner + 1) / (2 * (1 - inner)),
    )
    return joining.stack([jnp.abs(slope) for slope in slopes])


def squared_scores(fit: LinearFit, tolerance: Array) -> tuple[Rank, Float[Array, " k"], Array]:
    """The best design, each design's z² (infinite for the best), and its whitened contrast."""
    best = jnp.argmin(fit.means).astype(jnp.int32)
    gaps, vectors = fit.gaps(best)
    squares = ratio((gaps + tolerance) ** 2, jnp.sum(vectors**2, axis=1))
    return best, jnp.where(jnp.arange(len(gaps)) == best, jnp.inf, squares), vectors


def channel_precision(fit: LinearFit) -> Float[Array, " channels"]:
    """Of one more replication; 0 for a partial derivative that the simulator does not give."""
    return jnp.where(jnp.any(fit.weights > 0, axis=1), 1 / fit.noise_var, 0)


def for_closest_rival(fit: LinearFit, sizes: Array, tolerance: Array) -> Int[Array, " parts"]:
    """A design for each part of a batch: where the closest rival's gap variance falls fastest.

    These are Frank-Wolfe steps toward the design of experiments that minimises that variance,
    which is what the closed form (18) does in one variable.
    """
    best, squares, _ = squared_scores(fit, tolerance)
    contrast = fit.rows[0, jnp.argmin(squares)] - fit.rows[0, best]
    precision = channel_precision(fit)

    def place_part(matrix: Array, size: Array) -> tuple[Array, Array]:
        root = covariance_root(matrix)
        levers = dot(fit.rows, dot(dot(root, contrast), root))
        chosen = jnp.argmax(jnp.sum(precision[:, None] * levers**2, axis=0)).astype(jnp.int32)
        rows = fit.rows[:, chosen]
        added = (size * precision)[:, None, None] * rows[:, :, None] * rows[:, None, :]
        return matrix + jnp.sum(added, axis=0), chosen

    return jax.lax.scan(place_part, information(fit.rows, fit.weights), sizes)[1]


def for_all_rivals(fit: LinearFit, size: Float[Array, ""], tolerance: Array) -> Float[Array, " k"]:
    """The shares of a batch that maximise APCS, given the runs so far."""
    best, squares, _ = squared_scores(fit, tolerance)
    rivals = jax.lax.top_k(-squares, min(EXACT_RIVALS, len(squares) - 1))[1]
    contrasts = fit.rows[0, rivals] - fit.rows[0, best][None]
    gaps = jnp.maximum(dot(contrasts, fit.coefficients), 0) + tolerance
    precision = channel_precision(fit)
    experiment = Experiment.of(fit.rows, precision, size, 0 * fit.weights[0], contrasts, gaps)
    experiment = experiment._replace(known=information(fit.rows, fit.weights))
    return mirror_descent(experiment, None, EXACT_STEPS).shares
