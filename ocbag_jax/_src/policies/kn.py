"""KN: the fully sequential procedure of Kim and Nelson (2001), which carries a guarantee."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ocbag_jax._src.allocation.rules.rounding import fill_in_order
from ocbag_jax._src.base import checks
from ocbag_jax._src.compiler.fusion import once
from ocbag_jax._src.policies.estimate import Estimate, lowest_sample_mean
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.summary import SINGLES, Plan

_FEW = 16  # designs, whose screening is written out, since XLA vectorises no reduction this short


@dataclasses.dataclass(frozen=True)
class KN(Policy):
    """Run every surviving design once a round, and drop those that fall too far behind.

    With normal outputs, the last survivor is the best with probability `confidence` whenever the
    best leads by `tolerance`. Both come from `select` or the study. That holds with common random
    numbers too, which make it end sooner.

    Args:
        initial: n0, the replications at every design to start with. At most 64.
    """

    has_guarantee = True
    traced = ("confidence",)
    initial: int = 20
    confidence: ArrayLike | None = dataclasses.field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        initial = checks.whole_number("initial", self.initial, 2, SINGLES)
        object.__setattr__(self, "initial", initial)

    def serves_constraints(self) -> bool:
        raise ValueError("KN's guarantee does not cover constraints: use the default policy")

    def at_confidence(self, confidence: ArrayLike | None, tolerance: ArrayLike) -> "KN":
        if confidence is None or (not checks.is_traced(tolerance) and not tolerance):
            raise ValueError(
                "KN needs a confidence, such as 0.95, and a tolerance above 0, the smallest lead "
                "that matters: give both to select, rollout or a study"
            )
        bound = KN(self.initial)
        object.__setattr__(bound, "confidence", confidence)
        return bound

    def reaches(self, first_stage: Float[Array, "k n0"], tolerance: Array) -> Float[Array, "k k"]:
        """h² S² / 2δ for each pair: how far one's total may trail the other's, at the outset."""
        size, runs = first_stage.shape
        error = 2 * (1 - jnp.asarray(self.confidence, float)) / max(size - 1, 1)
        h_squared = jnp.expm1(-2 / (runs - 1) * jnp.log(error)) * (runs - 1)
        centred = first_stage - jnp.mean(first_stage, axis=1, keepdims=True)

        # Each pair is subtracted on its own. Through products, or about a mean of all designs, a
        # noise that is shared or is a third design's would take the digits of the pair's.
        def add_run(scatter: Array, values: Array) -> tuple[Array, None]:
            return scatter + (values[:, None] - values[None, :]) ** 2, None

        scatter, _ = jax.lax.scan(add_run, jnp.zeros((size, size), centred.dtype), centred.T)
        return h_squared * scatter / (runs - 1) / (2 * tolerance)

    def screen(
        self,
        alive: Bool[Array, " k"],
        totals: Float[Array, " k"],
        runs: Int[Array, ""],
        reaches: Float[Array, "k k"],
        tolerance: Array,
    ) -> Bool[Array, " k"]:
        """The survivors, when each design that is `alive` has this total over `runs` runs."""
        # Computed twice, a total can differ from itself by a fused multiply-add's rounding.
        totals = once(jnp.where(alive, totals, jnp.inf))
        ranks = np.arange(len(totals))
        closed = tolerance * runs.astype(totals.dtype) / 2

        def beats(rank: ArrayLike, total: Array, reach: Array) -> Bool[Array, " k"]:
            # Of two designs that still tie when nothing is allowed, the first survives.
            least = jnp.where(ranks > rank, -jnp.finfo(totals.dtype).tiny, 0)
            return (totals - total > jnp.maximum(reach - closed, least)) & (ranks != rank)

        if len(ranks) > _FEW:
            return alive & ~jnp.any(jax.vmap(beats)(ranks, totals, reaches), axis=0)
        return alive & ~functools.reduce(jnp.logical_or, map(beats, ranks, totals, reaches))

    def round_size(self, state: State) -> Int[Array, ""]:
        return jnp.sum(self._standing(state)[1], dtype=jnp.int32)

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        due = self._standing(state)[1].astype(jnp.int32)
        counts = fill_in_order(due, size)
        spare = size - jnp.sum(counts, dtype=size.dtype)
        return Plan.over_all(counts.at[jnp.argmax(due)].add(spare))

    def estimate(self, state: State) -> Estimate:
        return self.conclude(state, self._standing(state)[0])

    def conclude(self, state: State, alive: Bool[Array, " k"]) -> Estimate:
        """The survivor with the lowest mean. The run may stop when it is the only one."""
        # Its own loop keeps no values by number, so a single selection reads none either.
        table = dataclasses.replace(state.table, numbered=None)
        found = lowest_sample_mean(dataclasses.replace(state, data=table), alive)
        earned = (jnp.sum(alive) == 1) & (jnp.min(table.count) >= self.initial)
        return dataclasses.replace(found, stopping_pcs=earned.astype(found.pcs.dtype))

    def _standing(self, state: State) -> tuple[Bool[Array, " k"], Bool[Array, " k"]]:
        """The survivors, and those of them that are due a run, worked out from the counts.

        A round may be unfinished, so the screening before the latest run is done again too.
        """
        table = state.table
        numbered = state.table.numbered
        if numbered is None or self.confidence is None:
            raise ValueError(
                "KN's guarantee needs its own order of runs: use it in select, rollout or a study"
            )
        reaches = self.reaches(numbered.sums[:, : self.initial], state.tolerance)
        runs = jnp.max(table.count)
        totals = jnp.sum(numbered.sums, axis=1)
        ahead = table.count == runs
        before = totals - jnp.where(ahead, numbered.latest, 0)
        earlier = self.screen(table.count >= runs - 1, before, runs - 1, reaches, state.tolerance)
        earlier = jnp.where(runs > self.initial, earlier, True) | ahead
        behind = earlier & ~ahead
        survivors = self.screen(ahead, totals, runs, reaches, state.tolerance)
        alive = jnp.where(jnp.any(behind), earlier, survivors)
        return alive, jnp.where(jnp.any(behind), behind, alive)
