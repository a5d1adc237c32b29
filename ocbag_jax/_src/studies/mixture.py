"""The laws under which false selections are common, fitted by cross-entropy in float64.

A law shifts and scales each standard noise. It is a row of means and one of deviations, with an
entry for each design and channel. Law 0 is the true one, so that no weight is unbounded.
"""

import itertools
from typing import NamedTuple

import numpy as np

# A rule can starve a design whose first runs were far off and alike. No ordinary error leads to
# that, so scouts look for it. Each moves one design past a rival, by a margin, with some spread.
_SCOUTS = np.array(list(itertools.product([0.3, 1.0, 2.5], [1.0, 0.25, 0.06, 0.015])) * 2)
_MOST_FITTED = 167
MOST_LAWS = 1 + len(_SCOUTS) + _MOST_FITTED
_TRUE_SHARE = 0.05  # of the selections
_SCOUTS_SHARE = 0.1
_WAYS = 2  # the laws for each design that is wrongly selected, since it may win in several ways
_MOST_WAYS = 8  # for one that makes all the errors
_NEGLIGIBLE = 1e-4  # of the PFS
_SIGNIFICANT = 4.0  # squared standard errors, within which a law keeps the true value


class Errors(NamedTuple):
    """False selections. The log likelihood of one under any law is linear in its `sums`."""

    selected: np.ndarray
    sums: np.ndarray  # (errors, 3, noises): the count, the sum and the sum of squares
    log_weights: np.ndarray  # the true likelihood, over that of the mixture that drew it


class Mixture(NamedTuple):
    tilts: np.ndarray  # (laws, 2, noises)
    shares: np.ndarray
    selects: np.ndarray  # the design that each law makes win; -1 for the true one and the scouts

    @staticmethod
    def true(noises: int) -> "Mixture":
        return Mixture(np.tile([[[0.0], [1.0]]], noises), np.ones(1), np.full(1, -1))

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

    def refitted(
        self, errors: Errors, ties: np.ndarray, best: int, rng: np.random.Generator
    ) -> "Mixture":
        """Each design that is wrongly selected often enough gets laws of its own.

        `ties` has the shift of each design's value that would tie it with the `best`, or the
        best with the next.
        """
        if not len(errors.selected):
            return self
        weights = np.exp(errors.log_weights - errors.log_weights.max())
        masses = np.bincount(errors.selected, weights) / weights.sum()
        designs = np.argsort(-masses)[:_MOST_FITTED]
        parts = []
        for design in designs[masses[designs] > _NEGLIGIBLE]:
            own = errors.selected == design
            ways = max(_WAYS, round(_MOST_WAYS * masses[design]))
            before = self.tilts[self.selects == design][:ways]
            tilts, shares = _clustered(before, ways, errors.sums[own], weights[own], self._sd, rng)
            parts.append((tilts, masses[design] * shares, np.full(len(tilts), design)))
        columns = zip(*parts, strict=True)
        tilts, shares, selects = (np.concatenate(column)[:_MOST_FITTED] for column in columns)
        # A way of erring that is slight now may be the main one at a larger budget.
        shares = 0.6 * shares / shares.sum() + 0.4 / len(shares)
        shares *= 1 - _TRUE_SHARE - _SCOUTS_SHARE
        return Mixture(
            np.concatenate([self.tilts[:1], self._scouts(ties, best, rng), tilts]),
            np.hstack([_TRUE_SHARE, np.full(len(_SCOUTS), _SCOUTS_SHARE / len(_SCOUTS)), shares]),
            np.append(np.full(1 + len(_SCOUTS), -1), selects),
        )

    @property
    def _sd(self) -> float:
        return self.tilts[0, 1, 0]

    def _scouts(self, ties: np.ndarray, best: int, rng: np.random.Generator) -> np.ndarray:
        """Half of them move the best design, and the others a rival, the closer the likelier."""
        count = len(_SCOUTS)
        order = np.lexsort((np.abs(ties), ties * ties[best] <= 0))
        ranks = (len(ties) ** rng.random(count)).astype(int) * (np.arange(count) < count // 2)
        designs = order[np.minimum(ranks, len(ties) - 1)]
        scouts = np.repeat(self.tilts[:1], count, axis=0)
        values = np.arange(count), designs * (self.tilts.shape[2] // len(ties))
        margins, spreads = self._sd * _SCOUTS.T
        scouts[:, 0][values] = ties[designs] + np.sign(ties[designs]) * margins
        scouts[:, 1][values] = spreads
        return scouts


def _clustered(
    tilts: np.ndarray,
    ways: int,
    sums: np.ndarray,
    weights: np.ndarray,
    sd: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Laws and their shares, by expectation-maximisation. The heaviest error seeds a new one."""
    weights = weights / weights.sum()
    seeds = [np.argmax(weights), *rng.choice(len(weights), ways - len(tilts), p=weights)]
    tilts = np.concatenate([tilts, _fitted(np.equal.outer(seeds, range(len(weights))), sums, sd)])
    shares = np.ones(len(tilts))
    for _ in range(4):
        each = _log_likelihoods(tilts, sums) + np.log(shares + 1e-3)
        belongs = np.exp(each - each.max(axis=1, keepdims=True)).T
        belongs *= weights / belongs.sum(axis=0)
        shares = belongs.sum(axis=1)
        # A law's heaviest few are levelled, or it would fit one of them alone.
        ceilings = np.sort(belongs, axis=1)[:, -1 - int(len(weights) ** 0.3) // 2, None]
        tilts = _fitted(np.minimum(belongs, np.maximum(ceilings, 1e-3 * shares[:, None])), sums, sd)
    kept = np.argsort(-shares)[: min(np.sum(shares > 1e-9), ways)]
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

    def variances(means: np.ndarray) -> np.ndarray:
        return np.maximum((squares - 2 * means * totals) / counts + means**2, 1e-6 * sd**2)

    means = shrunk(totals / counts, chance * np.minimum(variances(totals / counts), sd**2))
    log_ratios = shrunk(np.log(variances(means) / sd**2), 2 * chance)
    return np.stack([means, sd * np.exp(log_ratios / 2)], axis=1)
