"""Macro-replications in blocks, on every core or device.

Macro-replication i draws from `fold_in(seed, i)`, whatever its block or device.
"""

import collections
import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ocbag_jax._src.compiler.options import FOR_STUDIES, cpu_options
from ocbag_jax._src.designs.space import Space
from ocbag_jax._src.loop.confirmation import checked_confirm, is_supervised
from ocbag_jax._src.loop.rollout import run_to_each
from ocbag_jax._src.policies.kn import KN
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.problems.problem import Problem
from ocbag_jax._src.samples.variates import seed_key
from ocbag_jax._src.studies.hosts import from_every_host, local_device

_CPU_BLOCK_BYTES = 256 * 2**20
# A larger block spreads the cost of calling each kernel. Staggered, this one is 127 cache lines.
_LONG_STUDY_BLOCK = 2016
_MEMORY_BY_PROGRAM: dict[bytes | None, int] = {}


@dataclasses.dataclass(frozen=True)
class Settings:
    """What every policy and problem of a study has in common."""

    budgets: tuple[int, ...]  # ascending
    macro_reps: int
    seed: int
    confidence: float | None
    tolerance: float
    reported: bool
    confirm: int | None  # None leaves it to each problem
    common_random_numbers: bool


class Outcomes(NamedTuple):
    """Each has a row for each macro-replication, and a column for each budget."""

    regret: Any
    pcs: Any
    replications: Any
    status: Any
    failed_index: Any
    # These two are None where the replications show them.
    paid_gradients: Any = None
    stopped: Any = None


class Inputs(NamedTuple):
    problem: Problem
    policy: Policy
    key_data: Any
    targets: Any
    confidence: Any
    tolerance: Any


def runs_to_confirm(problem: Problem, policy: Policy, settings: Settings) -> int:
    """`confirm` for one cell of a study: 0 where it would change nothing."""
    confirm = checked_confirm(settings.confirm, problem.simulator.is_test_function)
    return confirm if is_supervised(policy, settings.confidence) else 0


def run_block(
    inputs: Inputs, first: Any, size: int, reported: bool, confirm: int, common: bool
) -> Outcomes:
    """Macro-replications `first` to `first + size`."""
    problem, policy, key_data, *stopping = inputs
    root = jax.random.wrap_key_data(key_data, impl="threefry2x32")

    def run_one(number: jax.Array) -> Outcomes:
        key = jax.random.fold_in(root, number)
        run = run_to_each(problem, policy, key, *stopping, confirm, common, keep_table=False)  # type: ignore[call-arg, misc]
        chosen = run.recommendation
        pcs, stopped = (
            chosen.pcs if reported else None,
            run.confirmed if isinstance(policy, KN) else None,
        )
        return Outcomes(
            run.regret, pcs, run.state.spent, chosen.status, chosen.failed_index, None, stopped
        )

    return jax.vmap(run_one)(first + jnp.arange(size, dtype=jnp.int32))


@functools.cache
def block_program(
    size: int, reported: bool, confirm: int, common: bool = False, mesh: Mesh | None = None
) -> Any:
    """One block, or one on each device of the mesh with the outcomes gathered on all."""
    block = functools.partial(
        run_block, size=size, reported=reported, confirm=confirm, common=common
    )
    if mesh is None:
        return jax.jit(block)

    def on_device(inputs: Inputs, first: jax.Array) -> Outcomes:
        return block(inputs, first + size * jax.lax.axis_index("runs"))

    whole = PartitionSpec()
    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=whole, out_specs=PartitionSpec("runs"), check_vma=False
    )
    return jax.jit(sharded, out_shardings=NamedSharding(mesh, whole))


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


def block_memory(device: Any) -> int:
    """The bytes that one block may take."""
    if not is_accelerator(device):
        return _CPU_BLOCK_BYTES
    return (device.memory_stats() or {}).get("bytes_limit", 8 * 2**30) // 4


