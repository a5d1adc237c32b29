"""KN as one pure function. Its rounds are tiny and many, so it has a loop of its own."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ocbag_jax._src.compiler.fusion import once
from ocbag_jax._src.loop.pure import flag, recommendation_of
from ocbag_jax._src.loop.start import Rollout, begin
from ocbag_jax._src.policies.kn import KN
from ocbag_jax._src.policies.state import Status
from ocbag_jax._src.problems.problem import Problem
from ocbag_jax._src.problems.simulator import noise_draw
from ocbag_jax._src.samples.summary import Summary

_ROUNDS_DRAWN = 8  # at a time, since one round of a few designs does not fill a vector register


class _Race(NamedTuple):
    """Sums are of the values less each design's first-stage mean, which keeps their digits."""

    alive: Bool[Array, " k"]
    counts: Int[Array, " k"]
    sums: Float[Array, " k"]
    squares: Float[Array, " k"]
    runs: Int[Array, ""]  # of each survivor


def run_kn(
    problem: Problem, policy: KN, key: Array, targets: Array, tolerance: ArrayLike, common: bool
) -> Rollout:
    """A round that the budget cannot pay for in full is not begun."""
    problem, empty, stream = begin(problem, key, tolerance)
    index = empty.grid.index_of(jnp.arange(empty.grid.size, dtype=jnp.int32))

    def replicate(done: Array, rounds: int) -> Float[Array, "rounds k"]:
        def one(number: Array, design: Array) -> Array:
            draw = noise_draw(design, common)
            single = problem.simulator.replicate(design, stream.at(number), draw, False)
            return single.value_mean

        numbers = done + np.arange(rounds, dtype=np.int32).repeat(len(index))
        values = jax.vmap(one)(numbers, jnp.tile(index, rounds))
        return once(empty.sign * values).reshape(rounds, -1)

    starting = jnp.arange(policy.initial, dtype=jnp.int32)
    first = jax.lax.map(lambda number: replicate(number, 1)[0], starting).T
    centre = jnp.mean(first, axis=1)
    reaches = policy.reaches(first, empty.tolerance)
    height = centre - jnp.min(centre)

    def screened(race: _Race) -> _Race:
        totals = race.sums + height * race.runs.astype(height.dtype)
        alive = policy.screen(race.alive, totals, race.runs, reaches, empty.tolerance)
        return race._replace(alive=alive)

    def reach(race: _Race, target: Array) -> tuple[_Race, Rollout]:
        def goes_on(race: _Race) -> Array:
            survivors = jnp.sum(race.alive, dtype=jnp.int32)
            affordable = jnp.sum(race.counts, dtype=jnp.int32) + survivors <= target
            return (survivors > 1) & affordable & jnp.isfinite(jnp.sum(race.sums))

        def play_round(race: _Race, drawn: Array) -> tuple[_Race, None]:
            going = goes_on(race)
            due = race.alive & going
            values = jnp.where(due, drawn - centre, 0)
            sums = race.sums + values
            squares = race.squares + values**2
            counts = race.counts + due.astype(jnp.int32)
            runs = race.runs + going.astype(jnp.int32)
            return screened(_Race(race.alive, counts, sums, squares, runs)), None

        def play_rounds(race: _Race) -> _Race:
            return jax.lax.scan(play_round, race, replicate(race.runs, _ROUNDS_DRAWN))[0]

        race = jax.lax.while_loop(goes_on, play_rounds, race)
        shift = race.sums / race.counts.astype(height.dtype)
        spent = jnp.sum(race.counts, dtype=jnp.int32)
        table = dataclasses.replace(
            Summary.empty(len(index)).without_tails(),
            count=race.counts,
            value_mean=height + shift,
            value_scatter=jnp.maximum(race.squares - shift * race.sums, 0),
        )
        origin = empty.sign * jnp.min(centre)
        state = dataclasses.replace(empty, data=table, spent=spent, origin=origin)
        broken = ~jnp.isfinite(centre + race.squares)
        state = flag(state, jnp.any(broken), Status.NOT_FINITE, index[jnp.argmax(broken)])
        state = flag(state, spent > target, Status.OVER_BUDGET)
        found = policy.conclude(state, race.alive)
        chosen = recommendation_of(found, state)
        return race, Rollout.of(problem, state, chosen, found.stopping_pcs == 1, False)

    counts = jnp.full_like(index, policy.initial)
    scatter = jnp.sum((first - centre[:, None]) ** 2, axis=1)
    start = _Race(counts > 0, counts, jnp.zeros_like(centre), scatter, jnp.int32(policy.initial))
    return jax.lax.scan(reach, screened(start), targets)[1]
