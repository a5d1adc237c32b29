"""The generalised least squares fit of a quadratic in several variables."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc
from jaxtyping import Array, ArrayLike, Float

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import namespace, pytree, ratio
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.designs.geometry import Space
from ocbag_jax._src.fits.linalg import dot, inverse_root
from ocbag_jax._src.samples.summary import Summary, degrees_of_freedom

Rows = Float[Array, "channels k terms"]  # of the value, and then of each partial derivative


def quadratic_rows(
    x: Float[Array, "n d"], pairs: tuple[np.ndarray, np.ndarray], channels: int
) -> Float[Array, "channels n terms"]:
    """r = (1, x, x_i x_j for each of the `pairs`), then its first `channels − 1` derivatives."""
    size, dimension = x.shape
    i, j = pairs
    values = joining.concatenate([jnp.ones((size, 1), x.dtype), x, x[:, i] * x[:, j]], axis=1)
    axes = np.eye(dimension, dtype=x.dtype)[: channels - 1, None, :]
    padded = np.pad(axes, ((0, 0), (0, 0), (1, 0)))
    linear = jnp.broadcast_to(padded, (channels - 1, size, dimension + 1))
    second = axes[..., i] * x[None, :, j] + x[None, :, i] * axes[..., j]
    return joining.concatenate([values[None], joining.concatenate([linear, second], axis=2)])


def full_rows(positions: Float[Array, "k d"], channels: int | None = None) -> Rows:
    dimension = positions.shape[1]
    return quadratic_rows(positions, np.triu_indices(dimension), channels or dimension + 1)  # type: ignore[arg-type]


def space_rows(space: Space, channels: int) -> Rows:
    """The rows of a space's designs. A category adds a constant of its own to the quadratic."""
    rows = full_rows(jnp.asarray(space.positions), channels)
    flags = [
        jax.nn.one_hot(space.categories[:, n], size, dtype=rows.dtype)[:, 1:]
        for n, size in enumerate(space.levels)
    ]
    padded = [jnp.pad(flag[None], ((0, channels - 1), (0, 0), (0, 0))) for flag in flags]
    return joining.concatenate([rows, *padded], axis=2)


def information(rows: Rows, weights: Float[Array, "channels k"]) -> Float[Array, "terms terms"]:
    """Λ = Σ weight · r rᵀ."""
    products = rows[..., :, None] * rows[..., None, :]
    if products.size > 2**22:  # too large to keep, though under vmap it would be shared
        flat = rows.reshape(weights.size, -1)
        return dot(flat.T * weights.reshape(1, -1), flat)
    return dot(weights.ravel(), products.reshape(weights.size, -1)).reshape(products.shape[2:])


def covariance_root(matrix: Float[Array, "terms terms"]) -> Float[Array, "terms terms"]:
    """R, with Rᵀ R = Λ⁻¹.

    A prior far too weak to matter otherwise makes Λ invertible. Coefficients that the designs
    cannot identify get a huge variance, and gaps that do not depend on them are unharmed.
    """
    eps = jnp.finfo(matrix.dtype).eps
    diagonal = jnp.diag(matrix)
    size = jnp.where(diagonal > 0, diagonal, jnp.maximum(diagonal[0], 1e-20))
    return inverse_root(matrix + jnp.diag(jax.lax.stop_gradient(20 * eps * size)))


