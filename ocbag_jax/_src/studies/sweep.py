"""`estimate_pcs` and `sweep`: the arguments, the checkpoint and the progress bar around a study."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from concurrent.futures import Executor
from typing import Any, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from ocbag_jax._src.allocation.goals.goals import Goal
from ocbag_jax._src.base import checks
from ocbag_jax._src.compiler.options import outside_any_mesh
from ocbag_jax._src.display.presenting import OptionalPath
from ocbag_jax._src.display.progress import compiling, progress_bar
from ocbag_jax._src.loop.start import Rollout
from ocbag_jax._src.loop.step import checked_confirm
from ocbag_jax._src.policies.choosing import resolved
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.problems.problem import Problem, checked_problem, posed
from ocbag_jax._src.selection.running.pool import checked_executor
from ocbag_jax._src.studies.blocks import Settings, from_every_host, is_first_host
from ocbag_jax._src.studies.checkpoint import Checkpoint, policy_to_resume
from ocbag_jax._src.studies.curves import COLUMNS, Curve, Sweep, curve_of, paired_difference
from ocbag_jax._src.studies.study import Cell, Study, Tally, cell_of, run_study

Choice: TypeAlias = Policy | str | None  # a policy, its name, or the default


def estimate_pcs(
    problem: Problem,
    policy: Policy | None = None,
    budgets: ArrayLike = (100, 1000),
    macro_reps: int = 10_000,
    seed: int = 0,
    *,
    confidence: float | None = None,
    tolerance: ArrayLike = 0.0,
    reported: bool = False,
    checkpoint: OptionalPath = None,
    devices: Sequence[Any] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    confirm: int | None = None,
    common_random_numbers: bool = False,
    top: int | None = None,
    goal: Goal | None = None,
    record: Callable[[Rollout], Any] | None = None,
) -> Curve:
    """How often a policy selects correctly, at each budget.

    It uses every core or device, and without `record` its memory does not grow with `macro_reps`.
    One pass serves all the budgets, unless the policy uses the budget.

    Args:
        problem: One whose true means are known.
        policy: A policy or its name. By default the one for the problem's kind of designs.
        budgets: Any whole numbers that cover the policy's start.
        macro_reps: How many independent selections to make.
        seed: Fixes all the randomness, whatever the number of devices.
        confidence: Let each selection stop early once its PCS reaches this, and it is confirmed.
        tolerance: A design whose mean is this close to the best counts as correct.
        reported: Also average the PCS that the policy claims, to check its calibration.
        checkpoint: A file that keeps the progress. The same call resumes from it.
        devices: By default `jax.devices()`, which spans all hosts under `jax.distributed`.
        executor: Runs the replications of a Python simulator.
        progress: Whether to show a progress bar. By default, only on a terminal.
        confirm: The runs that a selected design needs to count as confirmed, as in `select`.
        common_random_numbers: In a selection, replication j of every design gets the same noise.
        top: Select this many best designs. A selection is correct if the whole set is.
        goal: Select the set that a `Goal` of your own asks for.
        record: A JAX function of one budget's `Rollout`, such as `lambda run: run.regret`. What it
            gives is kept for every macro-replication, in `records`. It cannot have a checkpoint.

    >>> import ocbag_jax as ocbag
    >>> curve = estimate_pcs(ocbag.problems.random_quadratic(), ocbag.OCBAG(), [100, 1000])
    >>> bool(curve.pcs[0] < 0.9 < curve.pcs[1])
    True
    """
    options = dict(locals())  # so that the two functions cannot drift apart
    policies = {"policy": options.pop("policy")}
    return sweep(checked_problem(options.pop("problem")), policies, **options).curve("policy")


def sweep(
    problem: Problem | Callable[..., Problem],
    policies: Mapping[str, Choice] | Sequence[Choice],
    budgets: ArrayLike = (100, 1000),
    macro_reps: int = 10_000,
    seed: int = 0,
    *,
    parameters: Mapping[str, Iterable[Any]] | None = None,
    confidence: float | None = None,
    tolerance: ArrayLike = 0.0,
    reported: bool = False,
    checkpoint: OptionalPath = None,
    devices: Sequence[Any] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    confirm: int | None = None,
    common_random_numbers: bool = False,
    top: int | None = None,
    goal: Goal | None = None,
    record: Callable[[Rollout], Any] | None = None,
) -> Sweep:
    """`estimate_pcs` for every policy at every setting of a problem's parameters, as a tidy table.

    All share their random problems, so each policy's difference from the first has a paired
    standard error. A policy is compiled once for all noise levels and costs.

    Args:
        problem: A problem, or a function that makes one from `parameters`.
        policies: By name, or as a list.
        parameters: The values of each of that function's arguments. Every combination is run.

    The other arguments are those of `estimate_pcs`.

    >>> import ocbag_jax as ocbag
    >>> table = sweep(ocbag.problems.random_quadratic, [ocbag.OSD(), ocbag.OCBAG()], [500],
    ...               parameters={"variance_ratio": [0.5, 2]})
    >>> [(row["variance_ratio"], row["policy"]) for row in table.rows]
    [(0.5, 'OSD'), (0.5, 'OCBAG'), (2, 'OSD'), (2, 'OCBAG')]
    """
    asked = checked_budgets(budgets)
    if record is not None and not callable(record):
        raise TypeError(f"record must be a function, as lambda run: run.regret is, not {record!r}")
    if record is not None and checkpoint is not None:
        raise ValueError("a checkpoint keeps totals and no records: leave out record or checkpoint")
    instances = [
        (setting, *posed(instance, top, goal, tolerance))  # type: ignore[arg-type]
        for setting, instance in _problems(problem, parameters or {})
    ]
    settings = Settings(
        budgets=tuple(np.unique(asked).tolist()),
        macro_reps=checks.whole_number("macro_reps", macro_reps, 1, checks.MAX_MACRO_REPS),
        seed=checks.seed_number(seed),
        confidence=checks.confidence_level(confidence),
        tolerance=float(instances[0][2]),  # type: ignore[arg-type]
        reported=bool(reported),
        confirm=None if confirm is None else checked_confirm(confirm),
        common_random_numbers=bool(common_random_numbers),
    )
    labels = []
    cells: list[Cell] = []
    named = _named(policies)
    for setting, instance, _ in instances:
        executor = checked_executor(executor, instance)
        baseline = len(cells)
        for name, policy in named.items():
            labels.append(setting | {"policy": name})
            chosen = resolved(policy, instance.grid)
            if policy is None or policy == "default":
                chosen = policy_to_resume(checkpoint, len(cells), chosen)
            cells.append(cell_of(instance, chosen, baseline, settings))
    with outside_any_mesh():
        study = Study(cells, settings, checked_devices(devices), executor, record)
        tally, records = _run(study, checkpoint, progress)

    entries = []
    for row, cell in enumerate(cells):
        curve = curve_of(tally, row, cell, asked, settings, records[row])
        entries.append((labels[row], curve, paired_difference(tally, row, cell.baseline, asked)))
    return Sweep(entries)


def _run(study: Study, checkpoint: OptionalPath, progress: bool | None) -> tuple[Tally, list[list]]:
    """The totals, and each cell's chunks of records."""
    cells, settings, devices = study[:3]
    baselines = sorted({cell.baseline for cell in cells})
    total = settings.macro_reps * len(baselines)
    tally = Tally.empty(cells, len(settings.budgets))
    records: list[list[Any]] = [[] for _ in cells]
    file = None
    with progress_bar("Macro-replications", total, progress) as advance:
        if checkpoint is not None:
            with compiling():
                file = Checkpoint(checkpoint, cells, settings, writes=is_first_host(devices))
            tally = file.load(tally)
            if np.ptp(from_every_host(devices, int(tally.done.sum() % 2**31))):
                raise ValueError(
                    "the hosts see different checkpoints: put it on a shared file system"
                )
        advance(int(tally.done[baselines].sum()), resumed=True)
        with contextlib.closing(run_study(study, tally)) as chunks:  # type: ignore[type-var]
            for pieces in chunks:
                for row, piece in pieces.items():
                    records[row] += [piece.records] * (study.record is not None)
                advance(len(piece.regret))
                if file:
                    file.save(tally, now=bool(tally.done.min() == settings.macro_reps))
    return tally, records


