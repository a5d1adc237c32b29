"""Any Python function as a simulator. It runs on the host, one replication at a time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.errors import SimulationError
from ocbag_jax._src.base.pytree import pytree, static
from ocbag_jax._src.problems.identity import Identity, identify
from ocbag_jax._src.problems.outputs import split_output
from ocbag_jax._src.problems.simulator import Simulator, check_function
from ocbag_jax._src.samples.plan import Plan
from ocbag_jax._src.samples.summary import Summary
from ocbag_jax._src.samples.variates import Stream

DIFFERENCE_COST = 2.0  # a finite difference takes two more runs


class Job(NamedTuple):
    """One replication, complete in itself, so that any worker gives the same outcome."""

    simulate: Callable[[float, np.random.Generator], Any]
    x: float
    design: int
    entropy: tuple[int, ...]
    gradients: bool
    offsets: tuple[float, float] | None  # of the two further runs of a finite difference


@pytree
class PythonSimulator(Simulator):
    designs: np.ndarray
    simulate: Callable[[float, np.random.Generator], Any] = static()
    known_as: Identity = static()
    steps: np.ndarray | None  # of the finite differences, at each design

    @staticmethod
    def of(
        simulate: Callable[..., Any],
        designs: np.ndarray,
        differences: bool,
        step: float | None,
        name: str | None,
    ) -> "PythonSimulator":
        check_function("simulate", simulate)
        if step is not None and not differences:
            raise ValueError('step is for finite differences: add gradient="finite_difference"')
        identity = identify(simulate) if name is None else Identity(str(name))
        steps = _steps(designs, step) if differences else None
        return PythonSimulator(designs, simulate, identity, steps)

    def job(self, index: int, entropy: tuple[int, ...], gradients: bool) -> Job:
        designs = self.designs
        x, offsets = float(designs[index]), None
        if gradients and self.steps is not None:
            step = float(self.steps[index])
            offsets = (-step, step)
            if x - step < designs.min():
                offsets = (step, 2 * step)
            elif x + step > designs.max():
                offsets = (-step, -2 * step)
        return Job(self.simulate, x, index, entropy, gradients, offsets)

    def draw(self, plan: Plan, stream: Stream, gradients: bool, vectorise: bool) -> Summary:
        raise TypeError("a Python simulator cannot run inside JAX: use select, or Selector")

    def identity(self) -> Identity:
        return self.known_as


def replicate(job: Job) -> tuple[float, float]:
    """The value, and the gradient or NaN when there is none."""
    value, gradient = _run(job, job.x)
    if job.offsets is not None:
        # The slope at x of the parabola through the three runs.
        near, far = job.offsets
        rises = [(_run(job, job.x + offset)[0] - value) / offset for offset in job.offsets]
        gradient = (far * rises[0] - near * rises[1]) / (far - near)
        gradient = float(np.nan_to_num(gradient))  # a step into a huge penalty can overflow
    return value, gradient if job.gradients else math.nan


def _run(job: Job, x: float) -> tuple[float, float]:
    where = f"at design {job.x:g} (index {job.design})"
    seed, *path = job.entropy
    try:
        output = job.simulate(
            x, np.random.default_rng(np.random.SeedSequence(seed, spawn_key=path))
        )
    except Exception as error:
        error.add_note(f"The simulator raised this {where}.")
        raise
    except SystemExit as error:
        raise SimulationError(f"simulate called sys.exit({error.code!r}) {where}") from error
    value, gradient = split_output(output)
    if checks.has_masked(value):
        raise SimulationError(f"simulate returned a masked value {where}")
    gradient = None if checks.has_masked(gradient) else gradient
    wanted = [value] if gradient is None or not job.gradients or job.offsets else [value, gradient]
    numbers = [math.nan, math.nan]
    for position, (what, part) in enumerate(zip(("value", "gradient"), wanted, strict=False)):
        try:
            if np.ndim(part) or np.iscomplexobj(part) or isinstance(part, str | bytes):
                raise TypeError
            numbers[position] = float(part)
        except (TypeError, ValueError):
            raise SimulationError(
                "simulate must return a number or a tuple (value, gradient), but returned "
                f"{output!r:.80} {where}"
            ) from None
        if not math.isfinite(numbers[position]):
            raise SimulationError(f"simulate returned the {what} {part} {where}")
    return numbers[0], numbers[1]


def _steps(designs: np.ndarray, step: float | None) -> np.ndarray:
    if step is None:
        order = np.argsort(designs)
        gaps = np.pad(np.diff(designs[order]), 1, constant_values=np.ptp(designs))
        return np.minimum(gaps[1:], gaps[:-1])[np.argsort(order)] / 10
    size = float(checks.scalar("step", checks.positive("step", step)))
    if len(designs) > 1 and size > np.ptp(designs) / 3:
        raise ValueError(
            f"step must be at most {np.ptp(designs) / 3:g}, a third of the designs' range, "
            f"to stay inside it; got {size:g}"
        )
    return np.full(len(designs), size)
