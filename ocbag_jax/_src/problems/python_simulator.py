"""Any Python function as a simulator. It runs on the host, for one replication or for many."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import pytree, static
from ocbag_jax._src.base.checks import SimulationError
from ocbag_jax._src.designs.listing import Designs, coordinates_of, describe, design_at
from ocbag_jax._src.designs.table import Design
from ocbag_jax._src.problems.identity import Identity
from ocbag_jax._src.problems.outputs import NOT_A_GRADIENT, Parts, Reader
from ocbag_jax._src.problems.simulator import Simulator

Step = float | Sequence[float] | Mapping[str, float] | None
Simulate = Callable[..., object]  # (x, rng)
RAISED_BY_SIMULATOR = "The simulator raised this"
_MANY = ". For many replications in a call, write simulate(x, rng, count) and give vectorized=True"


class Stencil(NamedTuple):
    place: int  # in the gradient
    column: int  # among the variables
    near: float  # the offsets of the two runs
    far: float


class Differences(NamedTuple):
    steps: np.ndarray  # for each design and each partial derivative; 0 for an integer variable
    low: np.ndarray  # the range of each variable, which no run leaves
    high: np.ndarray

    @staticmethod
    def of(designs: Designs, reader: Reader, step: Step) -> "Differences":
        coordinates = coordinates_of(designs)
        asked = _by_name(step, reader.names)
        steps = np.zeros((len(designs), len(reader.sloped)))
        for place, column in enumerate(reader.sloped):
            if reader.real[place]:
                steps[:, place] = _steps(coordinates[:, column], asked.get(reader.names[column]))
        return Differences(steps, coordinates.min(axis=0), coordinates.max(axis=0))

    @property
    def runs(self) -> int:
        """The further runs that one gradient takes."""
        return 2 * int(np.count_nonzero(self.steps[0]))

    def stencils(self, designs: Designs, sloped: Sequence[int], index: int) -> tuple[Stencil, ...]:
        """Central differences, or one-sided ones at an end of the range."""
        found = []
        for place in np.flatnonzero(self.steps[index]).tolist():
            column = sloped[place]
            step = float(self.steps[index, place])
            x = coordinates_of(designs)[index, column]
            offsets = (-step, step)
            if x - step < self.low[column]:
                offsets = (step, 2 * step)
            elif x + step > self.high[column]:
                offsets = (-step, -2 * step)
            found.append(Stencil(place, column, *offsets))
        return tuple(found)


def _moved(x: Design, column: int, offset: float) -> Design:
    """A copy of the design, with one variable moved."""
    if isinstance(x, float):
        return x + offset
    x = copy.copy(x)
    x[list(x)[column] if isinstance(x, dict) else column] += offset
    return x


def _by_name(step: Step, names: list[str]) -> Mapping[str, object]:
    if isinstance(step, Mapping):
        known = ", ".join(names)
        for name in step.keys() - set(names):
            raise ValueError(f"step has the name {name!r}, but the variables are {known}")
        return step
    if step is None or not np.ndim(step):
        return dict.fromkeys(names, step)
    if np.shape(step) != (len(names),):
        raise ValueError(f"step must be one number or {len(names)}, not of shape {np.shape(step)}")
    return dict(zip(names, step, strict=True))  # type: ignore[arg-type]


def _steps(column: np.ndarray, step: object) -> np.ndarray:
    levels, level_of = np.unique(column, return_inverse=True)
    extent = np.ptp(levels)
    if step is None:
        gaps = np.pad(np.diff(levels), 1, constant_values=extent)
        return np.minimum(gaps[1:], gaps[:-1])[level_of] / 10
    size = float(checks.positive_scalar("step", step))
    if len(levels) > 1 and size > extent / 3:
        raise ValueError(
            f"step must be at most {extent / 3:g}, a third of the designs' range, to stay inside "
            f"it; got {size:g}"
        )
    return np.full(len(column), size)


class FailedRun(SimulationError):
    """A replication gave no number, which `on_failure="skip"` may pass over.

    An output of the wrong form is a plain `SimulationError`, since no other run would mend it.
    """


class Job(NamedTuple):
    """One call, complete in itself, so that any worker gives the same outcome."""

    simulate: Simulate
    reader: Reader
    x: Design
    design: int
    replication: int
    entropy: tuple[int, ...]  # the seed, and the path to this replication's stream
    gradients: bool
    stencils: tuple[Stencil, ...] | None  # for finite differences
    size: int | None = None  # of a vectorised call: the replications from `replication` on

    @property
    def where(self) -> str:
        design = f"{describe(self.x, 6)} (index {self.design})"
        return f" at design {design}, replication {self.replication}"


class Outcome(NamedTuple):
    """Numbers, or from a vectorised call arrays, in which a replication that failed is NaN."""

    value: Any
    gradient: tuple[Any, ...]  # NaN for each partial derivative that is missing
    outputs: dict[str, Any]
    dropped_second: bool = False  # whether it was a pair of numbers, at designs with no gradient


@pytree
class PythonSimulator(Simulator):
    designs: Designs
    differences: Differences | None
    simulate: Simulate = static()
    reader: Reader = static()
    known_as: Identity = static()
    vectorized: bool = static(default=False)

    def job(
        self, index: int, replication: int, entropy: tuple, gradients: bool, count: int = 1
    ) -> Job:
        stencils = None
        if gradients and self.differences is not None:
            stencils = self.differences.stencils(self.designs, self.reader.sloped, index)
        x = design_at(self.designs, index)
        job = Job(self.simulate, self.reader, x, index, replication, entropy, gradients, stencils)
        return job._replace(size=count) if self.vectorized else job

    def identity(self) -> Identity:
        return self.known_as


def generator_for(job: Job) -> np.random.Generator:
    seed, *path = job.entropy
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=path))


def replicate(job: Job, rng: np.random.Generator | None = None) -> Outcome:
    """`rng` is a fresh `generator_for(job)`, from a caller who wants to look at it afterwards."""
    x = job.x if job.reader.named else copy.copy(job.x)  # the simulator may change a vector
    parts = _run(job, x, rng or generator_for(job))
    value = _number(job, "value", parts.value)
    gradient = [math.nan * value] * len(job.reader.sloped)
    needed = [value]
    if job.stencils is not None:
        for place, column, near, far in job.stencils:
            # The slope at x of the parabola through the three runs.
            points = (_moved(job.x, column, offset) for offset in (near, far))
            runs = (_run(job, point, generator_for(job)).value for point in points)
            to_near, to_far = (_number(job, "value", run) - value for run in runs)
            slope = (far * to_near / near - near * to_far / far) / (far - near)
            slope = np.nan_to_num(slope)  # a step into a penalty can overflow
            gradient[place] = slope if job.size else float(slope)
            needed += to_near, to_far
    elif job.gradients:
        for place, partial in enumerate(job.reader.partials(parts.gradient, job.where)):
            # Among several partial derivatives, NaN marks one that is left out.
            absent = len(job.reader.variables) > 1 and checks.is_missing(partial)
            if partial is not None and not absent:
                gradient[place] = _number(job, "gradient", partial)
                if len(job.reader.variables) == 1:
                    needed.append(gradient[place])
    outputs = {}
    for name, output in parts.outputs.items():
        try:
            outputs[name] = _number(job, f"output {name} as", output)
        except SimulationError as error:  # an output that nothing depends on may be anything
            if name in job.reader.required or isinstance(error, WrongCount):
                raise
    if job.size:
        needed += (outputs[name] for name in job.reader.required)
        value = np.where(np.isnan(needed).any(axis=0), np.nan, value)
    is_pair = job.reader.named and isinstance(parts.gradient, float | int | np.number | np.ndarray)
    return Outcome(value, tuple(gradient), outputs, is_pair)


def _run(job: Job, x: Design, rng: np.random.Generator) -> Parts:
    try:
        output = job.simulate(x, rng, job.size) if job.size else job.simulate(x, rng)
    except Exception as error:
        error.add_note(f"{RAISED_BY_SIMULATOR}{job.where}.")
        text = str(error) if isinstance(error, TypeError | ValueError) else ""
        if "positional argument" in text and not error.__traceback__.tb_next:  # type: ignore[union-attr]
            error.add_note(
                "It is called as simulate(x, rng), or with vectorized=True (x, rng, count)."
            )
        elif "Generator" in text or "seed" in text.lower() or "Cannot cast" in text:
            error.add_note(
                "The second argument is a NumPy Generator. For an integer seed, draw one from it: "
                "int(rng.integers(2**32))."
            )
        raise
    except SystemExit as error:
        raise FailedRun(f"simulate called sys.exit({error.code!r}){job.where}") from error
    is_infinite = isinstance(output, float) and math.isinf(output)
    if output is None or is_infinite or checks.is_missing(output):
        shown = "masked" if output is np.ma.masked else output
        raise FailedRun(f"simulate returned the value {shown}{job.where}")
    if job.size:
        return _by_column(job, output)
    return job.reader.split(output, job.where)


def _by_column(job: Job, output: Any) -> Parts:
    """The parts of a vectorised call's output, each an array with an entry for each replication."""
    if hasattr(output, "columns"):
        output = {name: output[name] for name in output.columns}
    elif isinstance(output, list) and output and all(isinstance(row, Mapping) for row in output):
        output = {name: [row.get(name) for row in output] for name in output[0]}
    elif isinstance(output, list) or (type(output) is tuple and output and np.isscalar(output[0])):
        output = np.array(output)  # or two replications would pass for a value and a gradient
    parts = job.reader.split(output, job.where)
    gradient: Any = parts.gradient
    width = len(job.reader.variables)
    if gradient is None or isinstance(gradient, Mapping) or not job.gradients or job.stencils:
        return parts
    if np.shape(gradient) != (job.size, width) and (width > 1 or np.ndim(gradient) != 1):
        wanted = (job.size, width) if width > 1 else (job.size,)
        raise SimulationError(
            f"the gradients must have shape {wanted}, with a row for each replication, "
            f"not {np.shape(gradient)}{job.where}. {NOT_A_GRADIENT}"
        )
    return parts._replace(gradient=list(np.ma.filled(gradient, np.nan).reshape(-1, width).T))


