"""Draws from a result's posterior, which is fitted again when they are asked for."""

import dataclasses
import pickle
from collections.abc import Iterator

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ocbag_jax._src.allocation.verdict import draw_objectives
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
    # Each objective's means and standard errors, for the designs that the state holds capped.
    estimates: list[tuple[np.ndarray, np.ndarray]]

    def draws(self, count: int, seed: int, objective: int = 0) -> np.ndarray:
        count = checks.whole_number("count", count, 1, _MOST_DRAWS)
        rng = np.random.default_rng(checks.seed_number(seed))
        drawn = np.vstack([means[objective] for means, _ in self._chunks(count, rng)])[:count]
        scale = self.scaled.further[objective - 1] if objective else self.scaled
        found = scale.origin + scale.unit * drawn.astype(np.float64)
        capped = np.flatnonzero(scale.penalised)
        noise = rng.normal(size=(count, len(capped)))
        means, stderr = self.estimates[objective]
        found[:, capped] = means[capped] + stderr[capped] * noise
        return found

    def good_designs(self, count: int) -> np.ndarray:
        """In each draw, the feasible designs that are within the tolerance of the best such."""
        chunks = [good for _, good in self._chunks(count, np.random.default_rng(0))]
        return np.vstack(chunks)

    def _chunks(self, count: int, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, ...]]:
        while count > 0:
            with outside_any_mesh():
                chunk = programs.run(
                    _draw, *self.asked, rng.integers(2**32, size=2, dtype=np.uint32)
                )
            count -= len(chunk[1])
            yield chunk

    def __reduce__(self) -> tuple:
        """So that a result pickles even when its policy's class is local."""
        return _restored, (cloudpickle.dumps(vars(self)),)


def _restored(fields: bytes) -> Sampler:
    return Sampler(**pickle.loads(fields))


def _draw(policy: Policy, state: State, words: Array) -> tuple[Array, Array]:
    """A chunk of a fixed size, so that one program serves any count."""
    count = int(np.clip(2**21 // state.grid.size, 16, 1000))
    stream = Stream(words[0], words[1], 0 * words[0])
    found, in_order = policy.estimate(state), state.grid.in_callers_order
    drawn = draw_objectives([posterior_of(found), *found.further], stream, count)
    means = drawn[0]
    if found.feasibility is not None:
        means = jnp.where(found.feasibility.in_draws(stream, count), means, jnp.inf)
    good = jnp.isfinite(means) & (means <= jnp.min(means, axis=0, keepdims=True) + state.tolerance)
    return jax.vmap(lambda one: in_order(one).T)(drawn), in_order(good).T
