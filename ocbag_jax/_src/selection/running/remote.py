"""One replication in a worker: how its outcome or error comes back, and whether workers repeat."""

import collections
import contextlib
import os
import pickle
import traceback
from typing import Any, NamedTuple

import numpy as np

from ocbag_jax._src.problems import python_simulator
from ocbag_jax._src.problems.identity import holds_generator
from ocbag_jax._src.problems.python_simulator import Job, Outcome, Simulate

COPIED_GENERATOR = (
    "The simulator never draws from the rng that it is given, and seems to use a generator of its "
    "own. Each worker has a copy of that generator, so the workers repeat the same values and the "
    "PCS is overstated. Draw every random number from rng, the second argument."
)
_MOST_KEPT = 10_000  # copies repeat each other from their first values on


class Reply(NamedTuple):
    outcome: "Outcome | Raised"
    process: int
    used_rng: bool  # whether the simulator drew from the generator that it was given


def reply_to(job: Job, unique: str = "") -> Reply:
    """`unique` is new each time, or Dask would replay an old outcome or error."""
    rng = python_simulator.generator_for(job)
    before = _progress(rng)
    try:
        outcome: Outcome | Raised = python_simulator.replicate(job, rng)
    except Exception as error:
        outcome = Raised(error)
    return Reply(outcome, os.getpid(), _progress(rng) != before)


def _progress(rng: np.random.Generator) -> tuple[object, int]:
    return rng.bit_generator.state, rng.bit_generator.seed_seq.n_children_spawned  # type: ignore[attr-defined]


class Raised:
    """An error that survives pickling with its message and notes, whatever its class does."""

    def __init__(self, error: Exception) -> None:
        self.error = error

    def __reduce__(self) -> tuple[Any, ...]:
        return _Packed.unpack, (_Packed(self.error),)


class RemoteTraceback(Exception):
    """The cause of an error from a worker, which shows where in the simulator it arose."""


class _Packed:
    """An error in parts that can all be pickled. Those in bytes are empty where pickling failed."""

    def __init__(self, error: Exception) -> None:
        built_in = [kind for kind in type(error).__mro__ if kind.__module__ == "builtins"]
        self.whole = _pickled(error)
        self.kind = _pickled(type(error))
        self.arguments = _pickled(error.args)
        self.attributes = {name: _pickled(value) for name, value in vars(error).items()}
        self.name = type(error).__name__
        self.bases = [kind for kind in built_in if issubclass(kind, Exception)]
        self.message = str(error)
        self.notes = list(getattr(error, "__notes__", ()))
        self.trace = "".join(traceback.format_exception(error))

    def unpack(self) -> Raised:
        error = self._rebuilt()
        error.__notes__ = self.notes
        error.__cause__ = RemoteTraceback(f'\n"""\n{self.trace}"""')
        return Raised(error)

    def _rebuilt(self) -> Exception:
        """The nearest thing to the original that has its message."""
        for build in (lambda: pickle.loads(self.whole), self._from_parts):
            with contextlib.suppress(Exception):
                error = build()
                if type(error).__name__ == self.name and str(error) == self.message:
                    return error
        members = {"__str__": lambda _: self.message}
        for base in self.bases[:-1]:
            with contextlib.suppress(TypeError):  # a few built-in errors need more than a message
                return type(self.name, (base,), members)(self.message)
        return type(self.name, (Exception,), members)(self.message)

    def _from_parts(self) -> Exception:
        """Without calling `__init__`, whose arguments are often not the error's `args`."""
        kind = pickle.loads(self.kind)
        error = kind.__new__(kind)
        error.args = pickle.loads(self.arguments) if self.arguments else (self.message,)
        for name, value in self.attributes.items():
            with contextlib.suppress(Exception):
                vars(error)[name] = pickle.loads(value)
        return error


def _pickled(value: object) -> bytes:
    import cloudpickle  # only runs with workers need it

    try:
        return cloudpickle.dumps(value)
    except Exception:
        return b""


class CopyWatch:
    """Looks for workers that repeat each other's values."""

    def __init__(self, simulate: Simulate) -> None:
        self._simulate = simulate
        self._used_rng = False
        self._processes: set[int] = set()
        self._runs: list[tuple[int, float]] = []  # the design and the value

    def see(self, job: Job, reply: Reply) -> None:
        self._used_rng |= reply.used_rng
        is_copy = reply.process != os.getpid()  # threads share the one generator
        if is_copy and isinstance(reply.outcome, Outcome) and len(self._runs) < _MOST_KEPT:
            self._processes.add(reply.process)
            self._runs.append((job.design, float(np.ravel(reply.outcome.value)[0])))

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
