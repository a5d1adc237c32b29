"""Values by replication number, which lets two designs be compared run for run."""

import numpy as np
from jaxtyping import Array, Float, Int

from ocbag_jax._src.base.arrays import AnyArray, namespace
from ocbag_jax._src.base.pytree import pytree

SINGLES, BLOCKS = 64, 144


def _block_starts() -> np.ndarray:
    starts = list(range(SINGLES + 1))
    while len(starts) < BLOCKS:
        starts.append(starts[-1] + starts[-1] // 8)
    return np.array(starts, np.int32)


BLOCK_STARTS = _block_starts()


def block_of(number: AnyArray) -> AnyArray:
    xp = namespace(number)
    if xp is np:
        return np.searchsorted(BLOCK_STARTS, number, side="right") - 1
    return xp.searchsorted(BLOCK_STARTS, number, side="right", method="compare_all") - 1


@pytree
class Numbered:
    """Each design's values, summed in blocks of consecutive replication numbers.

    The first 64 replications have a block each, and each later block is an eighth of all before
    it. So the size is fixed, and a design that falls behind can catch up with the others.
    """

    sums: Float[Array, "k blocks"]
    counts: Int[Array, "k blocks"]
    latest: Float[Array, " k"]  # the value with the highest number
    slope_sums: Float[Array, "k partials blocks"]
    slope_counts: Int[Array, "k partials blocks"]

    @staticmethod
    def empty(size: int, like: AnyArray, partials: int = 0) -> "Numbered":
        xp = namespace(like)
        sums, counts = (xp.zeros((size, 1 + partials, BLOCKS), t) for t in (like.dtype, np.int32))
        return Numbered(sums[:, 0], counts[:, 0], sums[:, 0, 0], sums[:, 1:], counts[:, 1:])

    @staticmethod
    def of(
        size: int, index: np.ndarray, numbers: np.ndarray, values: np.ndarray, slopes: np.ndarray
    ) -> "Numbered":
        """On the host, from replications whose numbers ascend within each design.

        `slopes` has a column for each partial derivative, with NaN where one is missing.
        """
        found, blocks = Numbered.empty(size, values, slopes.shape[1]), block_of(numbers)
        sums, counts, latest, slope_sums, slope_counts = map(np.array, vars(found).values())
        np.add.at(sums, (index, blocks), values)
        np.add.at(counts, (index, blocks), 1)
        np.add.at(slope_sums.swapaxes(1, 2), (index, blocks), np.nan_to_num(slopes))
        np.add.at(slope_counts.swapaxes(1, 2), (index, blocks), ~np.isnan(slopes))
        latest[index] = values
        return Numbered(sums, counts, latest, slope_sums, slope_counts)  # type: ignore[arg-type]

    def merge(self, later: "Numbered") -> "Numbered":
        xp, partials = namespace(self.sums, later.sums), self.slope_sums.shape[1]
        return Numbered(
            self.sums + later.sums,
            self.counts + later.counts,
            xp.where(xp.any(later.counts > 0, axis=-1), later.latest, self.latest),
            self.slope_sums + later.slope_sums[:, :partials],
            self.slope_counts + later.slope_counts[:, :partials],
        )

    def rescaled(
        self, origin: AnyArray | float, scale: AnyArray | float, slope_scale: AnyArray | float
    ) -> "Numbered":
        """`slope_scale` is one number, or has shape (k, partials)."""
        sums = (self.sums - origin * self.counts.astype(self.sums.dtype)) * scale
        slopes = self.slope_sums * (slope_scale[..., None] if np.ndim(slope_scale) else slope_scale)  # type: ignore[index]
        return Numbered(
            sums, self.counts, (self.latest - origin) * scale, slopes, self.slope_counts
        )

    def values_only(self) -> "Numbered":
        none = self.slope_sums[..., :0, :], self.slope_counts[..., :0, :]
        return Numbered(self.sums, self.counts, self.latest, *none)
