"""The programs of a single selection: compiled side by side, and kept between processes.

They run on the CPU even beside an accelerator, whose compiler would take longer than all of them.
An entry's key holds the package's whole source, so an edit or an upgrade never meets an old one.
A program that calls a user's own policy is never stored, since nothing shows when that changes.
"""

import contextlib
import functools
import gc
import hashlib
import os
import pickle
import platform
import re
import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from ocbag_jax._src.base import checks
from ocbag_jax._src.compiler.joining import SMALL
from ocbag_jax._src.compiler.options import (
    FOR_STUDIES,
    cpu_options,
    decision_options,
    memory_maps_are_crowded,
    sharding_on,
    without_collecting,
)
from ocbag_jax._src.display.progress import compiling
from ocbag_jax._src.storage.cache import cache_folder, read_entry, write_entry

Function = Callable[..., PyTree]
_programs: dict[Hashable, Future] = {}
# Counting the maps can take 50 ms, and in this time compiling adds only a few thousand.
_SECONDS_BETWEEN_COUNTS = 2.0
_next_count = 0.0


def run(function: Function, small: bool, *arguments: PyTree) -> PyTree:
    """`jax.jit(function)(*arguments)`, as NumPy arrays.

    A `small` program runs in milliseconds, so it is compiled quickly and not well.
    """
    key, _ = prepare(function, small, *arguments)
    pending = _programs[key]
    try:
        with contextlib.nullcontext() if pending.done() else compiling():
            program = pending.result()
    except Exception:
        _programs.pop(key, None)
        raise
    return jax.device_get(program(*map(_on_deciding_device, jax.tree.leaves(arguments))))


def prepare(function: Function, small: bool, *arguments: PyTree) -> tuple[Hashable, PyTree]:
    """Start to load or compile the program, and return without waiting.

    It gives the program's key and, if it has just been traced, the shapes of its result.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((aval.shape, aval.dtype) for aval in map(jax.typeof, leaves))
    key = function, small, structure, shapes, checks.float_dtype()
    if key in _programs:
        return key, None
    with compiling():
        _programs[key], lowered = _start(function, small, structure, shapes)
    return key, lowered and lowered.out_info


def release_programs_if_crowded() -> None:
    """Drop compiled programs if they have nearly used up the process's memory maps."""
    global _next_count
    if time.monotonic() < _next_count:
        return
    _next_count = time.monotonic() + _SECONDS_BETWEEN_COUNTS
    if memory_maps_are_crowded():
        release_programs()


def release_programs() -> None:
    _programs.clear()
    jax.clear_caches()
    gc.collect()


def deciding_device() -> jax.Device:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS can leave the CPU out
        return jax.local_devices()[0]


def _on_deciding_device(leaf: PyTree) -> PyTree:
    return jax.device_put(leaf, deciding_device()) if isinstance(leaf, jax.Array) else leaf


def _start(
    function: Function, small: bool, structure: PyTreeDef, shapes: tuple
) -> tuple[Future, Any]:
    """Trace in this thread, which holds the user's settings, and load or compile in another.

    Only a stored entry that fails to load is traced in that other thread.
    """
    device = deciding_device()
    on_cpu = device.platform == "cpu"
    wide = checks.float_dtype().itemsize == 8
    ours = is_ours(structure)
    caching = jax.process_count() == 1 and jax.config.values["jax_enable_compilation_cache"]
    folder = cache_folder() if ours and on_cpu and caching else None
    name = _entry_name(function, small, structure, shapes) if folder else ""

    def lower() -> jax.stages.Lowered:
        flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
        place = sharding_on(device)
        # The default device is for what tracing computes at once.
        with without_collecting(), SMALL(small and on_cpu), jax.default_device(device):
            return flat.lower(*(jax.ShapeDtypeStruct(*shape, sharding=place) for shape in shapes))

    content = read_entry(folder, name) if folder else None
    lowered = None if content else lower()
    was_loaded = False

    def load_or_compile() -> Function:
        nonlocal was_loaded
        with jax.enable_x64(wide):
            if program := _loaded(content, device):
                was_loaded = True
                return program
            options = decision_options(ours) if small else FOR_STUDIES
            return (lowered or lower()).compile(cpu_options(options) if on_cpu else None)  # type: ignore[arg-type]

    def store(pending: Future) -> None:
        # One that came from JAX's own cache cannot be stored a second time.
        if folder and not was_loaded and not jax.config.values["jax_compilation_cache_dir"]:
            with contextlib.suppress(Exception):
                serialized = serialize_executable.serialize(pending.result())
                write_entry(folder, name, pickle.dumps(serialized))

    thread = ThreadPoolExecutor(1)
    pending = thread.submit(load_or_compile)
    thread.submit(store, pending)  # while the program already runs
    thread.shutdown(wait=False)
    return pending, lowered


def _loaded(content: bytes | None, device: jax.Device) -> Function | None:
    if content is None:
        return None
    try:
        code, inputs, outputs = pickle.loads(content)
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=device.client, execution_devices=[device]
        )
    except Exception:  # whatever is wrong with an entry, compiling mends it
        return None


def is_ours(structure: PyTreeDef) -> bool:
    """Whether a pytree holds no class of a user's."""
    node = structure.node_data()
    own = node is None or node[0].__module__.partition(".")[0] in ("builtins", "ocbag_jax")
    return own and all(map(is_ours, structure.children()))


def _entry_name(function: Function, small: bool, structure: object, shapes: tuple) -> str:
    settings = sorted((k, str(v)) for k, v in jax.config.values.items() if "cache" not in k)
    parts = function.__module__, function.__qualname__, small, structure, shapes, settings
    described = repr((*parts, checks.float_dtype(), os.environ.get("XLA_FLAGS"), _installation()))
    return hashlib.sha256(described.encode()).hexdigest()


@functools.cache
def _installation() -> tuple[str, ...]:
    """The versions, the processor and the source that a program was compiled for and from."""
    processor = f"{platform.machine()} {platform.node()}"
    with contextlib.suppress(OSError, TypeError):
        processor = re.search(r"(?m)^(flags|Features).*", Path("/proc/cpuinfo").read_text())[0]  # type: ignore[index]
    return jax.__version__, jaxlib.__version__, processor, _SOURCE


# Taken on import, or files that are upgraded under a running process would name its old programs.
_FILES = sorted(Path(__file__).parents[1].rglob("*.py"))
_SOURCE = hashlib.sha256(b"".join(file.read_bytes() for file in _FILES)).hexdigest()
