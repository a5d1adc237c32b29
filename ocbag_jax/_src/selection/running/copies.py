"""Notice a simulator that draws from a generator of its own, of which each worker has a copy."""

import collections
import os

from ocbag_jax._src.problems.identity import holds_generator
from ocbag_jax._src.problems.python_simulator import Job, Outcome, Simulate
from ocbag_jax._src.selection.running.remote import Reply

COPIED_GENERATOR = (
    "The simulator never draws from the rng that it is given, and seems to use a generator of its "
    "own. Each worker has a copy of that generator, so the workers repeat the same values and the "
    "PCS is overstated. Draw every random number from rng, the second argument."
)
_MOST_KEPT = 10_000  # copies repeat each other from their first values on


class CopyWatch:
    def __init__(self, simulate: Simulate) -> None:
        self._simulate, self._used_rng = simulate, False
        self._processes: set[int] = set()
        self._runs: list[tuple[int, float]] = []  # the design and the value

    def see(self, job: Job, reply: Reply) -> None:
        self._used_rng |= reply.used_rng
        is_copy = reply.process != os.getpid()  # threads share the one generator
        if is_copy and isinstance(reply.outcome, Outcome) and len(self._runs) < _MOST_KEPT:
            self._processes.add(reply.process)
            self._runs.append((job.design, reply.outcome.value))

    @property
    def doubts(self) -> list[str]:
        distinct = set(self._runs)
        if self._used_rng or len(distinct) == len(self._runs):
            return []
        # A simulator with no noise repeats itself too, but never varies at a design.
        varies = max(collections.Counter(design for design, _ in distinct).values()) > 1
        if varies and len(self._processes) > 1:
            return [COPIED_GENERATOR]
        try:
            return [COPIED_GENERATOR] * holds_generator(self._simulate)
        except Exception:  # it looks into the user's objects, and must not cost them the result
            return []
