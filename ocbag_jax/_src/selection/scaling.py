"""An output's table in the units that a policy sees, chosen so that float32 blurs no close call.

Means are measured from the *pivot*, the design at which the selection is decided. Designs that are
very far from it on either side are drawn in, in their order, and are reported from their own runs.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.fits.readings import STEADY, capped, penalty_ceiling, sample_sds, standardised
from ocbag_jax._src.samples.normal import student_widening
from ocbag_jax._src.samples.summary import Summary

_BEHIND = 1e3  # times the ceiling for penalties: still plainly one, yet within float32's reach
_AHEAD = 3e3  # times the pivot's closest call
_CLEAR = 1e-4  # of its height: a noise whose averages float32 still resolves
_RESOLVED = 2e-6  # of its height: a step that float32 keeps through a model's own scaling


class Scale(NamedTuple):
    """The way back from a state's units: the caller's value is `origin + unit * value`."""

    origin: float
    unit: float  # negative when higher is better
    own: np.ndarray  # in the caller's order: the designs that this does not hold for
    own_means: np.ndarray  # from each design's own runs, in the caller's units
    own_stderr: np.ndarray

    def times(self, factor: float) -> "Scale":
        """For a `factor` of 1 or −1."""
        turned = self._replace(origin=factor * self.origin, unit=factor * self.unit)
        return turned._replace(own_means=factor * self.own_means)

    def estimates(self, means: np.ndarray, stderr: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fitted means and their errors, or a design's own where the state does not hold them."""
        means = np.where(self.own, self.own_means, self.origin + self.unit * means.astype(float))
        return means, np.where(self.own, self.own_stderr, abs(self.unit) * stderr.astype(float))

    def gap_stderr(self, fitted: Any, stderr: np.ndarray, reference: int) -> np.ndarray:
        """Of each design's gap to `reference`. `stderr` is already in the caller's units."""
        found = abs(self.unit) * np.asarray(fitted, np.float64)
        found = np.where(self.own | self.own[reference], np.hypot(stderr, stderr[reference]), found)
        found[reference] = 0
        return found


class Rescaled(NamedTuple):
    table: Summary
    bounds: np.ndarray
    scale: Scale


def in_own_units(losses: Summary, pivot: float, bounds: Any, pretended: np.ndarray) -> Rescaled:
    """The standardised table and bounds. Lower is better, or for a constraint more feasible.

    A design that always fails gets its `pretended` runs, as a penalty beyond the bounds.
    """
    seen = losses.count > 0
    known = np.asarray(losses.known)
    means = np.where(seen, losses.value_mean, pivot)
    points = np.append(means, bounds)
    points = _tied(points) if known.any() else points
    heights = points - points[np.argmin(np.abs(points - pivot))]
    size = len(means)
    errors = sample_sds(losses)
    distances = np.abs(heights[:size])
    behind = _BEHIND * penalty_ceiling(dataclasses.replace(losses, value_mean=distances))
    closest = np.min(distances + errors, where=distances > 0, initial=np.inf)
    ahead = _AHEAD * (closest + errors[np.argmin(np.where(seen, distances, np.inf))])
    drawn, slopes = _drawn_in(heights, np.where(heights < 0, ahead, behind))
    moved = (drawn != heights)[:size]
    drawn = _kept_apart(drawn, points) if known.any() else drawn

    # Noise that could reach the pivot must still do so.
    is_steady = distances > STEADY * errors
    shrink = np.where(is_steady, slopes[:size], ratio(abs(drawn[:size]), distances))
    shrink = np.where(moved, shrink, 1)
    for bound, end in zip(points[size:], drawn[size:], strict=True):
        # A bound may be far from the pivot or the lowest mean. Close calls there are magnified.
        clear = _CLEAR * max(abs(end), end - drawn[:size].min())
        call = np.abs(means - bound) + errors
        blurred = (errors > 0) & (call * shrink < clear)
        if np.isfinite(bound) and blurred.any():
            shrink[blurred] = clear / call[blurred]
            drawn[:size][blurred] = end + (shrink * (means - bound))[blurred]
            moved |= blurred
    table = losses.rescaled(means, shrink, 1).rescaled(-drawn[:size], 1, 1)
    table = table.keeping_gradients(table.per_partial(~moved))
    table = capped(table, 10 * (behind + np.ptp(drawn[:size])))[0]  # for its steepest gradients
    if pretended.any():
        ends = np.abs(drawn[size:])
        height = max(100 * standardised(table)[2], 10 * ends[np.isfinite(ends)].max(initial=0))
        failing: Any = np.where(pretended > 0, height, table.value_mean)
        table = dataclasses.replace(table, count=table.count + pretended, value_mean=failing)
    table, origin, unit = standardised(table)
    resolution = _RESOLVED * np.maximum(distances, np.nan_to_num(closest, posinf=0))
    rounded = (errors > 0) & (errors < resolution)
    own = moved | known | rounded | (pretended > 0)
    runs: Any = np.maximum(losses.count, 2) * 1.0
    stderr = errors / np.sqrt(runs) * student_widening(runs - 1)
    # A single run shows only that its design is far from the rest.
    stderr = np.where((losses.count == 1) & ~known, np.abs(means - pivot - origin) / 2, stderr)
    scale = Scale(pivot + float(origin), float(unit), own, np.where(seen, means, np.nan), stderr)
    return Rescaled(table, (drawn[size:] - origin) * (1 / unit), scale)


