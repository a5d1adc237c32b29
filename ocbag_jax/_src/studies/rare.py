"""`estimate_pfs`: the probability of false selection, however small, by importance sampling."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ocbag_jax._src.allocation.goals.goals import Top
from ocbag_jax._src.base import checks
from ocbag_jax._src.base.checks import SelectionWarning
from ocbag_jax._src.compiler.options import outside_any_mesh
from ocbag_jax._src.compiler.programs import release_programs_if_crowded
from ocbag_jax._src.display.presenting import OptionalPath, new_figure, saved
from ocbag_jax._src.display.progress import compiling, progress_bar
from ocbag_jax._src.loop.likelihood import Laws, check_gaussian
from ocbag_jax._src.policies.choosing import resolved
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.problems.problem import Problem, checked_problem, posed
from ocbag_jax._src.problems.test_function import GaussianSimulator, TabulatedFunction
from ocbag_jax._src.samples.normal import Z_95
from ocbag_jax._src.studies.blocks import DeviceBlocks, Inputs, Play, Settings, num_cores
from ocbag_jax._src.studies.mixture import MOST_LAWS, Errors, Mixture
from ocbag_jax._src.studies.study import Cell, cell_of, raise_if_failed
from ocbag_jax._src.studies.sweep import checked_budgets, checked_devices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_NOISES = 10_000
_ROUND = 2000  # selections, to which the mixture is fitted; more when it has many laws
_FOR_EACH_LAW = 100
_COMMON = 0.1  # a PFS that plain simulation sees well
_AIM = 0.025  # the relative standard error
# Beyond this error, or with the weight on less than this part of the selections, the standard error
# is itself unsure.
_TRUSTED = 0.12
_FEW = 0.01


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class TailCurve:
    """One policy's errors on one problem. Each array has an entry for each budget.

    Attributes:
        budgets: As asked for.
        pfs: The probability of false selection.
        stderr: Its standard error.
        trusted: False where there was a warning. The estimate is then likely to be too low.
    """

    budgets: np.ndarray
    pfs: np.ndarray
    stderr: np.ndarray
    trusted: np.ndarray

    def plot(self, path: OptionalPath = None, *, axes: Any = None, **style: Any) -> "Figure":
        """On a log scale, with a 95% band. Estimates that are not trusted are hollow.

        To compare curves, give each the same Matplotlib `axes`, and keywords such as `label`.
        """
        axes = axes or new_figure(path, (7, 4.5)).subplots()
        order = np.argsort(self.budgets)
        budgets = self.budgets[order]
        pfs = np.where(self.pfs > 0, self.pfs, np.nan)[order]
        colour = axes.semilogy(budgets, pfs, **{"marker": "o"} | style)[0].get_color()
        doubted = ~self.trusted[order]
        axes.plot(budgets[doubted], pfs[doubted], "o", color=colour, markerfacecolor="white")
        factor = np.exp(Z_95 * self.stderr[order] / pfs)
        axes.fill_between(budgets, pfs / factor, pfs * factor, color=colour, alpha=0.2, linewidth=0)
        axes.set(xlabel="budget", ylabel="probability of false selection")
        axes.grid(alpha=0.3)
        return saved(axes.figure, path)


def estimate_pfs(
    problem: Problem,
    policy: Policy | str | None = None,
    budgets: ArrayLike = (100, 1000),
    *,
    macro_reps: int = 50_000,
    seed: int = 0,
    tolerance: ArrayLike = 0.0,
    top: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> TailCurve:
    """How often a policy selects wrongly at each budget, down to 1e-15 and beyond.

    Selections are played under noise that makes errors common, and each error is weighed by its
    true likelihood. It warns with `SelectionWarning` of an estimate that cannot be trusted.

    Args:
        problem: One with Gaussian noise: from `from_function` or `from_prior`, or built in.
        macro_reps: The most selections behind an estimate. It stops at a standard error of 2.5%.

    The other arguments are those of `estimate_pcs`.

    >>> import ocbag_jax as ocbag
    >>> rare = estimate_pfs(ocbag.problems.slippage(2, gap=0.5), "ea", [1000])
    >>> f"{rare.pfs[0]:.0e}"  # Φ(−0.5 √250) = 1.3e-15
    '1e-15'
    """
    problem, within = posed(checked_problem(problem), top, None, tolerance)  # type: ignore[arg-type]
    check_gaussian(problem, "estimate_pfs")
    asked = checked_budgets(budgets)
    most = checks.whole_number("macro_reps", macro_reps, 1, checks.MAX_MACRO_REPS)
    distinct = tuple(np.unique(asked).tolist())
    settings = Settings(distinct, most, checks.seed_number(seed), None, float(within))  # type: ignore[arg-type]
    chosen = resolved(policy, problem.grid)
    if chosen.has_guarantee:
        raise ValueError("estimate_pfs needs a fixed budget, and KN stops itself: use estimate_pcs")
    cell = cell_of(problem, chosen, 0, settings)
    is_fixed = type(problem.simulator) is TabulatedFunction and problem.truth is None
    if is_fixed and np.all(np.asarray(problem.regrets) <= settings.tolerance):  # none is wrong
        return TailCurve(budgets=asked, pfs=0.0 * asked, stderr=0.0 * asked, trusted=asked > 0)
    release_programs_if_crowded()
    found = {}
    with (
        outside_any_mesh(),
        ThreadPoolExecutor(num_cores()) as threads,
        progress_bar("Budgets", len(distinct), progress) as advance,
    ):
        sampler = _Sampler(cell, settings, checked_devices(devices), threads)
        for budget, estimate in zip(distinct, sampler.estimates(), strict=True):
            found[budget] = estimate
            advance(1)
    _warn_of({budget: doubt for budget, (_, _, doubt) in found.items() if doubt})
    pfs, stderr, doubts = map(np.array, zip(*(found[budget] for budget in asked), strict=True))
    return TailCurve(budgets=asked, pfs=pfs, stderr=stderr, trusted=doubts == "")


def _warn_of(doubts: Mapping[int, str]) -> None:
    for cause in dict.fromkeys(doubts.values()):
        where = ", ".join(f"{budget:,}" for budget, doubt in doubts.items() if doubt == cause)
        message = f"At a budget of {where}, the PFS may be far too low: {cause}."
        warnings.warn(message, SelectionWarning, stacklevel=3)


def _ties(problem: Problem) -> tuple[np.ndarray, int]:
    """Each design's distance from the other side of the answer, in its own noise, and the best."""
    regrets = np.asarray(problem.regrets, np.float64)
    order = np.argsort(regrets, kind="stable")
    size = problem.goal.size if isinstance(problem.goal, Top) else 1
    last = order[size - 1]
    following = order[min(size, len(order) - 1)]
    shifts = np.where(np.argsort(order) < size, regrets[following], regrets[last]) - regrets
    shifts += np.where(np.argsort(order) < size, 1e-30, -1e-30)  # so that a tie has a direction
    sds = np.asarray(cast(GaussianSimulator, problem.simulator).value_sd) + 1e-30
    return np.clip(shifts / sds, -1e3, 1e3) * (-1) ** problem.maximize, last


