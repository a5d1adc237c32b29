"""The replications of a single selection, from a problem that JAX simulates."""

import contextlib
import dataclasses
import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ocbag_jax._src.base.arrays import only_where
from ocbag_jax._src.base.checks import SimulationError
from ocbag_jax._src.designs.geometry import padded_rows, size_class
from ocbag_jax._src.designs.listing import Locator, label, variables_of, varying_columns
from ocbag_jax._src.designs.table import Design
from ocbag_jax._src.display.progress import compiling
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import Status
from ocbag_jax._src.problems.problem import Problem, reader_of
from ocbag_jax._src.problems.python_simulator import PythonSimulator
from ocbag_jax._src.problems.simulator import Simulator
from ocbag_jax._src.problems.stored import DrawnFunction
from ocbag_jax._src.samples.summary import Plan, Summary
from ocbag_jax._src.samples.variates import Stream, seed_key
from ocbag_jax._src.selection.decisions import raise_for
from ocbag_jax._src.selection.record import Record
from ocbag_jax._src.selection.running.sources import Advance
from ocbag_jax._src.selection.running.workers import Deadline


class JaxSource:
    """Whole batches at a time."""

    waiting = doubts = ()

    def __init__(
        self, problem: Problem, policy: Policy, seed: int, advance: Advance, deadline: Deadline
    ) -> None:
        self.deadline = deadline
        self._latest = cast(Record | None, None)
        self._problem = problem
        self._policy = policy
        self._advance = advance
        simulator = problem.simulator.padded(size_class(problem.grid.size))
        with compiling():
            self._simulator, self._stream = _instance(simulator, seed_key(seed))
        # A prior's offsets are drawn with its means. The others are known in float64.
        is_drawn = isinstance(simulator, DrawnFunction)
        instance: Any = self._simulator if is_drawn else problem.simulator
        self._offset = float(np.asarray(instance.offset if is_drawn else problem.offset))
        self._output_offsets = list(map(float, instance.output_offsets))
        self._compiled_slots: set[int] = set()
        self._gradients = policy.uses_gradients and problem.has_gradients

    def play(self, record: Record, batch: int, counts: np.ndarray, gradients: bool) -> Record:
        if self.deadline.has_passed:
            return record
        # Among many designs only those that get runs have a slot. Powers of four recompile seldom.
        needed = 4 ** max(4, int(np.count_nonzero(counts) - 1).bit_length() + 1 >> 1)
        slots = min(size_class(len(counts)), needed)
        index = np.sort(np.argsort(counts == 0, kind="stable")[:slots]).astype(np.int32)
        plan = Plan(padded_rows(index, slots), padded_rows(counts[index].astype(np.int32), slots))
        index = np.asarray(plan.index)
        arguments = self._simulator, plan, self._stream, np.uint32(batch), self._gradients
        with contextlib.nullcontext() if slots in self._compiled_slots else compiling():
            drawn = _wide(_draw(*arguments))
        self._compiled_slots.add(slots)
        drawn = only_where(plan.counts > 0, drawn)
        drawn = drawn.rescaled(-self._offset, 1, 1).keeping_gradients(gradients)
        drawn = drawn.with_offsets(self._output_offsets)
        for slot in np.flatnonzero(~np.isfinite(drawn.checksum()))[:1]:
            if np.isfinite(drawn.values_only().checksum()[slot]):
                raise SimulationError(
                    f"the gradient at design {label(record.designs, index[slot])} is NaN, infinite "
                    "or too large to square, though the value is not. To select from the values "
                    "alone, pass gradient=None to Problem.from_simulator"
                )
            raise_for(Status.NOT_FINITE, index[slot], record.designs, self._policy)
        self._advance(int(counts.sum()))
        paid = int(drawn.gradient_count.reshape(slots, -1).max(axis=1, initial=0).sum())
        by_design = drawn.grouped(index, len(counts))
        self._latest = record.with_summary(by_design, self._simulator.output_names, paid)
        return self._latest

    def so_far(self) -> Record | None:
        return self._latest

    def give_up(self) -> None:
        """A replication that fails here raises at once, so only the time can be the cause."""
        raise self.deadline.missed()

    def one_at_a_time(self) -> Problem:
        """The same problem as a Python function, so that each replication has its own stream."""
        problem = self._problem
        locator = Locator(self._problem.designs)
        names = [variables_of(problem.designs)[n].name for n in varying_columns(problem.designs)[0]]
        reader = reader_of(problem)

        def simulate(x: Design, rng: np.random.Generator) -> tuple[object, object]:
            words = rng.integers(2**32, size=2, dtype=np.uint32)
            index = np.int32(locator.indices(x)[0])
            run = _wide(_replicate(self._simulator, index, words, self._gradients))
            known = zip(names, run.gradient_mean.ravel(), run.gradient_count.ravel(), strict=False)
            gradient = {name: slope for name, slope, count in known if count}
            run = run.with_offsets(self._output_offsets)
            value: object = run.value_mean + self._offset
            if problem.objective:
                outputs = zip(self._simulator.output_names, run.outputs, strict=True)
                value = {problem.objective: value} | {name: o.value_mean for name, o in outputs}
            return value, gradient.get("x") if reader.one_number else gradient

        identity = problem.simulator.identity()
        simulator = PythonSimulator(problem.designs, None, simulate, reader, identity)
        return dataclasses.replace(problem, simulator=simulator)


def _wide(summary: Summary) -> Summary:
    summary = jax.device_get(summary)
    return jax.tree.map(lambda x: x.astype(np.float64) if x.dtype.kind == "f" else x, summary)


@jax.jit
def _instance(simulator: Simulator, key: Array) -> tuple[Simulator, Stream]:
    """The simulator and the noise that a rollout with this key would have."""
    stream = Stream.of(key)
    drawn = simulator.instance(stream.at(-1).key(0))
    return simulator if drawn is None else drawn[0], stream


@functools.partial(jax.jit, static_argnums=4)
def _draw(simulator: Simulator, plan: Plan, noise: Stream, step: Array, gradients: bool) -> Summary:
    return simulator.draw(plan, noise.at(step), gradients, vectorise=True)


@functools.partial(jax.jit, static_argnums=3)
def _replicate(simulator: Simulator, index: Array, words: Array, gradients: bool) -> Summary:
    zero = jnp.zeros((), jnp.uint32)
    return simulator.replicate(index, Stream(words[0], words[1], zero), zero, gradients)