@pytree
class LinearFit:
    """The posterior of the coefficients, together with the rows that it was fitted on."""

    rows: Rows
    weights: Float[Array, "channels k"]  # the runs over the variance of one
    noise_var: Float[Array, " channels"]
    coefficients: Float[Array, " terms"]
    root: Float[Array, "terms terms"]

    @staticmethod
    def of(rows: Rows, counts: Array, readings: Array, noise_var: Array) -> "LinearFit":
        # A channel without noise gets a great but finite weight, so that the others still count.
        floor = 100 * jnp.finfo(rows.dtype).eps * jnp.max(noise_var) + 1e-20
        noise_var = jnp.maximum(noise_var, floor)
        weights = counts / noise_var[:, None]
        flat = rows.reshape(counts.size, -1)
        root = covariance_root(information(rows, weights))
        coefficients = jnp.zeros_like(flat[0])
        for _ in range(2):  # the second pass mends the rounding of the normal equations
            misses = readings.ravel() - dot(flat, coefficients)
            coefficients += dot(dot(root, dot(weights.ravel() * misses, flat)), root)
        return LinearFit(rows, weights, noise_var, coefficients, root)

    @staticmethod
    def of_table(rows: Rows, table: Summary) -> "LinearFit":
        """The fit to a table, with each channel's variance pooled within the designs."""
        counts = _by_channel(table.count, table.gradient_count, rows)
        readings = _by_channel(table.value_mean, table.gradient_mean, rows)
        scatter = _by_channel(table.value_scatter, table.gradient_scatter, rows)
        dof = jnp.sum(degrees_of_freedom(counts), axis=1)
        pooled = ratio(jnp.sum(scatter, axis=1), dof)
        # Until a channel's noise has been seen, it may not pass for exact.
        noise_var = jnp.where(dof > 0, pooled, jnp.max(pooled))
        return LinearFit.of(rows, counts.astype(rows.dtype), readings, noise_var)

    @property
    def means(self) -> Float[Array, " k"]:
        return dot(self.rows[0], self.coefficients)

    def gaps(self, best: Array) -> tuple[Float[Array, " k"], Float[Array, "k terms"]]:
        """d for each design, and vectors whose squared lengths are ζ."""
        contrasts = self.rows[0] - self.rows[0, best][None]
        return dot(contrasts, self.coefficients), dot(contrasts, self.root.T)

    def lack_of_fit(self, table: Summary) -> Float[Array, ""]:
        """The p-value of the F test against a free mean and gradient at each design."""
        readings = _by_channel(table.value_mean, table.gradient_mean, self.rows)
        fitted = dot(self.rows, self.coefficients)
        dtype = readings.dtype
        rounding = (1000 * jnp.finfo(dtype).eps * jnp.max(jnp.abs(fitted))) ** 2
        statistic = jnp.sum(self.weights * (readings - fitted) ** 2 / (1 + self.weights * rounding))
        used = jnp.sum(self.weights * jnp.sum(dot(self.rows, self.root.T) ** 2, axis=2))
        residual_dof = jnp.rint(jnp.sum(self.weights > 0).astype(dtype) - used)
        noise_dof = jnp.sum(degrees_of_freedom(table.count)).astype(dtype)
        return f_test(statistic, residual_dof, noise_dof)


def _by_channel(of_values: Array, of_gradients: Array, rows: Rows) -> Float[Array, "channels k"]:
    return joining.vstack([of_values, of_gradients.T])[: len(rows)]


def f_test(squares: Array, residual_dof: Array, dof: Array) -> Float[Array, ""]:
    """The p-value of a sum of squared residuals, over a variance with `dof` degrees of freedom."""
    # JAX cannot differentiate betainc in its shapes, and in float32 it is inaccurate beyond 1,000.
    dof, shape = jax.lax.stop_gradient((jnp.clip(dof, 1, 1000), jnp.maximum(residual_dof, 1)))
    return jnp.where(residual_dof > 0, betainc(dof / 2, shape / 2, dof / (dof + squares)), 1)


