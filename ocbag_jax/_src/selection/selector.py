"""Ask and tell from Python, for people who keep their own loop."""

import numpy as np
from numpy.typing import ArrayLike

from ocbag_jax._src.base import checks
from ocbag_jax._src.compiler.options import release_programs_if_crowded
from ocbag_jax._src.loop.confirmation import BEGINS_AT_PCS, checked_confirm
from ocbag_jax._src.policies.defaults import default_policy
from ocbag_jax._src.policies.protocol import Policy, checked_policy
from ocbag_jax._src.selection.confirmation import Assessment, Rules
from ocbag_jax._src.selection.record import Record
from ocbag_jax._src.selection.report import report
from ocbag_jax._src.selection.result import Result


class Selector:
    """Tell it replications, at any designs and in any order; ask it where to simulate next.

    Args:
        designs: Distinct numbers, in any order.
        policy: By default `SplineOCBAG()`.
        maximize: Whether higher is better.
        tolerance: A design this close to the best counts as correct.
        confirm: The runs that the selected design needs to count as confirmed, as in `select`.
            Once the PCS reaches 0.95, `ask` plans the runs that would confirm. 0 turns that off.

    >>> selector, rng = Selector([0.0, 1.0, 2.0, 3.0]), np.random.default_rng(0)
    >>> for _ in range(4):
    ...     for x in selector.ask(20):
    ...         selector.tell(x, (x - 2) ** 2 + 0.3 * rng.normal())
    >>> selector.result().best_design
    2.0
    """

    def __init__(
        self,
        designs: ArrayLike,
        policy: Policy | None = None,
        *,
        maximize: bool = False,
        tolerance: float = 0.0,
        confirm: int | None = None,
    ) -> None:
        record, floor = Record.empty(designs, maximize, tolerance, seed=0), checked_confirm(confirm)
        policy = default_policy(record.grid) if policy is None else checked_policy(policy)
        self._now = Assessment(Rules(policy, floor, BEGINS_AT_PCS if floor else None), record)
        release_programs_if_crowded()

    def ask(self, size: int | None = None) -> np.ndarray:
        """The design of each replication to make next: `size` of them, or the policy's batch.

        It changes nothing, so it gives the same answer until more is told.
        """
        wanted = None if size is None else checks.whole_number("size", size, 1, 10**8)
        counts = self._now.plan(wanted, least=self._now.runs_to_confirm)
        return np.repeat(self._now.record.designs, counts)

    def tell(self, x: ArrayLike, value: ArrayLike, gradient: ArrayLike | None = None) -> None:
        """Add one replication, or arrays of them. A gradient of None or NaN is a missing one.

        A masked gradient is missing too, and a replication whose `x` or value is masked is left
        out. If anything is refused, nothing is added.
        """
        if isinstance(value, tuple) and len(value) == 2 and gradient is None and not np.ndim(x):
            raise TypeError(
                "value is a pair: write tell(x, value, gradient), or give two values as a list"
            )
        (points, no_x), (values, no_value), (gradients, _) = map(_unmasked, (x, value, gradient))
        if gradient is None:
            gradients = np.full(values.shape, np.nan)
        if (
            values.ndim != 1
            or gradients.shape != values.shape
            or points.shape not in ((1,), values.shape)
        ):
            raise ValueError(
                "x, value and gradient must be numbers, or flat and equally long, but have shapes "
                f"{points.shape}, {values.shape} and {gradients.shape}"
            )
        kept = ~(no_x | no_value)
        points = checks.finite("x", np.broadcast_to(points, values.shape)[kept])
        values, gradients = values[kept], gradients[kept]
        for row in np.flatnonzero(~np.isfinite(values) | np.isinf(gradients))[:1]:
            raise ValueError(
                f"value and gradient must be finite, but are {values[row]} and {gradients[row]} "
                f"at design {points[row]:g}"
            )
        record = self._now.record.with_runs(self._locate(points), values, gradients)
        self._now = Assessment(self._now.rules, record)

    def result(self) -> Result:
        """The best design so far, its PCS, and the evidence."""
        return report(self._now, float(self._now.record.replications))

    def _locate(self, points: np.ndarray) -> np.ndarray:
        designs = self._now.record.designs
        order = np.argsort(designs)
        ordered = designs[order]
        index = order[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, points)]
        # Room for a trip through float32, but never a noticeable part of the way to a neighbour.
        slack = min(2e-7 * np.abs(designs).max(), np.diff(ordered).min(initial=np.inf) / 100)
        for row in np.flatnonzero(np.abs(designs[index] - points) > slack)[:1]:
            raise ValueError(
                f"x = {points[row]:.12g} is not a design; the nearest is {designs[index[row]]:.12g}"
            )
        return index


def _unmasked(numbers: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    """Floats with NaN in the masked places, and those places."""
    if isinstance(numbers, list | tuple) and any(map(np.ma.is_masked, numbers)):
        numbers = np.ma.hstack(numbers)
    array = np.ma.atleast_1d(np.ma.asarray(numbers, np.float64))
    return array.filled(np.nan), np.ma.getmaskarray(array)
