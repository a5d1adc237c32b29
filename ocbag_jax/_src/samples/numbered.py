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

    @staticmethod
    def empty(size: int, like: AnyArray) -> "Numbered":
        xp = namespace(like)
        sums = xp.zeros((size, BLOCKS), like.dtype)
        return Numbered(sums, xp.zeros((size, BLOCKS), np.int32), sums[:, 0])

    @staticmethod
    def of(size: int, index: np.ndarray, numbers: np.ndarray, values: np.ndarray) -> "Numbered":
        """On the host, from replications whose numbers ascend within each design."""
        sums, counts = np.zeros((size, BLOCKS)), np.zeros((size, BLOCKS), np.int32)
        places, latest = (index, block_of(numbers)), np.zeros(size)
        np.add.at(sums, places, values)
        np.add.at(counts, places, 1)
        latest[index] = values
        return Numbered(sums, counts, latest)  # type: ignore[arg-type]

    def merge(self, later: "Numbered") -> "Numbered":
        xp = namespace(self.sums, later.sums)
        latest = xp.where(xp.any(later.counts > 0, axis=-1), later.latest, self.latest)
        return Numbered(self.sums + later.sums, self.counts + later.counts, latest)

    def rescaled(self, origin: AnyArray | float, scale: AnyArray | float) -> "Numbered":
        sums = (self.sums - origin * self.counts.astype(self.sums.dtype)) * scale
        return Numbered(sums, self.counts, (self.latest - origin) * scale)
