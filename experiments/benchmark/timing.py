"""Timing in turns, so that a machine that changes speed slows every contender alike."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

ROOT = Path(__file__).parents[2]
Row = tuple[str, str, str, str]  # what, ours, the other, their ratio


def seconds(function: Callable[[], object]) -> float:
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def in_turns(*timers: Callable[[], float], repeats: int = 7) -> list[float]:
    """The median of each timer's seconds, after one turn to warm up."""
    turns = [[timer() for timer in timers] for _ in range(repeats + 1)]
    return np.median(turns[1:], axis=0).tolist()


def timed(function: Callable[[], object]) -> Callable[[], float]:
    return lambda: seconds(function)


def slower(what: str, ours: float, other: float) -> Row:
    return what, f"{ours:.3g} s", f"{other:.3g} s", f"{ours / other:.2f} times the time"


def faster(what: str, ours: float, other: float) -> Row:
    return what, f"{ours:.3g} s", f"{other:.3g} s", f"{other / ours:.1f} times faster"


def c_timer(name: str, argument: int, *more_flags: str) -> Callable[[], float]:
    """Compile a C baseline. Its timer gives the seconds that the program itself reports."""
    folder = tempfile.TemporaryDirectory()
    source = Path(__file__).with_name(f"{name}.c")
    flags = ["-O3", "-march=native", "-fopenmp", *more_flags]
    subprocess.run(["cc", *flags, source, "-o", name, "-lm"], cwd=folder.name, check=True)

    def timer() -> float:
        output = subprocess.check_output([Path(folder.name) / name, str(argument)], text=True)
        return float(output.split()[-1])

    return timer


def peak_megabytes() -> float:
    """Of this process, on Linux. `getrusage` would count the peak of the parent too."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


class Process(NamedTuple):
    first: float  # seconds, with tracing and compiling
    later: float
    megabytes: float  # at the peak


def compiled_and_not(what: str, process: Process) -> Row:
    return (
        f"{what}: compiled, and the first call",
        f"{process.later:.3g} s",
        f"{process.first:.3g} s",
        "",
    )


def in_new_process(setup: str, statement: str) -> Process:
    """Run the statement twice, with no cache of programs."""
    script = f"""
import json, timeit
import ocbag_jax as ocbag
from experiments.benchmark.timing import peak_megabytes
{setup}
first, second = timeit.repeat(lambda: {statement}, number=1, repeat=2)
print(json.dumps([first, second, peak_megabytes()]))
"""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "OCBAG_CACHE": "off"}
    call = [sys.executable, "-c", script]
    return Process(*json.loads(subprocess.check_output(call, env=environment, cwd=ROOT)))
