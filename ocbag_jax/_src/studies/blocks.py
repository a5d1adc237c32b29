"""Macro-replications in blocks, on every core or device.

Macro-replication i draws from `fold_in(seed, i)`, whatever its block or device.
"""

import collections
import dataclasses
import functools
import itertools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ocbag_jax._src.base.arrays import take
from ocbag_jax._src.base.checks import MAX_MACRO_REPS
from ocbag_jax._src.compiler.jaxprs import largest_product
from ocbag_jax._src.compiler.options import (
    FOR_STUDIES,
    FOR_TEST_FUNCTIONS,
    cpu_options,
    without_collecting,
)
from ocbag_jax._src.designs.geometry import Space
from ocbag_jax._src.loop.likelihood import Laws, StandardNoise
from ocbag_jax._src.loop.rollout import run_to_each
from ocbag_jax._src.loop.start import Rollout, begin
from ocbag_jax._src.loop.step import checked_confirm, is_supervised
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import NoTable
from ocbag_jax._src.problems.problem import Problem
from ocbag_jax._src.samples.variates import seed_key

LARGEST_BLOCK = 2**17
_CPU_BLOCK_BYTES = 256 * 2**20
# A larger block spreads the cost of calling each kernel. Staggered, this one is 127 cache lines.
_LONG_STUDY_BLOCK = 2016
_SHORT_SUM = 256  # designs
_LARGE_MATRIX = 24  # rows; a quadratic in five variables has 21 terms
_MEMORY_BY_PROGRAM: dict[bytes | None, int] = {}


def local_device(devices: Sequence[jax.Device]) -> jax.Device:
    """One of this process's own, since no other can be asked about its memory."""
    for device in devices:
        if device.process_index == jax.process_index():
            return device
    raise ValueError("devices holds none of this process's own: give jax.local_devices()")


def is_first_host(devices: Sequence[jax.Device]) -> bool:
    """Among those that run this study. A host that runs a study alone is its first."""
    return jax.process_index() == min(device.process_index for device in devices)


def from_every_host(devices: Sequence[jax.Device], number: int) -> np.ndarray:
    """The number that each device's host gave. Every host of the study must call it."""
    if len({device.process_index for device in devices}) == 1:
        return np.array([number])
    mesh = Mesh(np.array(devices), ("runs",))
    own = np.array([number], np.int32)
    sharding = NamedSharding(mesh, PartitionSpec("runs"))
    spread = jax.make_array_from_callback((len(devices),), sharding, lambda _: own)
    gathered = jax.jit(lambda x: x, out_shardings=NamedSharding(mesh, PartitionSpec()))(spread)
    return np.asarray(gathered.addressable_data(0))


@dataclasses.dataclass(frozen=True)
class Settings:
    """What every policy and problem of a study has in common."""

    budgets: tuple[int, ...]  # ascending
    macro_reps: int
    seed: int
    confidence: float | None
    tolerance: float
    reported: bool = False
    confirm: int | None = None  # None leaves it to each problem
    common_random_numbers: bool = False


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
    records: Any = None
    shares: Any = None  # objects: 0, but in a block's last row the sum of its shares, (budgets, k)

    def is_within(self, tolerance: float) -> np.ndarray:
        return self.regret <= np.asarray(tolerance, self.regret.dtype)


class Inputs(NamedTuple):
    problem: Problem
    policy: Policy
    key_data: Any
    targets: Any
    confidence: Any
    tolerance: Any
    macro_reps: Any = MAX_MACRO_REPS  # the last block may run past them
    laws: Laws | None = None  # from which the noise is drawn, in place of its own

    @staticmethod
    def of(problem: Problem, policy: Policy, targets: list[int], settings: Settings) -> "Inputs":
        key_data = np.asarray(jax.random.key_data(seed_key(settings.seed)))
        stopping = np.array(targets, np.int32), settings.confidence, settings.tolerance
        return Inputs(problem, policy, key_data, *stopping, settings.macro_reps)


class Play(NamedTuple):
    """What is fixed in a study's program."""

    reported: bool = False
    confirm: int = 0
    common: bool = False
    record: Callable[[Rollout], Any] | None = None


def runs_to_confirm(problem: Problem, policy: Policy, settings: Settings) -> int:
    """`confirm` for one cell of a study: 0 where it would change nothing."""
    confirm = checked_confirm(settings.confirm, problem.simulator.is_test_function)
    return confirm if is_supervised(policy, settings.confidence) else 0


