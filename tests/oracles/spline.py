"""SplineOCBAG again, in float64 NumPy, vectorised over macro-replications.

It is the tests' oracle and the benchmark's opponent, so it is linear in the designs like the
library's, but by another route: a covariance-form Kalman filter and the RTS smoother.
A table is a dictionary of arrays of shape (designs, runs), and every replication has a gradient.
The noise is Gaussian and in one regime, and there are no penalties.
"""

import numpy as np
from scipy import stats
from scipy.ndimage import maximum_filter1d
from scipy.special import expit, ndtr, softmax, stdtr

from ocbag_jax._src.allocation.greedy import RIVALS
from ocbag_jax._src.allocation.rivals import FOCUS
from ocbag_jax._src.fits.odd_designs import ODD_DESIGNS, OFFSET_SIZE
from ocbag_jax._src.fits.spline import noise as noise_model
from ocbag_jax._src.fits.spline.kalman import KINKED, MAX_INNOVATION, UNEVEN
from ocbag_jax._src.fits.spline.model import FAINTEST, LEVELS, PRIOR, SHAPES
from ocbag_jax._src.fits.spline.shapes import SIGNIFICANT, WALL_POWER
from ocbag_jax._src.policies.spline import EXPLORING, ROUGHNESS_QUANTILES, SURVEY, spreading_order

INITIAL, PARTS = 2, len(ROUGHNESS_QUANTILES)
PRIOR_SD = np.array([1e3, 1e4, 1e5])


def prior_variance(spacing, dof, scatter):
    """The random walk of log variances, averaged over its drifts."""
    seen = np.where(scatter > 0, dof, 0)
    nu = np.maximum(seen, 1)
    level = np.log(np.where(seen > 0, scatter, 1) / nu) + 1 / nu + 0.27 / nu**2
    precision = (seen > 0) / (2 / nu + 2 / nu**2 + 0.93 / nu**3 + 0.01)
    drift = np.array(noise_model.DRIFTS)[:, None]
    mean = np.zeros((len(drift), dof.shape[1]))
    var, evidence, history = mean + 1e3, np.log(noise_model.DRIFT_PRIOR)[:, None] + mean, []
    for h, reading, weight in zip(spacing, level, precision, strict=True):
        ahead = var + drift * h
        history.append((mean, var, var / ahead))
        surprise, spread = np.maximum(reading - mean, -3 - 2 * np.sqrt(ahead)), 1 + ahead * weight
        evidence = evidence - (np.log(spread) + weight * surprise**2 / spread) / 2
        mean, var = mean + ahead * weight * surprise / spread, ahead / spread
    weights, local = softmax(evidence, 0), []
    for before, before_var, gain in reversed(history):
        local.append((weights * (mean + np.minimum(var, 4) / 2))[1:].sum(0))
        mean, var = before + gain * (mean - before), before_var * (1 - gain) + gain**2 * var
    pooled = scatter.sum(0) / seen.sum(0)
    return np.exp(weights[0] * np.log(pooled) + local[::-1]), weights[0]


def brackets(marked):
    """The nearest marked designs on either side of the step into each design."""
    k, ranks = len(marked), np.arange(len(marked))[:, None]
    before = np.maximum.accumulate(np.where(marked, ranks, 0))[np.maximum(ranks[:, 0] - 1, 0)]
    return before, np.minimum.accumulate(np.where(marked, ranks, k - 1)[::-1])[::-1]


