"""How programs are compiled. Each option goes with one program, and no JAX setting changes."""

import contextlib
import functools
import gc
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

import jax
import numpy as np

FOR_STUDIES = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": True,
    # Each block has a core to itself, so splitting it among threads only adds handovers.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_copy_insertion_use_region_analysis": True,  # fewer copies of a loop's carry
    "xla_backend_optimization_level": 1,  # compiles sooner, and runs as fast
}

# One decision among few designs runs in milliseconds, so compiling is all of the wait.
FOR_DECISIONS = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}
_FEW_DESIGNS = 200
_CROWDED = 0.7


class Sized(Protocol):
    @property
    def size(self) -> int: ...


Program = Callable[..., Any]
_wrapper: Callable[[Program], Program] | None = None


def cpu_options(options: dict[str, Any]) -> dict[str, Any]:
    """Those that this release of XLA knows. None is needed for a right answer."""
    return dict(filter(_is_known, options.items()))


def release_programs_if_crowded() -> None:
    """Drop JAX's compiled programs if they have nearly used up the process's memory maps.

    Each CPU kernel takes a few. Linux allows some 65,000, or about fifty studies of the default
    policy, and past that XLA crashes the process.
    """
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except (OSError, ValueError):
        return
    if used > _CROWDED * allowed:
        jax.clear_caches()
        gc.collect()


def wrap_decisions(wrapper: Callable[[Program], Program]) -> None:
    """For the command, which owns its process: pass every later decision through `wrapper`."""
    global _wrapper
    _wrapper = wrapper
    _jitted.cache_clear()


def decision(function: Program, grid: Sized) -> Program:
    """`jax.jit(function)`, for a program that runs once a round of a single selection.

    It must return arrays in plain tuples or dictionaries, which the command can store.
    """
    return _jitted(function, grid.size <= _FEW_DESIGNS, jax.default_backend() == "cpu")


@functools.cache
def _jitted(function: Program, few_designs: bool, on_cpu: bool) -> Program:
    options = cpu_options(FOR_DECISIONS if few_designs else FOR_STUDIES) if on_cpu else None
    return jax.jit(_wrapper(function) if _wrapper else function, compiler_options=options)


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    number = jax.device_put(np.int32(0), jax.local_devices(backend="cpu")[0])
    try:
        jax.jit(lambda x: x).lower(number).compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def outside_any_mesh() -> contextlib.AbstractContextManager:
    """Set aside a mesh from the user's `jax.set_mesh`, since we place our own programs."""
    return (
        contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)
    )