# One trace serves every size of block that is tried.
@functools.partial(jax.jit, static_argnums=2, inline=True)
def _run_one(inputs: Inputs, number: Any, play: Play) -> tuple[Outcomes, Any]:
    """A macro-replication's outcomes, and the sum of its block's shares."""
    problem, policy, key_data, *stopping, macro_reps, laws = inputs
    root = jax.random.wrap_key_data(key_data, impl="threefry2x32")
    key = jax.random.fold_in(root, number)
    drawn = problem if laws is None else laws.applied_to(problem, key)
    weight = (number < macro_reps).astype(float)
    arguments: Any = [drawn, policy, key, *stopping, play.confirm, play.common]
    run_with: Any = functools.partial(run_to_each, *arguments, weight=weight)  # type: ignore[misc]
    unread = "means", "stderr", "fit_p_value", *(() if play.reported else ("pcs",))
    records: Any = None
    if laws is not None:
        run, shares = run_with(unread=unread)
        instance = begin(problem, key, 0.0)[0]
        records = jax.vmap(lambda run: StandardNoise.of(instance, run))(run)[:3]
        records = run.recommendation.best_index, *records
    elif play.record is None:
        run, shares = run_with(unread=("table", *unread))
    else:
        try:
            run, shares = run_with(unread=("table",))
            records = jax.vmap(play.record)(run)
        except NoTable:
            run, shares = run_with(unread=())
            records = jax.vmap(play.record)(run)
    chosen = run.recommendation
    pcs = chosen.pcs if play.reported else None
    stopped = run.confirmed if policy.has_guarantee else None
    found = run.regret, pcs, run.state.spent, chosen.status, chosen.failed_index
    return Outcomes(*found, None, stopped, records), jax.vmap(problem.grid.in_callers_order)(shares)


@functools.lru_cache(64)  # a bound, since each new `record` is a new program
def block_program(size: int, play: Play, mesh: Mesh | None = None) -> Any:
    """The outcomes from macro-replication `first` on, and a row of shares for each block.

    It runs one block, or one on each device of the mesh with the results gathered on all.
    """

    def block(inputs: Inputs, first: jax.Array) -> tuple[Outcomes, Any]:
        first += 0 if mesh is None else size * jax.lax.axis_index("runs")
        numbers = first + jnp.arange(size, dtype=jnp.int32)
        outcomes, shares = jax.vmap(lambda n: _run_one(inputs, n, play), 0, (0, None))(numbers)
        return outcomes, shares[None]

    if mesh is None:
        return jax.jit(block)
    whole = PartitionSpec()
    split = PartitionSpec("runs")
    sharded = jax.shard_map(block, mesh=mesh, in_specs=whole, out_specs=split, check_vma=False)
    return jax.jit(sharded, out_shardings=NamedSharding(mesh, whole))


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


def block_memory(device: Any) -> int:
    """The bytes that one block may take."""
    if not is_accelerator(device):
        return _CPU_BLOCK_BYTES
    return share_of((device.memory_stats() or {}).get("bytes_limit", 8 * 2**30))


def share_of(bytes_limit: int) -> int:
    """A block's share of an accelerator's memory. The rest is left to the user."""
    return bytes_limit // 4


def _table_size(inputs: Inputs, play: Play) -> int:
    """The rows that a macro-replication works on, or 0 when it keeps only moments."""
    grid = inputs.problem.grid
    if not isinstance(grid, Space):
        keeps_table = inputs.policy.reads_table or play.confirm or play.common
        return grid.size if keeps_table or inputs.confidence is not None or inputs.laws else 0
    traced = jax.make_jaxpr(_run_one, 2)(inputs, np.int32(0), play)
    # A model with large matrices has a few hundred rows for each design.
    return grid.size * (256 if largest_product(traced) >= _LARGE_MATRIX else 1)