class Data:
    """The standardised table, its noise, and the models."""

    def __init__(self, positions, table):
        self.h, self.n = np.diff(positions, prepend=positions[0]), table["n"]
        seen, dof = self.n > 0, np.maximum(self.n - 1, 0)
        self.origin = np.where(seen, table["f"], np.inf).min(0)
        f = np.where(seen, table["f"] - self.origin, 0)
        self.unit = (
            f.max(0) + np.abs(table["g"]).max(0) / 4 + np.sqrt(table["ff"].sum(0) / dof.sum(0))
        )
        self.f, self.g = f / self.unit, table["g"] / self.unit
        ff, fg, gg = (table[name] / self.unit**2 for name in ("ff", "fg", "gg"))

        (f_prior, f_pooled), (g_prior, g_pooled) = (
            prior_variance(self.h, dof, s) for s in (ff, gg)
        )
        local, pooled = noise_model.LOCAL_WEIGHT, noise_model.POOLED_WEIGHT
        weight = local + (pooled - local) * np.minimum(f_pooled, g_pooled) ** 4
        self.vf, self.vg = (
            (weight * prior + s + maximum_filter1d(prior, 3, 0) - prior) / (weight + dof)
            for prior, s in [(f_prior, ff), (g_prior, gg)]
        )
        self.dof = f_pooled * dof.sum(0) + (1 - f_pooled) * (local + dof)
        sds = np.sqrt(self.vf * self.vg)
        rho = (fg / sds).sum(0) / np.sqrt((ff / self.vf).sum(0) * (gg / self.vg).sum(0))
        rho *= rho**2 / (rho**2 + (1 - rho**2) / (dof.sum(0) - 1))
        rho = (weight * rho * np.sqrt(f_prior * g_prior) + fg) / (weight + dof) / sds
        self.vfg = sds * rho.clip(-noise_model.MAX_CORRELATION, noise_model.MAX_CORRELATION)
        self.coupling = self.vfg / self.vg
        self.left = self.vf - self.coupling * self.vfg

        k = len(positions)
        ranks = np.arange(k)[:, None]
        height = np.maximum(*(np.take_along_axis(self.f, side, 0) for side in brackets(seen)))
        height = np.log(height + np.sqrt(self.vf.min(0)) + 1e-7)
        width = np.log(self.h[(ranks + np.arange(-2, 3)).clip(1, k - 1)].mean(1, keepdims=True))
        self.boost = np.exp(
            WALL_POWER * (height - height.mean(0)).clip(0) - 5 * (width - width.mean())
        )
        signed = self.n * self.g**2 > SIGNIFICANT**2 * self.vg
        self.kink = np.zeros_like(self.g)
        for marked in (signed, seen):
            sides = brackets(marked)
            (left, right), (sure_left, sure_right), ends = (
                [np.take_along_axis(column, side, 0) for side in sides]
                for column in (self.g, signed, marked)
            )
            turns = (
                ~(sure_left & (left > 0)) & ~(sure_right & (right < 0)) & (sure_left | sure_right)
            )
            span = np.maximum(positions[sides[1]] - positions[sides[0]], 1e-12)
            jump = (turns & ends[0] & ends[1]) * (right - left).clip(0)
            self.kink = np.maximum(self.kink, jump**2 * self.h[:, None] / span)
        high = np.log(2 / np.clip(self.h[1:].min(), 0.01, 1) ** 5)
        low = np.minimum(
            np.log(FAINTEST / (self.n / self.left + 10 * self.n / self.vg).sum(0)), high - 5
        )
        self.roughness = np.vstack(
            [0 * low, 0 * low, np.exp(low + (high - low) * LEVELS[:, None]), 1e22 + 0 * low]
        )

    def intensity(self, design, roughness, shape):
        cap = MAX_INNOVATION / max(self.h[design], 1e-30) ** 5
        return np.minimum(roughness * np.where(shape == UNEVEN, self.boost[design], 1), cap)

    def filter(self, roughness, shape, planned=0):
        """Yields the prediction and the update at each design, and the log evidence so far."""
        y = d = c = yd = yc = dc = evidence = np.zeros(roughness.shape)
        yy, dd, cc = (y + sd**2 for sd in PRIOR_SD)
        for i, (h, n) in enumerate(zip(self.h, self.n + planned, strict=True)):
            q, half = self.intensity(i, roughness, shape), h * h / 2
            y, d = y + h * d + half * c, d + h * c
            top, middle = yd + h * dd + half * dc, yc + h * dc + half * cc
            yy = yy + h * (yd + top) + half * (yc + middle) + q * (h**5 / 20)
            yd, yc = top + h * middle + q * (h**4 / 8), middle + q * (h**3 / 6)
            dd, dc, cc = (
                dd + h * (2 * dc + h * cc) + q * (h**3 / 3),
                dc + h * cc + q * half,
                cc + q * h,
            )
            if self.kink[i].any():
                jump = np.where(shape == KINKED, self.kink[i], 0)
                yy, yd, dd = yy + jump * (h * h / 2), yd + jump * (h / 2), dd + jump
            ahead = (y, d, c), (yy, yd, yc, dd, dc, cc)
            for is_value in (True, False) if n.any() else ():
                if is_value:
                    coupling, weight = self.coupling[i], n / self.left[i]
                    a, b, e = yy - coupling * yd, yd - coupling * dd, yc - coupling * dc
                    own, miss = (
                        a - coupling * b,
                        self.f[i] - coupling * self.g[i] - y + coupling * d,
                    )
                else:
                    a, b, e, own, miss, weight = yd, dd, dc, dd, self.g[i] - d, n / self.vg[i]
                spread = 1 + weight * own
                gain = weight / spread
                evidence = evidence - (np.log(spread) + gain * miss * miss) / 2
                ga, gb, ge = gain * a, gain * b, gain * e
                y, d, c = y + ga * miss, d + gb * miss, c + ge * miss
                yy, yd, yc, dd, dc, cc = (
                    yy - ga * a,
                    yd - ga * b,
                    yc - ga * e,
                    dd - gb * b,
                    dc - gb * e,
                    cc - ge * e,
                )
            yield ahead, ((y, d, c), (yy, yd, yc, dd, dc, cc)), evidence

    def weights(self):
        for *_, evidence in self.filter(self.roughness, SHAPES[:, None]):  # noqa: B007
            pass
        return softmax(evidence + np.log(PRIOR)[:, None], 0)

    def smooth(self, roughness, shape, planned=0, with_covariance=True):
        """Means (k, 3, ...), covariances (k, 3, 3, ...), and the gain of each step back."""
        steps = list(self.filter(roughness, shape, planned))
        means, covariances, gains = [np.array(steps[-1][1][0])], [full(steps[-1][1][1])], []
        for i in range(len(steps) - 1, 0, -1):
            (ahead, ahead_cov), (mean, cov), h = steps[i][0], steps[i - 1][1], self.h[i]
            cov = full(cov)
            moved = np.stack(
                [
                    cov[:, 0] + h * cov[:, 1] + h * h / 2 * cov[:, 2],
                    cov[:, 1] + h * cov[:, 2],
                    cov[:, 2],
                ],
                1,
            )
            gain = divided(moved, ahead_cov)
            means.append(mean + apply(gain, means[-1] - ahead))
            if with_covariance:
                change = np.einsum("ij...,jk...->ik...", gain, covariances[-1] - full(ahead_cov))
                covariances.append(cov + np.einsum("ij...,kj...->ik...", change, gain))
            gains.append(gain)
        return np.array(means[::-1]), np.array(covariances[::-1]), gains[::-1]

    def means(self):
        """Of the fit, before any design is allowed to stand apart from it."""
        curves = self.smooth(self.roughness, SHAPES[:, None], with_covariance=False)[0][:, 0]
        return self.origin + self.unit * (self.weights() * curves).sum(1)

    def upset_risks(self, states, covariances):
        """The chance that each design is odd and that this changes the selection."""
        mean, variance, c = states[:, 0], covariances[:, 0, 0], self.coupling
        reading_var = variance - 2 * c * covariances[:, 0, 1] + c * c * covariances[:, 1, 1]
        precision, runs = self.n / self.left, np.arange(mean.shape[1])
        residual = (self.n > 0) * (self.f - mean - c * (self.g - states[:, 1]))
        free, height, best = (
            (1 - precision * reading_var).clip(1e-3, 1),
            mean - mean.min(0),
            mean.argmin(0),
        )
        usual = (OFFSET_SIZE * height.max(0)) ** 2 + 4 / np.maximum(precision, 1 / self.vf)
        prior_var = np.minimum(usual, 4 * self.vf) + height**2 + residual**2
        wider, t = 1 + prior_var * precision * free, residual * np.sqrt(precision / free)
        factor = stats.t.logpdf(t, self.dof, scale=np.sqrt(wider)) - stats.t.logpdf(t, self.dof)
        chance = expit(factor + np.log(ODD_DESIGNS / len(mean)))
        own = mean + residual * (1 - 1 / wider)
        lead = own - mean[best, runs]
        lead[best, runs] = np.partition(mean, 1, 0)[1] - own[best, runs]
        sd = np.sqrt(variance + free * free * prior_var / wider + variance[best, runs])
        return chance * stdtr(self.dof, -lead / sd)