def checked_budgets(budgets: ArrayLike) -> np.ndarray:
    size = len(budgets) if isinstance(budgets, Sized) and getattr(budgets, "ndim", 1) > 0 else 1
    if size > checks.MAX_BUDGETS:
        raise ValueError(
            f"budgets lists {size:,} budgets; the limit is {checks.MAX_BUDGETS:,}. Give a "
            "range a step"
        )
    numbers = np.atleast_1d(checks.finite("budgets", budgets))
    if numbers.ndim != 1 or not 0 < len(numbers) <= checks.MAX_BUDGETS:
        raise ValueError(
            f"budgets must be a flat list of 1 to {checks.MAX_BUDGETS:,} (the limit), "
            f"not of shape {numbers.shape}"
        )
    return np.array([checks.whole_number("budgets", n, -(2**63)) for n in numbers.tolist()])


def checked_devices(devices: Any) -> list[Any]:
    if devices is None:
        return jax.devices()
    listed = list(devices) if isinstance(devices, Iterable) else []
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise ValueError(
            f"devices must list JAX devices, as jax.devices()[:2] does, not {devices!r}"
        )
    return listed


def _named(policies: Mapping[str, Choice] | Sequence[Choice]) -> dict[str, Choice]:
    if not isinstance(policies, Mapping | Sequence) or not policies:
        raise ValueError(f"policies must be a list or a dictionary of policies, not {policies!r}")
    if isinstance(policies, Mapping):
        return dict(policies)
    for name in (_plain_name, repr):
        named = {name(policy): policy for policy in policies}
        if len(named) == len(policies):
            return named
    raise ValueError("two policies look alike: pass policies as a dictionary, to name them")


def _plain_name(policy: Policy | str | None) -> str:
    return type(policy).__name__ if isinstance(policy, Policy) else str(policy or "default")


def _problems(problem: Any, parameters: Mapping[str, Iterable[Any]]) -> list[tuple[dict, Problem]]:
    if not callable(problem):
        if parameters:
            raise TypeError("with parameters, problem must be a function that makes a Problem")
        return [({}, checked_problem(problem))]
    choices = {}
    for name, values in parameters.items():
        if name in ("policy", "budgets", *COLUMNS):
            raise ValueError(f"the parameter {name!r} would hide a column of the table: rename it")
        listed = values.tolist() if hasattr(values, "tolist") else values
        several = isinstance(listed, Iterable) and not isinstance(listed, str | bytes)
        choices[name] = list(listed) if several else []
        if not choices[name]:
            raise ValueError(f"parameters[{name!r}] must list at least one value, not {values!r}")
    rows = itertools.product(*choices.values())
    settings = [dict(zip(choices, row, strict=True)) for row in rows]
    return [(setting, checked_problem(problem(**setting))) for setting in settings]