def block_size(devices: Sequence[Any], table_size: int, macro_reps: int) -> int:
    """The first size to compile. An accelerator's is cautious, since too large a one may fail."""
    if is_accelerator(devices[0]):
        fits = block_memory(local_device(devices)) // (1024 + 4096 * table_size)
        return min(_power_of_two_within(max(fits, 1)), _largest_useful(devices, macro_reps))
    # Stay in cache, and leave several blocks for the cores to share. The number of devices
    # plays no part, so that the results are the same to the last bit.
    if not table_size and macro_reps >= 2**16:
        return _LONG_STUDY_BLOCK
    fits = np.clip(2**14 // max(table_size, 1), 64 if table_size < 2**13 else 4, 1024)
    return min(_power_of_two_within(int(fits)), _power_of_two_holding(max(macro_reps / 4, 8)))


def _largest_useful(accelerators: Sequence[Any], macro_reps: int) -> int:
    return min(_power_of_two_holding(max(macro_reps / len(accelerators), 128)), LARGEST_BLOCK)


def fitted_size(allowed_after: Callable[[int], int], guess: int, most: int) -> int:
    """The size of block that fills its memory, up to `most`.

    `allowed_after(size)` compiles a block, and says how many macro-replications would fit at the
    same bytes each. Those bytes change with the size, so every new size is checked in its turn.
    """
    size = min(guess, most)
    while True:
        allowed = max(allowed_after(size), 1)
        if allowed < size:
            most = size // 2
        elif allowed < 2 * size or size == most:
            return size
        size = min(_power_of_two_within(allowed), most)


def _power_of_two_within(number: int) -> int:
    return 1 << (number.bit_length() - 1)


def _power_of_two_holding(number: float) -> int:
    return 1 << (math.ceil(number) - 1).bit_length()


def _staggered(size: int, device: jax.Device) -> int:
    """On a CPU: one cache line more than a large block, and one run more than a middling one.

    XLA lays a block's arrays end to end. At a round size they all fall in the same few sets of the
    cache, and a kernel that reads many of them evicts its own inputs.
    """
    if is_accelerator(device) or size < 32:
        return size
    return size + (16 if size >= 256 else 1)


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class DeviceBlocks:
    """The compiled study of one policy on one problem."""

    def __init__(self, inputs: Inputs, play: Play, devices: Sequence[Any]) -> None:
        self.devices = devices
        mesh = Mesh(np.array(devices), ("runs",)) if len(devices) > 1 else None
        self.place = NamedSharding(mesh, PartitionSpec()) if mesh else devices[0]
        problem = inputs.problem
        macro_reps = inputs.macro_reps
        placed = self._put(inputs)
        is_plain = problem.simulator.is_test_function and problem.grid.size <= _SHORT_SUM
        options = FOR_TEST_FUNCTIONS if is_plain else FOR_STUDIES
        options = cpu_options(options) if devices[0].platform == "cpu" else {}

        @functools.cache
        def compiled(size: int) -> Any:
            staggered = _staggered(size, devices[0])
            program = block_program(staggered, play, mesh)
            with without_collecting():
                lowered = program.lower(placed, self._put(np.int32(0)))
            return lowered.compile(options)

        def agreed(size: int) -> int:
            return int(from_every_host(devices, size).min())

        def allowed_after(size: int) -> int:
            needed = max(_memory_needed(compiled(size)), 1)
            allowed = size * block_memory(local_device(devices)) // needed
            return agreed(min(allowed, LARGEST_BLOCK))

        guess = agreed(block_size(devices, _table_size(placed, play), macro_reps))
        # A CPU's block only shrinks, since its cache counts for more than its memory.
        most = _largest_useful(devices, macro_reps) if is_accelerator(devices[0]) else guess
        size = fitted_size(allowed_after, guess, most)
        self.size = _staggered(size, devices[0])
        self.compiled = compiled(size)
        # A batched LAPACK call waits on XLA's threads, so programs with one must not fill them all.
        self._side_by_side = not problem.simulator.calls_lapack

    def outcomes(self, inputs: Inputs, first: int, threads: Executor) -> Iterator[Outcomes]:
        """Block after block, from macro-replication `first` to the last of these inputs."""
        # Blocks begin where they would have, so that a resumed study sums the same shares.
        starts = range(first - first % self.size, inputs.macro_reps, self.size * len(self.devices))
        run = functools.partial(self._run, self._put(inputs))
        found: Iterator = map(run, starts)
        if len(self.devices) == 1 and self.devices[0].platform == "cpu" and self._side_by_side:
            # One CPU device runs a program on one core, but many programs at once.
            found = _ahead(threads, run, starts, 2 * num_cores())
        for start, (outcomes, sums) in zip(starts, found, strict=True):
            end = min(inputs.macro_reps - start, len(outcomes.regret))
            shares = np.zeros(end, object)
            for row, before in enumerate(range(0, end, self.size)):
                shares[min(before + self.size, end) - 1] = sums[row].astype(np.float64)
            yield take(outcomes._replace(shares=shares), slice(max(first - start, 0), end))

    def _run(self, inputs: Inputs, first: int) -> tuple[Outcomes, np.ndarray]:
        found = self.compiled(inputs, self._put(np.int32(first)))
        return jax.tree.map(lambda array: jax.device_get(array.addressable_data(0)), found)

    def _put(self, tree: Any) -> Any:
        def cast(leaf: Any) -> np.ndarray:  # first, or the hosts' copies would seem to differ
            return np.asarray(leaf, jax.dtypes.result_type(leaf))

        return jax.device_put(jax.tree.map(cast, tree), self.place)


def _memory_needed(compiled: Any) -> int:
    """Only the compiler knows what a user's simulator takes. Asking costs a tenth of a study."""
    name = compiled.runtime_executable().fingerprint
    if name is None or name not in _MEMORY_BY_PROGRAM:
        _MEMORY_BY_PROGRAM[name] = bytes_of(compiled)
    return _MEMORY_BY_PROGRAM[name]


def bytes_of(compiled: Any) -> int:
    """The compiler's figure for a program's working memory and results, on each device."""
    analysis = compiled.memory_analysis()
    return analysis.temp_size_in_bytes + analysis.output_size_in_bytes if analysis else 0


def _ahead(threads: Executor, function: Callable[[int], Any], items: range, lead: int) -> Iterator:
    """`map`, with up to `lead` items under way."""
    futures = (threads.submit(function, item) for item in items)
    window: collections.deque[Future] = collections.deque(itertools.islice(futures, lead))
    while window:
        result = window.popleft().result()
        window.extend(itertools.islice(futures, 1))
        yield result
