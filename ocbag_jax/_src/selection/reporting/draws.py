"""Draws from a result's posterior, which is fitted again when they are asked for."""

import dataclasses
import pickle

import cloudpickle
import numpy as np
from jaxtyping import Array

from ocbag_jax._src.base import checks
from ocbag_jax._src.compiler import programs
from ocbag_jax._src.compiler.options import outside_any_mesh
from ocbag_jax._src.policies.estimate import posterior_of
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.variates import Stream
from ocbag_jax._src.selection.deciding.decisions import Asked
from ocbag_jax._src.selection.deciding.record import Scaled

_MOST_DRAWS = 10**7


@dataclasses.dataclass(frozen=True)
class Sampler:
    asked: Asked
    scaled: Scaled
    means: np.ndarray  # for the designs that the state holds capped
    stderr: np.ndarray

    def draws(self, count: int, seed: int) -> np.ndarray:
        count = checks.whole_number("count", count, 1, _MOST_DRAWS)
        rng = np.random.default_rng(checks.seed_number(seed))
        chunks: list[np.ndarray] = []
        with outside_any_mesh():
            while sum(map(len, chunks)) < count:
                words = rng.integers(2**32, size=2, dtype=np.uint32)
                chunks.append(programs.run(_draw, *self.asked, words))
        found = self.scaled.origin + self.scaled.unit * np.vstack(chunks)[:count].astype(np.float64)
        capped = np.flatnonzero(self.scaled.penalised)
        found[:, capped] = self.means[capped] + self.stderr[capped] * rng.normal(
            size=(count, len(capped))
        )
        return found

    def __reduce__(self) -> tuple:
        """So that a result pickles even when its policy's class is local."""
        return _restored, (cloudpickle.dumps(vars(self)),)


def _restored(fields: bytes) -> Sampler:
    return Sampler(**pickle.loads(fields))


def _draw(policy: Policy, state: State, words: Array) -> Array:
    """A chunk of a fixed size, so that one program serves any count."""
    count = int(np.clip(2**21 // state.grid.size, 16, 1000))
    stream = Stream(words[0], words[1], 0 * words[0])
    drawn = posterior_of(policy.estimate(state)).draws(stream, count)
    return state.grid.in_callers_order(drawn).T
