"""The field's sequential rules, straight from their definitions, in NumPy and SciPy."""

import numpy as np
from scipy import optimize, stats


def _gaps(means, variances, counts):
    """The best design, and each rival's gap and the variance of that."""
    best = np.argmin(means)
    errors = variances / counts
    return best, np.delete(means - means[best], best), np.delete(errors + errors[best], best)


def aoap(means, variances, counts):
    def least_rate(design):
        _, gaps, nu = _gaps(means, variances, counts + (np.arange(len(means)) == design))
        return np.min(gaps**2 / nu)

    return max(range(len(means)), key=least_rate)


def mcei(means, variances, counts):
    best, gaps, nu = _gaps(means, variances, counts)
    balance = counts**2 / variances
    if balance[best] < np.delete(balance, best).sum():
        return best
    z = -gaps / np.sqrt(nu)
    gains = np.sqrt(nu) * (z * stats.norm.cdf(z) + stats.norm.pdf(z))
    return np.argmax(np.insert(gains, best, -1))


def gcei(means, variances, counts):
    best, gaps, nu = _gaps(means, variances, counts)
    slopes = stats.norm.pdf(gaps, scale=np.sqrt(nu))
    return np.argmax(np.insert(slopes, best, slopes.sum()) * variances / counts**2)


def budget_adaptive_shares(means, variances, budget):
    best, gaps, _ = _gaps(means, variances, 1)
    own = np.delete(variances, best)
    weights = own / gaps**2

    def totals(rivals):
        return np.insert(rivals, best, np.sqrt(variances[best] * np.sum(rivals**2 / own)))

    def excess(level):
        return (
            totals(weights * (level - 2 * np.log(weights))).sum() - totals(weights).sum() - budget
        )

    least = 2 * np.log(weights.max())
    level = least if excess(least) > 0 else optimize.brentq(excess, least, 1e12)
    found = totals(weights * (level - 2 * np.log(weights)))
    return found / found.sum()


def top_two_thompson(means, variances, counts, size, rng):
    """How often each design is run, by drawing again until another one leads."""

    def leaders(count):
        return np.argmin(rng.normal(means, np.sqrt(variances / counts), (count, len(means))), 1)

    first = leaders(size)
    chosen = first.copy()
    again = rng.random(size) < 0.5
    while again.any():
        chosen[again] = leaders(again.sum())
        again &= chosen == first
    return np.bincount(chosen, minlength=len(means)) / size


def halving_pcs(means, sds, budget, count, rng):
    stages = int(np.ceil(np.log2(len(means))))
    alive = np.tile(np.arange(len(means)), (count, 1))
    sums = 0
    for _ in range(stages):
        runs = budget // (stages * alive.shape[1])
        sums = sums + rng.normal(runs * means[alive], np.sqrt(runs) * sds[alive])
        kept = np.argsort(sums, 1)[:, : (alive.shape[1] + 1) // 2]
        alive, sums = (np.take_along_axis(x, kept, 1) for x in (alive, sums))
    return np.mean(alive == np.argmin(means))


def rate_optimal(means, variances):
    """The shares and the rate, as a general constrained problem in their logarithms."""

    def rates(logs):
        _, gaps, nu = _gaps(means, variances, np.exp(logs) / np.exp(logs).sum())
        return np.log(gaps**2 / nu / 2)

    start = np.append(np.zeros(len(means)), rates(np.zeros(len(means))).min())
    bound = {"type": "ineq", "fun": lambda x: rates(x[:-1]) - x[-1]}
    found = optimize.minimize(lambda x: -x[-1], start, constraints=bound, tol=1e-13).x
    return np.exp(found[:-1]) / np.exp(found[:-1]).sum(), np.exp(found[-1])


def pfs(means, stderr):
    """Of the lowest sample mean under fixed counts, by quadrature. Design 0 is the best."""
    z = np.linspace(-15, 15, 6001)
    beaten = stats.norm.logsf((means[0] + stderr[0] * z[:, None] - means[1:]) / stderr[1:])
    return np.trapezoid(stats.norm.pdf(z) * -np.expm1(beaten.sum(axis=1)), z)
