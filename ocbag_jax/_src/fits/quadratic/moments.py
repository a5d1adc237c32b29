"""All that a quadratic fit needs from the data, in a size that does not depend on the designs."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.base.pytree import pytree
from ocbag_jax._src.samples.summary import Summary, degrees_of_freedom

Scalar = Float[Array, ""]


@pytree
class ValueMoments:
    """The regression of values on 1, x and x², each made orthogonal to those before it.

    Two supports leave the normal equations singular, so sums of powers would lose every digit
    in float32. In this form (Gentleman, 1973) no information is ever a difference.
    """

    count: Int[Array, ""]
    x_mean: Scalar
    square_mean: Scalar
    mean: Scalar
    x_scatter: Scalar
    square_slope: Scalar  # of x² on x
    slope: Scalar  # of the values on x
    square_scatter: Scalar  # of what is left of x²
    square_cross: Scalar  # between what is left of x² and of the values

    @staticmethod
    def of(x: Array, count: Array, mean: Array) -> "ValueMoments":
        weight = count.astype(x.dtype)
        (x_mean, dx), (square_mean, square), (level, dy) = (
            _centred(weight, column) for column in (x, x * x, mean)
        )
        x_scatter = jnp.sum(weight * dx * dx)
        square_slope = ratio(jnp.sum(weight * dx * square), x_scatter)
        slope = ratio(jnp.sum(weight * dx * dy), x_scatter)
        square, dy = square - square_slope * dx, dy - slope * dx
        return ValueMoments(
            *(jnp.sum(count, dtype=count.dtype), x_mean, square_mean, level),
            *(x_scatter, square_slope, slope),
            *(jnp.sum(weight * square * square), jnp.sum(weight * square * dy)),
        )

    def add(self, x: Scalar, count: Array, mean: Scalar) -> "ValueMoments":
        share = ratio(count.astype(x.dtype), self.count + count)
        weight = share * self.count.astype(x.dtype)
        dx, square, dy = x - self.x_mean, x * x - self.square_mean, mean - self.mean
        x_scatter = self.x_scatter + weight * dx * dx
        scaled = ratio(weight, x_scatter)
        square_left, dy_left = square - self.square_slope * dx, dy - self.slope * dx
        weight_left = scaled * self.x_scatter
        return ValueMoments(
            self.count + count,
            self.x_mean + share * dx,
            self.square_mean + share * square,
            self.mean + share * dy,
            x_scatter,
            self.square_slope + scaled * dx * square_left,
            self.slope + scaled * dx * dy_left,
            self.square_scatter + weight_left * square_left * square_left,
            self.square_cross + weight_left * square_left * dy_left,
        )


@pytree
class GradientMoments:
    """The regression of gradients on 1 and x."""

    count: Int[Array, ""]
    x_mean: Scalar
    mean: Scalar
    x_scatter: Scalar
    cross: Scalar

    @staticmethod
    def of(x: Array, count: Array, mean: Array) -> "GradientMoments":
        weight = count.astype(x.dtype)
        (x_mean, dx), (level, dy) = _centred(weight, x), _centred(weight, mean)
        scatter, cross = jnp.sum(weight * dx * dx), jnp.sum(weight * dx * dy)
        return GradientMoments(jnp.sum(count, dtype=count.dtype), x_mean, level, scatter, cross)

    def add(self, x: Scalar, count: Array, mean: Scalar) -> "GradientMoments":
        share = ratio(count.astype(x.dtype), self.count + count)
        weight = share * self.count.astype(x.dtype)
        dx, dy = x - self.x_mean, mean - self.mean
        return GradientMoments(
            self.count + count,
            self.x_mean + share * dx,
            self.mean + share * dy,
            self.x_scatter + weight * dx * dx,
            self.cross + weight * dx * dy,
        )


@pytree
class PooledNoise:
    scatter: Scalar
    dof: Int[Array, ""]

    @staticmethod
    def of(count: Array, scatter: Array) -> "PooledNoise":
        return PooledNoise(jnp.sum(scatter), jnp.sum(degrees_of_freedom(count), dtype=count.dtype))

    def add(self, count: Array, scatter: Scalar) -> "PooledNoise":
        return PooledNoise(self.scatter + scatter, self.dof + degrees_of_freedom(count))

    @property
    def variance(self) -> Scalar:
        return ratio(self.scatter, self.dof)


@pytree
class Moments:
    values: ValueMoments
    gradients: GradientMoments
    value_noise: PooledNoise
    gradient_noise: PooledNoise

    @staticmethod
    def of(x: Float[Array, " k"], table: Summary) -> "Moments":
        """From every design's summary. Noise is pooled within designs."""
        return Moments(
            ValueMoments.of(x, table.count, table.value_mean),
            GradientMoments.of(x, table.gradient_count, table.gradient_mean),
            PooledNoise.of(table.count, table.value_scatter),
            PooledNoise.of(table.gradient_count, table.gradient_scatter),
        )

    def add(self, x: Scalar, slot: Summary) -> "Moments":
        """Take in one slot of a batch, in constant time. Noise is pooled within slots."""
        return Moments(
            self.values.add(x, slot.count, slot.value_mean),
            self.gradients.add(x, slot.gradient_count, slot.gradient_mean),
            self.value_noise.add(slot.count, slot.value_scatter),
            self.gradient_noise.add(slot.gradient_count, slot.gradient_scatter),
        )


def _centred(weight: Array, column: Array) -> tuple[Scalar, Array]:
    mean = ratio(jnp.sum(weight * column), jnp.sum(weight))
    return mean, column - mean
