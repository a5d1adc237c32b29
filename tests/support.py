"""Problems, policies and helpers that several test files share."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import ocbag_jax as ocbag
from ocbag_jax import policies

ROOT = Path(__file__).parent.parent
DESIGNS = np.linspace(-1, 1, 11)  # shared, so that tests share compiled programs
BEST = 6
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []

POLICIES = {
    "OCBAG": ocbag.OCBAG(),
    "exact": ocbag.OCBAG(allocation="exact", supports="mirror"),
    "OSD": ocbag.OSD(),
    "OCBA": ocbag.OCBA(),
    "EA": policies.EqualAllocation(),
    "EA-RS": policies.EqualRegression(),
    "D-optimal": policies.DOptimal(),
    **{name: policies.GradientBaseline(name) for name in ("Ba", "Bb", "Bc", "Bd")},
    "Partitioned": ocbag.Partitioned(ocbag.OCBAG(), 3),
    "Learned": policies.LearnedPolicy(),
    "Spline": ocbag.SplineOCBAG(),
}


def bowl(x):
    return (x - 0.23) ** 2


def noisy_bowl(x, rng):
    return bowl(x) + 0.1 * rng.normal(), 2 * (x - 0.23) + 0.1 * rng.normal()


def assert_same_rate(first, second, first_size, second_size=np.inf, slack=0.0):
    """Two proportions agree within four standard errors of their difference."""
    mean = (np.asarray(first) + second) / 2
    stderr = np.sqrt(mean * (1 - mean) * (1 / first_size + 1 / second_size))
    assert np.all(np.abs(np.asarray(first) - second) <= 4 * stderr + slack), (first, second)


def start_python(*arguments, cwd=ROOT, **environment):
    path = str(ROOT)
    process = subprocess.Popen(
        [sys.executable, "-W", "error::DeprecationWarning", *map(str, arguments)],
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": path} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    if CORES:  # all of them, so that blocks are also tested side by side
        os.sched_setaffinity(process.pid, CORES)
    return process


def output_of(process):
    try:
        out, err = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out


def wait_until(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, process.communicate()[1]
        assert time.monotonic() < deadline
        time.sleep(0.01)