def block_size(devices: Sequence[Any], table_size: int, macro_reps: int) -> int:
    """`table_size` is the number of designs, or 0 when no table is kept."""
    if not is_accelerator(devices[0]):
        # Stay in cache, and leave several blocks for the cores to share. The number of devices
        # plays no part, so that the results are the same to the last bit.
        if not table_size and macro_reps >= 2**16:
            return _LONG_STUDY_BLOCK
        fits = np.clip(2**14 // max(table_size, 1), 64 if table_size < 2**13 else 4, 1024)
        needed = max(macro_reps / 4, 8)
    else:
        fits = np.clip(block_memory(local_device(devices)) // (1024 + 4096 * table_size), 1, 2**17)
        needed = max(macro_reps / len(devices), 128)
    return 2 ** int(min(np.floor(np.log2(fits)), np.ceil(np.log2(needed))))


def _staggered(size: int, device: jax.Device) -> int:
    """One cache line more than a large block, on a CPU.

    XLA lays a block's arrays end to end. At a round size they all fall in the same few sets of the
    cache, and a kernel that reads many of them evicts its own inputs.
    """
    return size + 16 if size >= 256 and not is_accelerator(device) else size


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class DeviceBlocks:
    """The compiled study of one policy on one problem."""

    def __init__(
        self,
        problem: Problem,
        policy: Policy,
        targets: Sequence[int],
        settings: Settings,
        devices: Sequence[Any],
    ) -> None:
        self.devices, self.macro_reps = devices, settings.macro_reps
        mesh = Mesh(np.array(devices), ("runs",)) if len(devices) > 1 else None
        self.place = NamedSharding(mesh, PartitionSpec()) if mesh else devices[0]
        key_data = np.asarray(jax.random.key_data(seed_key(settings.seed)))
        stopping = np.array(targets, np.int32), settings.confidence, settings.tolerance
        self.inputs = self._put(Inputs(problem, policy, key_data, *stopping))
        confirm = runs_to_confirm(problem, policy, settings)
        common = settings.common_random_numbers
        table_size = problem.grid.size if policy.reads_table or confirm or common else 0
        if isinstance(problem.grid, Space):  # a kriging matrix has a few hundred rows
            table_size = problem.grid.size * (256 if policy.starts_itself or confirm else 1)
        size = block_size(devices, table_size, settings.macro_reps)
        size = int(from_every_host(devices, size).min())
        options = cpu_options(FOR_STUDIES) if devices[0].platform == "cpu" else None
        while True:
            self.size = _staggered(size, devices[0])
            program = block_program(self.size, settings.reported, confirm, common, mesh)
            self.compiled = program.lower(self.inputs, self._put(np.int32(0))).compile(options)
            excess = max(_memory_needed(self.compiled) / block_memory(local_device(devices)), 1)
            fitting = max(size >> int(np.ceil(np.log2(excess))), 1)
            fitting = int(from_every_host(devices, fitting).min())
            if fitting == size:
                break
            size = fitting
        # A batched LAPACK call waits on XLA's threads, so programs with one must not fill them all.
        self._side_by_side = not problem.simulator.calls_lapack

    def outcomes(self, first: int, threads: Executor) -> Iterator[Outcomes]:
        """Block after block, from macro-replication `first`. The last may run past the end."""
        starts = range(first, self.macro_reps, self.size * len(self.devices))
        if len(self.devices) == 1 and self.devices[0].platform == "cpu" and self._side_by_side:
            # One CPU device runs a program on one core, but many programs at once.
            return _ahead(threads, self._run, starts, 2 * num_cores())
        return map(self._run, starts)

    def _run(self, first: int) -> Outcomes:
        outcomes = self.compiled(self.inputs, self._put(np.int32(first)))
        return jax.tree.map(lambda array: jax.device_get(array.addressable_data(0)), outcomes)

    def _put(self, tree: Any) -> Any:
        def cast(leaf: Any) -> np.ndarray:  # first, or the hosts' copies would seem to differ
            return np.asarray(leaf, jax.dtypes.result_type(leaf))

        return jax.device_put(jax.tree.map(cast, tree), self.place)


def _memory_needed(compiled: Any) -> int:
    """Only the compiler knows what a user's simulator takes. Asking costs a tenth of a study."""
    name = compiled.runtime_executable().fingerprint
    if name is None or name not in _MEMORY_BY_PROGRAM:
        _MEMORY_BY_PROGRAM[name] = getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0)
    return _MEMORY_BY_PROGRAM[name]


def _ahead(
    threads: Executor, function: Callable[[int], Any], items: range, lead: int
) -> Iterator[Any]:
    """`map`, with up to `lead` items under way."""
    futures = (threads.submit(function, item) for item in items)
    window: collections.deque[Future] = collections.deque(itertools.islice(futures, lead))
    while window:
        result = window.popleft().result()
        window.extend(itertools.islice(futures, 1))
        yield result