@pytree
class SurfaceFit:
    """The posterior of a quadratic in d variables. Each method takes points of shape (..., d)."""

    centre: Float[Array, " d"]
    half_width: Float[Array, " d"]  # the coefficients are of (x − centre) / half_width
    coefficients: Float[Array, " terms"]
    root: Float[Array, "terms terms"]  # R, with Rᵀ R their covariance
    level: Float[Array, ""]  # added to every mean
    value_var: Float[Array, ""]
    gradient_var: Float[Array, " d"]

    def mean(self, x: ArrayLike) -> Array:
        """ŷ(x)."""
        return self.level + dot(self._rows(x)[..., 0, :], self.coefficients)

    def variance(self, x: ArrayLike) -> Array:
        """The variance of ŷ(x)."""
        return self._variance(self._rows(x)[..., 0, :])

    def gradient(self, x: ArrayLike) -> Array:
        """∇ŷ(x)."""
        return dot(self._rows(x)[..., 1:, :], self.coefficients) / self.half_width

    def gradient_variance(self, x: ArrayLike) -> Array:
        """The variance of each partial derivative."""
        return self._variance(self._rows(x)[..., 1:, :]) / self.half_width**2

    def gap(self, x: ArrayLike, best: ArrayLike) -> Array:
        """d = ŷ(x) − ŷ(best)."""
        return dot((self._rows(x) - self._rows(best))[..., 0, :], self.coefficients)

    def gap_variance(self, x: ArrayLike, best: ArrayLike) -> Array:
        """ζ, the variance of `gap`."""
        return self._variance((self._rows(x) - self._rows(best))[..., 0, :])

    def _variance(self, rows: Float[Array, "*points terms"]) -> Array:
        return jnp.sum(dot(rows, self.root.T) ** 2, axis=-1)

    def _rows(self, x: ArrayLike) -> Float[Array, "*points channels terms"]:
        points = jnp.asarray(x, float)
        dimension = len(self.centre)
        if points.shape[-1:] != (dimension,):
            raise ValueError(
                f"a point must have {dimension} numbers, but the shape is {points.shape}"
            )
        positions = (points.reshape(-1, dimension) - self.centre[None]) / self.half_width[None]
        rows = full_rows(positions).transpose(1, 0, 2)
        return rows.reshape(*points.shape[:-1], dimension + 1, -1)


def centre_and_half_width(points: Array) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
    """The scaling to [−1, 1]. Any scaling gives the same fit, so it passes no derivative."""
    xp = namespace(points)
    fixed = points if xp is np else jax.lax.stop_gradient(points)
    low = fixed.min(axis=0)
    high = fixed.max(axis=0)
    return (low + high) / 2, xp.where(high > low, (high - low) / 2, 1)


def checked_gradient_var(
    gradient_var: object, dimension: int, check: Callable[..., Array] = checks.non_negative
) -> Array:
    variances = check("gradient_var", gradient_var)
    if variances.shape not in ((), (dimension,)):
        raise ValueError(
            f"gradient_var must be one number or {dimension}, not of shape {variances.shape}"
        )
    return variances * np.ones(dimension, variances.dtype)


def fit_surface(
    x: Float[Array, "k d"],
    counts: Float[Array, " k"],
    value_means: Float[Array, " k"],
    gradient_means: Float[Array, "k d"] | None,
    value_var: Float[Array, ""],
    gradient_var: object,
) -> SurfaceFit:
    """`fit_quadratic` in several variables, for arguments of the right shapes."""
    centre, half_width = centre_and_half_width(x)
    slope_var = checked_gradient_var(gradient_var, x.shape[1])
    level = ratio((counts * value_means).sum(), counts.sum())
    readings = jnp.asarray(value_means - level, float)[None]
    noise = jnp.asarray(value_var, float)[None]
    if gradient_means is not None:
        slopes = jnp.asarray(gradient_means * half_width[None], float)
        readings = joining.vstack([readings, slopes.T])
        noise = joining.append(noise, jnp.asarray(slope_var * half_width**2, float))
    rows = full_rows(jnp.asarray((x - centre[None]) / half_width[None], float), len(readings))
    counts = jnp.broadcast_to(jnp.asarray(counts, float), readings.shape)
    fit = LinearFit.of(rows, counts, readings, noise)
    numbers = centre, half_width, fit.coefficients, fit.root, level, value_var, slope_var
    return SurfaceFit(*(jnp.asarray(number, float) for number in numbers))