def pivot_of_rank(losses: Summary, eligible: np.ndarray, rank: int) -> float:
    """The last mean in a selection of `rank` designs, of the `eligible` if any have runs."""
    seen = losses.count > 0
    counted = seen & eligible if np.any(seen & eligible) else seen
    means = losses.value_mean[counted]
    # A mean that is low only by its own large noise would blur all the others.
    order = np.argsort(means + sample_sds(losses)[counted])
    return float(means[order[:rank][-1]]) if len(means) else 0.0


def pivot_of_set(losses: Summary) -> float:
    """Where any comparison may count: the lowest mean that has one of the closer calls."""
    seen = losses.count > 0
    order = np.argsort(losses.value_mean[seen])
    errors = sample_sds(losses)[seen][order]
    calls = np.diff(losses.value_mean[seen][order]) + errors[1:] + errors[:-1]
    finest = np.min(calls, where=errors[1:] > 0, initial=np.inf)
    first = np.append(calls <= _AHEAD * finest, True).argmax()
    return float(losses.value_mean[seen][order[first]]) if seen.any() else 0.0


def pivot_of_bounds(losses: Summary, bounds: np.ndarray) -> float:
    """The mean that is nearest to a bound."""
    means = losses.value_mean[losses.count > 0]
    return float(means[np.abs(means[:, None] - bounds).min(axis=1).argmin()]) if len(means) else 0.0


def _drawn_in(heights: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Heights that grow as a double logarithm beyond their limits, and the slope of that map."""
    far = np.isfinite(heights) & (np.abs(heights) > limits)
    limits = np.where(far, limits, 1)
    logs = np.log(np.where(far, np.abs(heights), 1)) - np.log(limits)
    drawn = np.sign(heights) * limits * (1 + np.log1p(logs))
    return np.where(far, drawn, heights), np.exp(-logs) / (1 + logs)


def _tied(points: np.ndarray) -> np.ndarray:
    """With the points that differ by rounding alone made equal."""
    values, index = np.unique(points, return_inverse=True)
    sizes = np.minimum(abs(values[1:]), abs(values[:-1]))
    is_new = np.append(True, np.diff(values) > 4 * np.finfo(float).eps * sizes)
    return values[is_new][np.cumsum(is_new) - 1][index]


def _kept_apart(heights: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The heights, with those of unequal points far enough apart to stay unequal in float32."""
    finite = np.isfinite(points)
    _, first, index = np.unique(points[finite], return_index=True, return_inverse=True)
    values = heights[finite][first]
    lacking = np.maximum(_RESOLVED * (values[1:] - values[0]) - np.diff(values), 0)
    apart = heights.copy()
    apart[finite] = (values + np.append(0, np.cumsum(lacking)))[index]
    return apart