class _Sampler:
    """It follows the false selections from where they are common, in steps of twice the runs."""

    def __init__(self, cell: Cell, settings: Settings, devices: list, threads: Executor) -> None:
        partials = math.prod(cell.problem.grid.gradient_shape)
        channels = 1 + partials + len(cell.problem.simulator.output_names)
        self._shape = cell.problem.grid.size, channels
        if math.prod(self._shape) > MOST_NOISES:
            raise ValueError(
                f"estimate_pfs takes at most {MOST_NOISES:,} noises (the limit), and this problem "
                f"has {channels} at each of {self._shape[0]:,} designs"
            )
        self._cell = cell
        self._most = settings.macro_reps
        self._threads = threads
        self._rng = np.random.default_rng(settings.seed)
        self._mixture = Mixture.true(math.prod(self._shape))
        self._ties = _ties(cell.problem)
        self._played = 0
        inputs = Inputs.of(cell.problem, cell.policy, cell.targets[:1], settings)
        self._inputs = inputs._replace(macro_reps=_ROUND * len(devices), laws=self._laws())
        with compiling():
            self._blocks = DeviceBlocks(self._inputs, Play(), devices)

    def estimates(self) -> Iterator[tuple[float, float, str]]:
        """For each budget: the PFS, its standard error, and any reason to doubt them."""
        targets = self._cell.targets
        # Twice the variance is like half of the runs, and needs no budget below the policy's start.
        halvings = 0
        errors, count = self._round(targets[0])
        while len(errors.selected) < _COMMON * count and halvings < 60:
            halvings += 2
            self._mixture = self._mixture.with_noise_times(2)
            errors, count = self._round(targets[0])
        self._mixture = self._mixture.refitted(errors, *self._ties, self._rng)
        for _ in range(halvings):
            self._refit(targets[0], 1)
            self._mixture = self._mixture.with_noise_times(0.5**0.5)
        for before, target in itertools.pairwise([targets[0], *targets]):
            steps = max(math.ceil(math.log2(target / before) - 0.01), 1)
            for runs in np.geomspace(before, target, steps + 1)[1:]:
                self._refit(round(runs), 2)
            found = self._estimate(target)
            if found[0] and found[2]:  # it may have met a new way of erring
                self._refit(target, 6)
                found = self._estimate(target)
            yield found

    def _refit(self, runs: int, rounds: int) -> None:
        for _ in range(rounds):
            self._mixture = self._mixture.refitted(self._round(runs)[0], *self._ties, self._rng)

    def _estimate(self, runs: int) -> tuple[float, float, str]:
        """From new selections, which played no part in the fit."""
        logs = np.zeros(0)
        count = 0
        relative = math.inf
        while count < self._most and relative > _AIM:
            errors, played = self._round(runs)
            logs = np.append(logs, errors.log_weights)
            count += played
            if len(logs):
                weights = np.exp(logs - logs.max())
                relative = math.sqrt(max(np.sum(weights**2) / weights.sum() ** 2 - 1 / count, 0))
        if not len(logs):
            return 0.0, 0.0, "no selection was false, even with far more noise"
        pfs = math.exp(logs.max()) * weights.sum() / count
        doubt = ""
        if relative > min(_TRUSTED, (_FEW * count) ** -0.5):
            doubt = "a few selections carry the weight. Raise macro_reps, and compare some seeds"
        elif self._mixture.is_full and pfs < _COMMON / 100:
            doubt = "too many designs are close to the best for each to be followed"
        return pfs, pfs * relative, doubt

    def _round(self, runs: int) -> tuple[Errors, int]:
        """The false selections among some new ones, and how many those were."""
        first = self._played
        size = self._blocks.size
        wanted = max(_ROUND, _FOR_EACH_LAW * int(np.sum(self._mixture.selects >= 0)), size)
        count = size * round(wanted / size)
        self._played += count
        inputs = self._inputs._replace(targets=np.array([runs]), macro_reps=self._played)
        inputs = inputs._replace(laws=self._laws())
        parts = []
        for block in self._blocks.outcomes(inputs, first, self._threads):
            raise_if_failed(block, self._cell)
            false = ~block.is_within(inputs.tolerance)[:, 0]
            selected, *noise = (field[false, 0] for field in block.records)
            counts, means, scatter = np.array(noise, float).reshape(3, -1, math.prod(self._shape))
            sums = np.stack([counts, counts * means, scatter + counts * means**2], axis=1)
            parts.append((selected, sums))
        return self._mixture.weighed(*map(np.concatenate, zip(*parts, strict=True))), count

    def _laws(self) -> Laws:
        """Padded, so that one program serves."""
        tilts, shares, _ = self._mixture
        tilts = np.resize(tilts, (MOST_LAWS, 2, *self._shape))
        return Laws(tilts, np.pad(shares, (0, MOST_LAWS - len(shares))))
