"""Ask and tell from Python, for people who keep their own loop."""

import numpy as np
from numpy.typing import ArrayLike

from ocbag_jax._src.base import checks
from ocbag_jax._src.compiler.options import release_programs_if_crowded
from ocbag_jax._src.policies.protocol import Policy, checked_policy
from ocbag_jax._src.policies.spline import SplineOCBAG
from ocbag_jax._src.selection.record import Record
from ocbag_jax._src.selection.report import notice_fixed_seed, report
from ocbag_jax._src.selection.result import Result


class Selector:
    """Tell it replications, at any designs and in any order; ask it where to simulate next.

    Args:
        designs: Distinct numbers, in any order.
        policy: By default `SplineOCBAG()`.
        maximize: Whether higher is better.
        tolerance: A design this close to the best counts as correct.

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
    ) -> None:
        self._policy = SplineOCBAG() if policy is None else checked_policy(policy)
        self._record = Record.empty(designs, maximize, tolerance, seed=0)
        release_programs_if_crowded()

    def ask(self, size: int | None = None) -> np.ndarray:
        """The design of each replication to make next: `size` of them, or the policy's batch.

        It changes nothing, so it gives the same answer until more is told.
        """
        wanted = None if size is None else checks.whole_number("size", size, 1, 10**8)
        return np.repeat(self._record.designs, self._record.plan(self._policy, wanted))

    def tell(self, x: ArrayLike, value: ArrayLike, gradient: ArrayLike | None = None) -> None:
        """Add one replication, or arrays of them. A gradient of None or NaN is a missing one.

        If anything is refused, nothing is added.
        """
        if isinstance(value, tuple) and len(value) == 2 and gradient is None and not np.ndim(x):
            raise TypeError(
                "value is a pair: write tell(x, value, gradient), or give two values as a list"
            )
        points = np.atleast_1d(checks.finite("x", x))
        values = np.atleast_1d(np.asarray(value, np.float64))
        gradients = np.atleast_1d(np.asarray(gradient, np.float64))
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
        points = np.broadcast_to(points, values.shape)
        for row in np.flatnonzero(~np.isfinite(values) | np.isinf(gradients))[:1]:
            raise ValueError(
                f"value and gradient must be finite, but are {values[row]} and {gradients[row]} "
                f"at design {points[row]:g}"
            )
        self._record = self._record.with_runs(self._locate(points), values, gradients)

    def result(self) -> Result:
        """The best design so far, its PCS, and the evidence."""
        notice_fixed_seed(self._record)
        return report(self._record, self._policy, float(self._record.replications))

    def _locate(self, points: np.ndarray) -> np.ndarray:
        designs = self._record.designs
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