def full(upper):
    a, b, c, d, e, f = upper
    return np.array([[a, b, c], [b, d, e], [c, e, f]])


def apply(matrix, vector):
    return np.einsum("ij...,j...->i...", matrix, vector)


def divided(matrix, upper):
    """`matrix` times the inverse of a symmetric matrix, by its LDL factors."""
    a, b, c, d, e, f = upper
    d, e = d - b * b / a, e - b * c / a
    second = matrix[:, 1] - matrix[:, 0] * (b / a)
    third = (matrix[:, 2] - matrix[:, 0] * (c / a) - second * (e / d)) / (f - c * c / a - e * e / d)
    second = (second - e * third) / d
    return np.stack([(matrix[:, 0] - b * second - c * third) / a, second, third], 1)


def covariance_with(covariances, gains, contrast):
    """Of Σ contrast·y with each design's state. `contrast` has shape (k, contrasts, runs)."""
    result, link = (
        np.empty((len(contrast), 3, *contrast.shape[1:])),
        np.zeros((3, *contrast.shape[1:])),
    )
    for i in range(len(contrast)):
        link = apply(gains[i - 1].swapaxes(0, 1)[:, :, None], link) if i else link
        link[0] += contrast[i]
        result[i] = apply(covariances[i][:, :, None], link)
    later = np.zeros_like(link)
    for i in range(len(contrast) - 1, 0, -1):
        later = apply(gains[i - 1][:, :, None], later + covariances[i, 0][:, None] * contrast[i])
        result[i - 1] += later
    return result


