"""The third and fourth moments of the values, which show noise that is not Gaussian."""

from jaxtyping import Array, Float

from ocbag_jax._src.base.arrays import namespace
from ocbag_jax._src.base.pytree import pytree


@pytree
class Tails:
    """Sums of cubes and fourth powers about the mean, over the matching power of the scatter.

    In this form they have no unit and cannot overflow. `peak` is near 1 when a single
    replication made the scatter, and near 3/n for n Gaussian ones.
    """

    skew: Float[Array, "*n"]
    peak: Float[Array, "*n"]

    @staticmethod
    def gaussian(count: Array) -> "Tails":
        """What `count` Gaussian replications give on average. `count` holds floats."""
        xp = namespace(count)
        return Tails(0 * count, 3 * xp.maximum(count - 1, 0) / xp.maximum(count * (count + 1), 1))

    def as_part(self, count: Array, scatter: Array, step: Array, whole: Array) -> "Tails":
        """This set's terms in the tails of a larger one (Pébay, 2008).

        Args:
            count: The replications in this set.
            scatter: Their scatter.
            step: Their mean less that of the larger set.
            whole: The scatter of the larger set.
        """
        xp = namespace(step)
        size = xp.sqrt(xp.where(whole > 0, whole, 1))
        root = xp.sqrt(xp.where(scatter > 0, scatter, 1)) / size
        share = xp.where(scatter > 0, root * root, 0)
        shift = xp.where((count > 0) & (whole > 0), step, 0) / size
        cubes, weight = self.skew * share * root, count.astype(step.dtype) * shift * shift
        return Tails(
            cubes + shift * (3 * share + weight),
            self.peak * share * share + shift * (4 * cubes + shift * (6 * share + weight)),
        )
