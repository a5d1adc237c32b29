"""From a record of replications to a result, with every reason to doubt it."""

import dataclasses
import logging
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.errors import SelectionWarning
from ocbag_jax._src.compiler.options import decision
from ocbag_jax._src.fits.spline.gradient_check import raises_alarm
from ocbag_jax._src.policies.protocol import Z_95, Policy
from ocbag_jax._src.policies.spline import SplineOCBAG
from ocbag_jax._src.problems.jax_simulator import unresolved_values
from ocbag_jax._src.selection.record import Record
from ocbag_jax._src.selection.result import Result

LACK_OF_FIT_LEVEL = 1e-3


def report(
    record: Record,
    policy: Policy,
    spent: float,
    stopped_by: str | None = None,
    simulated_in: np.dtype | None = None,
    known_doubts: Sequence[str] = (),
) -> Result:
    """`simulated_in` is the precision of a JAX simulator's values."""
    result = _result(record, policy, spent, stopped_by)
    doubts = list(known_doubts)
    if result.lack_of_fit:
        doubts.append(
            f"The data do not fit the quadratic that {type(policy).__name__} assumes, so its "
            "selection and PCS may be wrong. The default policy, SplineOCBAG, does not assume one."
            + (" Wrong gradients show this way too." if policy.uses_gradients else "")
        )
    if policy.uses_gradients and gradients_disagree(record):
        alone = _result(record, SplineOCBAG(use_gradients=False), spent, stopped_by)
        result = dataclasses.replace(result, gradients_disagree=True, values_only=alone)
        doubts.append(
            "The gradients disagree with the values beyond their noise, so the selection and its "
            f"PCS may be wrong. The values alone select {alone.best_design:.10g}, with PCS "
            f"{alone.pcs:.3f} (result.values_only). Check the gradient, or run with values only: "
            "SplineOCBAG(use_gradients=False), or --values-only."
        )
    if simulated_in is not None and _unresolved(result, simulated_in):
        doubts.append(unresolved_values(simulated_in, result.means[result.best_index]))
    if result.pcs < 0.95 and checks.float_dtype() == np.float32 and _towering(record, 1e6).any():
        doubts.append(
            "Some values are over a million times further from the best than most, and float32 "
            f"blurs the rest beside them. Leave those designs out, or {checks.X64_MEND}."
        )
    if record.table.count.max() < 2:
        doubts.append("No design has two replications yet, so the noise is unknown.")
    for doubt in doubts:
        warnings.warn(doubt, SelectionWarning, stacklevel=3)
    return dataclasses.replace(result, warnings=tuple(doubts))


def notice_fixed_seed(record: Record) -> None:
    """A notice and not a doubt, since a simulator without noise gives the same data."""
    if record.table.count.max() > 1 and not record.table.value_scatter.any():
        logging.getLogger("ocbag_jax").warning(
            "No design's values ever varied. If the simulator is random, it is fixing its own "
            "seed, and this result rests on one draw a design: give each run its own stream."
        )


def gradients_disagree(record: Record) -> bool:
    if len(record.designs) < 2 or not np.any(record.table.gradient_count):
        return False
    # A penalty for infeasible designs is a jump that no gradient shows, and that matters to none.
    penalised = _towering(record, 300)
    table = jax.tree.map(lambda field: np.where(penalised, 0, field), record.table)
    state = dataclasses.replace(record, table=table).state()
    return bool(decision(raises_alarm, state.grid.size)(state.grid, state.table))


def _towering(record: Record, factor: float) -> np.ndarray:
    """The designs that are `factor` times further from the best than the median, noise included."""
    table: Any = record.table
    seen, distance = table.count > 0, np.abs(table.value_mean - record.scale()[0])
    usual = np.median((distance + np.sqrt(table.value_scatter / np.maximum(table.count, 1)))[seen])
    return seen & (distance > factor * usual) & (usual > 0)


def _result(record: Record, policy: Policy, spent: float, stopped_by: str | None) -> Result:
    chosen, (origin, unit) = record.recommend(policy), record.scale()
    table: Any = record.table
    means = origin + unit * chosen.means.astype(np.float64)
    margin = Z_95 * abs(unit) * chosen.stderr.astype(np.float64)
    return Result(
        best_index=int(chosen.best_index),
        best_design=float(record.designs[chosen.best_index]),
        pcs=float(chosen.pcs),
        counts=table.count.astype(np.int64),
        spent=round(spent, 9),
        stopped_by=stopped_by,
        designs=record.designs.copy(),
        means=means,
        lower=means - margin,
        upper=means + margin,
        sample_means=np.where(table.count > 0, table.value_mean, np.nan),
        lack_of_fit=bool(chosen.fit_p_value < LACK_OF_FIT_LEVEL),
        gradients_disagree=False,
        values_only=None,
        warnings=(),
        policy=repr(policy),
    )


def _unresolved(result: Result, dtype: np.dtype) -> bool:
    """Whether rounding, and not noise, is what blurs the best design and the runner-up."""
    if dtype == np.float64 or len(result.designs) < 2:
        return False
    best = result.best_index
    blur = 4 * float(np.finfo(dtype).eps) * abs(result.means[best])
    gap = np.sort(np.abs(result.means - result.means[best]))[1]
    return bool(gap < blur and result.upper[best] - result.means[best] < 4 * blur)
