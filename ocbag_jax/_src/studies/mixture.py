"""The laws under which false selections are common, fitted by cross-entropy in float64.

A law shifts and scales each standard noise. It is kept as a row of means and one of deviations,
with an entry for each design and channel. Law 0 is always the true one, so no weight is unbounded.
"""

from typing import NamedTuple

import numpy as np

MOST_LAWS = 192
TRUE_SHARE = 0.05  # of the selections
_WAYS = 2  # the laws for each design that is wrongly selected, since it may win in several ways
_FEWEST_LAWS = 6
_NEGLIGIBLE = 1e-4  # of the PFS
_SIGNIFICANT = 4.0  # squared standard errors, within which a law keeps the true value


class Errors(NamedTuple):
    """False selections. The likelihood of one under any law is linear in its `sums`."""

    selected: np.ndarray
    sums: np.ndarray  # (errors, 3, noises): the count, the sum and the sum of squares
    log_weights: np.ndarray  # the true likelihood, over that of the mixture that drew it


class Mixture(NamedTuple):
    tilts: np.ndarray  # (laws, 2, noises)
    shares: np.ndarray
    selects: np.ndarray  # the design that each law makes win; -1 for the true one

    @staticmethod
    def true(noises: int, sd: float) -> "Mixture":
        return Mixture(np.tile([[[0.0], [sd]]], noises), np.ones(1), np.full(1, -1))

    @property
    def is_full(self) -> bool:
        """Whether some designs may have been left without a law."""
        return len(self.shares) + _WAYS > MOST_LAWS

    def with_noise_times(self, factor: float) -> "Mixture":
        return self._replace(tilts=self.tilts * [[1], [factor]])

    def weighed(self, selected: np.ndarray, sums: np.ndarray) -> Errors:
        each = _log_likelihoods(self.tilts, sums)
        mixed = each + np.log(self.shares)
        top = mixed.max(axis=1)
        return Errors(selected, sums, each[:, 0] - top - np.log(np.exp(mixed.T - top).sum(axis=0)))

    def refitted(self, errors: Errors, rng: np.random.Generator) -> "Mixture":
        """Each design that is wrongly selected often enough gets laws of its own."""
        if not len(errors.selected):
            return self
        weights = np.exp(errors.log_weights - errors.log_weights.max())
        masses = np.bincount(errors.selected, weights) / weights.sum()
        designs = np.argsort(-masses)[: (MOST_LAWS - 1) // _WAYS]
        designs = designs[masses[designs] > _NEGLIGIBLE]
        parts = [(self.tilts[:1], np.zeros(1), self.selects[:1])]
        for design in designs:
            own = errors.selected == design
            ways = max(_WAYS, round(_FEWEST_LAWS * masses[design]))
            tilts, shares = self._for_design(design, ways, errors.sums[own], weights[own], rng)
            parts.append((tilts, masses[design] * shares, np.full(len(tilts), design)))
        tilts, shares, selects = map(np.concatenate, zip(*parts, strict=True))
        # A way of erring that is slight now may be the main one at a larger budget.
        shares[1:] = (1 - TRUE_SHARE) * (0.6 * shares[1:] / shares.sum() + 0.4 / len(shares[1:]))
        shares[0] = TRUE_SHARE
        return Mixture(
            tilts[:MOST_LAWS], shares[:MOST_LAWS] / shares[:MOST_LAWS].sum(), selects[:MOST_LAWS]
        )

    def _for_design(
        self,
        design: int,
        ways: int,
        sums: np.ndarray,
        weights: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Expectation-maximisation, from the design's laws so far and from new ones."""
        sd = self.tilts[0, 1, 0]
        # The heaviest few are levelled, or one of them would become a law by itself.
        weights = np.minimum(weights, np.sort(weights)[-1 - int(len(weights) ** 0.4) // 2])
        weights = weights / weights.sum()
        tilts = self.tilts[self.selects == design][:ways]
        seeds = rng.choice(len(weights), ways - len(tilts), p=weights)
        tilts = np.concatenate([tilts, _fitted(np.eye(len(weights))[seeds], sums, sd)])
        shares = np.full(ways, 1 / ways)
        for _ in range(4):
            each = _log_likelihoods(tilts, sums) + np.log(shares + 1e-3)
            belongs = np.exp(each - each.max(axis=1, keepdims=True)).T
            belongs *= weights / belongs.sum(axis=0)
            shares = belongs.sum(axis=1)
            tilts = _fitted(belongs, sums, sd)
        kept = np.argsort(-shares)[: np.sum(shares > 1e-9)]
        return tilts[kept], shares[kept]


def _log_likelihoods(tilts: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Shape (errors, laws)."""
    means, sds = tilts.swapaxes(0, 1)
    factors = np.hstack([-np.log(sds) - (means / sds) ** 2 / 2, means / sds**2, -0.5 / sds**2])
    return sums.reshape(len(sums), factors.shape[1]) @ factors.T


def _fitted(weights: np.ndarray, sums: np.ndarray, sd: float) -> np.ndarray:
    """The likeliest law for each row of weights, but for changes that chance could explain."""
    weights = weights / (weights.sum(axis=1, keepdims=True) + 1e-300)
    counts, totals, squares = np.tensordot(weights, sums, 1).swapaxes(0, 1)
    counts = counts + 1e-9
    # Every noise that is fitted needlessly adds to the variance of the estimate.
    chance = _SIGNIFICANT * np.sum(weights**2, axis=1, keepdims=True) / counts

    def shrunk(change: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return change * np.maximum(change**2 - variance, 0) / (change**2 + 1e-300)

    means = shrunk(totals / counts, chance * sd**2)
    variances = np.maximum((squares - 2 * means * totals) / counts + means**2, 1e-4 * sd**2)
    return np.stack([means, sd * np.exp(shrunk(np.log(variances / sd**2), 2 * chance) / 2)], 1)
