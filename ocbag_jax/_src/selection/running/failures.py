"""What `on_failure="skip"` does about replications that fail."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ocbag_jax._src.base.errors import SimulationError
from ocbag_jax._src.designs.listing import label
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.problems.python_simulator import RAISED_BY_SIMULATOR, FailedRun
from ocbag_jax._src.selection.deciding.record import Record

# This many failures in a row, of designs not known to fail, mean that the simulator is broken.
MOST_IN_A_ROW = 25
# A design is given up once its failures, with no success, are this unlikely at the others' rate.
_UNLIKELY = 1e-4


def can_be_skipped(error: BaseException) -> bool:
    """A failure of one replication, as against a fault that every other would meet too."""
    notes = getattr(error, "__notes__", ())
    by_simulator = any(note.startswith(RAISED_BY_SIMULATOR) for note in notes)
    dead_worker = type(error).__name__ == "KilledWorker"  # Dask's
    return (
        isinstance(error, FailedRun)
        or dead_worker
        or (by_simulator and isinstance(error, Exception))
    )


def with_failures(
    record: Record, designs: Sequence[int], counted: np.ndarray, pretend: int
) -> Record:
    """Add failures at these designs, and give up those that have never done anything else.

    Args:
        record: With the batch's successes already in it.
        designs: One entry for each failure.
        counted: Each design's failures since the simulator first gave a value anywhere.
        pretend: The runs that the policy wants at a design before it leaves it alone.
    """
    failures = record.failures + np.bincount(
        np.array(designs, int), minlength=record.grid.size
    ).astype(np.int32)
    works = record.table.count > 0
    rate = (counted[works].sum() + 1) / (counted[works].sum() + record.replications + 2)
    hopeless = ~works & (counted >= max(math.log(_UNLIKELY) / math.log(rate), 3))
    return dataclasses.replace(record, failures=failures, pretended=np.asarray(pretend * hopeless))


def runs_elsewhere(record: Record, most: int) -> np.ndarray:
    """While nothing has worked: a run at each of a few designs that have failed least."""
    turn = np.asarray(record.grid.in_callers_order(record.grid.spread_rank))
    chosen = np.lexsort((turn, record.failures))[: min(most, 5)]
    return np.bincount(chosen, minlength=record.grid.size)


def check_can_avoid(policy: Policy, record: Record) -> None:
    named = policy.as_named
    if named.needs_every_design:
        design = int(np.argmax(record.pretended))
        raise SimulationError(
            f"every replication at design {label(record.designs, design)} (index {design}) has "
            f"failed, and {type(named).__name__} cannot do without it. Leave that design out, or "
            "go on with the default policy"
        )
