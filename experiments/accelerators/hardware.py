"""Run a study on an accelerator and on the CPU, and compare the two."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import ocbag_jax as ocbag
from experiments.accelerators.cases import BUDGET, Study

_STANDARD_ERRORS = 4  # so that sound hardware passes dozens of comparisons
_DEVICE_FILES = "nvidia*", "dxg", "kfd", "accel*", "vfio/[0-9]*"  # NVIDIA, WSL, AMD, and TPUs


class Run(NamedTuple):
    pcs: float
    macro_reps: int
    seconds_each: float


def has_device_files() -> bool:
    """Whether the machine shows an accelerator, asked without starting a backend of JAX."""
    return any(any(Path("/dev").glob(pattern)) for pattern in _DEVICE_FILES)


def run_on(study: Study, devices: Sequence[jax.Device], macro_reps: int, seed: int) -> Run:
    """The second of two passes is timed, since the first compiles."""

    def estimate() -> ocbag.Curve:
        return ocbag.estimate_pcs(
            study.problem,
            study.policy,
            [BUDGET],
            macro_reps,
            seed,
            confidence=study.confidence,
            tolerance=study.tolerance,
            confirm=study.confirm,
            common_random_numbers=study.common_random_numbers,
            devices=devices,
            progress=False,
        )

    estimate()
    start = time.perf_counter()
    curve = estimate()
    seconds = time.perf_counter() - start
    return Run(float(curve.pcs[0]), macro_reps, seconds / macro_reps)


def agree(first: Run, second: Run) -> bool:
    """Whether two PCS are within sampling error, as if their runs were independent."""
    sizes = np.array([first.macro_reps, second.macro_reps])
    pooled = np.average([first.pcs, second.pcs], weights=sizes)
    stderr = np.sqrt(pooled * (1 - pooled) * np.sum(1 / sizes))
    return bool(abs(first.pcs - second.pcs) <= _STANDARD_ERRORS * stderr)