class WrongCount(SimulationError):
    """A vectorised call gave too few or too many numbers."""


def _numbers(job: Job, what: str, part: Any) -> np.ndarray:
    try:
        if np.iscomplexobj(part) or np.asarray(part).dtype.kind in "SU":
            raise TypeError
        numbers = np.where(np.ma.getmask(part), np.nan, checks.floats(part))
    except (OverflowError, TypeError, ValueError):
        raise SimulationError(
            f"simulate returned the {what} {part!r:.80}{job.where}, which is not numbers"
        ) from None
    if numbers.shape not in ((job.size,), (job.size, 1)):
        hint = ", as np.full(count, x) does for a known one" * (not numbers.ndim)
        raise (SimulationError if numbers.ndim > 1 else WrongCount)(
            f"simulate was asked for {job.size} replications{job.where}, but its "
            f"{what.removesuffix(' as')} has shape {numbers.shape}. Give one number for each{hint}"
        )
    return np.where(np.isfinite(numbers), numbers, np.nan).ravel()


def _number(job: Job, what: str, part: object) -> Any:
    if job.size:
        return _numbers(job, what, part)
    if part is None or checks.has_masked(part):
        shown = "None" if part is None else "masked"
        raise FailedRun(f"simulate returned the {what} {shown}{job.where}")
    try:
        if np.iscomplexobj(part) or isinstance(part, str | bytes):  # type: ignore[arg-type]
            raise TypeError
        if isinstance(part, float):
            number = float(part)
        else:
            array = np.asarray(part)
            missing = array.size == 1 and checks.is_missing(array.flat[0])
            number = math.nan if missing else float(array.item())
    except (OverflowError, TypeError, ValueError):
        is_many = isinstance(part, np.ndarray | list) or hasattr(part, "shape")
        raise SimulationError(
            "simulate must return a number, a tuple (value, gradient) or named outputs, but "
            f"returned the {what} {part!r:.80}{job.where}{_MANY * is_many}"
        ) from None
    if not math.isfinite(number):
        raise FailedRun(f"simulate returned the {what} {number}{job.where}")
    return number