def explore(counts, size):
    k, spent = len(counts), counts[:, 0].sum()
    order, survey = spreading_order(k), min(SURVEY, k)
    beyond, surveying = max(spent + size - survey * INITIAL, 0), spent < survey * INITIAL
    visits = (
        survey + (beyond + INITIAL - 1 if surveying else int(EXPLORING * beyond**0.5)) // INITIAL
    )
    lacking = (INITIAL * ((visits - np.arange(k) + k - 1) // k)[:, None] - counts[order]).clip(0)
    unsurveyed = (INITIAL - counts[order[:survey]]).clip(0).sum(0)
    allowed = size if surveying else np.clip(unsurveyed, (size + 1) // 2, size)
    return np.clip(allowed - (lacking.cumsum(0) - lacking), 0, lacking)[np.argsort(order)]


def allocate(positions, table, size):
    planned = explore(table["n"], size)
    rest = size - planned.sum(0)
    if not rest.any():
        return planned
    data, runs, ranks = (
        Data(positions, table),
        np.arange(len(rest)),
        np.arange(len(positions))[:, None, None],
    )
    posterior, explored, chosen = data.weights().cumsum(0), planned.copy(), []
    for part, quantile in enumerate(ROUGHNESS_QUANTILES):
        model = (posterior < quantile).sum(0)
        states, covariances, gains = data.smooth(
            data.roughness[model, runs], SHAPES[model], planned * (part > 0)
        )
        if part == 0:
            means = states[:, 0]
            best = means.argmin(0)
            is_best = 1.0 * (ranks == best)
        with_best = covariance_with(covariances, gains, is_best)[:, 0, 0]
        zeta = np.maximum(covariances[:, 0, 0] + with_best[best, runs] - 2 * with_best, 1e-20)
        squares = np.where(is_best[:, 0], np.inf, (means - means[best, runs]) ** 2 / zeta)
        if part == 0:
            risks, fit_risk = data.upset_risks(states, covariances), ndtr(-np.sqrt(squares.min(0)))
        reached = softmax(-FOCUS * squares, 0).cumsum(0)
        rivals = (reached[:, None] < (np.arange(RIVALS)[:, None] + 0.5) / RIVALS).sum(0)
        y, d, _ = covariance_with(covariances, gains, (ranks == rivals) - is_best).swapaxes(0, 1)
        n = (rest + PARTS - 1 - part) // PARTS
        yy, yd, dd = (
            (covariances[:, i, j] + noise / n.clip(1))[:, None]
            for i, j, noise in [(0, 0, data.vf), (0, 1, data.vfg), (1, 1, data.vg)]
        )
        gain = (dd * y * y - 2 * yd * y * d + yy * d * d) / (yy * dd - yd * yd) / zeta[rivals, runs]
        chosen.append(gain.sum(1).argmax(0))
        planned[chosen[-1], runs] += n
    checking = runs_for_odd_designs(risks, fit_risk, table["n"] + explored, rest)
    planned, rest = explored + checking, rest - checking.sum(0)
    for part, designs in enumerate(chosen):
        planned[designs, runs] += (rest + PARTS - 1 - part) // PARTS
    return planned


def runs_for_odd_designs(risks, fit_risk, counts, size):
    spent = counts.sum(0)
    lacking = (np.floor((spent + size) * risks / (risks.sum(0) + fit_risk + 1e-300)) - counts).clip(
        0
    )
    reach = lacking.cumsum(0) / lacking.sum(0).clip(1) * np.minimum(lacking.sum(0), size // 2)
    offset = (spent * (5**0.5 - 1) / 2 + 0.5) % 1
    return np.diff((reach + offset).astype(int), axis=0, prepend=0)


def simulate(problem, table, counts, rng):
    """Add `counts` replications of a test function with constant, independent noise."""
    at = np.nonzero(counts)
    n, old, width = counts[at], table["n"][at], float(problem.grid.half_width)
    sd, gradient_sd, z = (
        problem.simulator.value_sd,
        problem.simulator.gradient_sd * width,
        rng.normal(size=(3, len(n))),
    )
    first, other = (2 * rng.gamma((n - lost).clip(0) / 2) for lost in (1, 2))
    df = problem.simulator.means[at[0]] + sd * z[0] / np.sqrt(n) - table["f"][at]
    dg = problem.simulator.slopes[at[0]] * width + gradient_sd * z[1] / np.sqrt(n) - table["g"][at]
    share = n / (n + old)
    changes = {
        "n": n,
        "f": share * df,
        "g": share * dg,
        "ff": sd**2 * first + old * share * df * df,
        "fg": sd * gradient_sd * np.sqrt(first) * z[2] + old * share * df * dg,
        "gg": gradient_sd**2 * (other + (n > 1) * z[2] ** 2) + old * share * dg * dg,
    }
    for name, change in changes.items():
        table[name][at] += change
    return table


def final_table(problem, budget, batch, macro_reps, seed):
    rng, shape = np.random.default_rng(seed), (problem.grid.size, macro_reps)
    table = {name: np.zeros(shape) for name in ("f", "g", "ff", "fg", "gg")} | {
        "n": np.zeros(shape, int)
    }
    size, positions = 3 * INITIAL, positions_of(problem)
    while size:
        table = simulate(problem, table, allocate(positions, table, size), rng)
        size = min(batch, budget - table["n"][:, 0].sum())
    return table


def positions_of(problem):
    return 2 * (problem.designs - problem.designs[0]) / np.ptp(problem.designs) - 1


def study(problem, budget, batch, macro_reps, seed):
    """The PCS of `SplineOCBAG(batch=batch)` on a test function with sorted designs."""
    table = final_table(problem, budget, batch, macro_reps, seed)
    return np.mean(problem.regrets[Data(positions_of(problem), table).means().argmin(0)] == 0)
