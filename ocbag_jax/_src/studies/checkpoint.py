"""The checkpoint of a study: its settings and running totals. docs/formats.md gives the format."""

import contextlib
import dataclasses
import hashlib
import json
import os
import re
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ocbag_jax._src.base import checks
from ocbag_jax._src.base.checks import SelectionWarning
from ocbag_jax._src.designs.listing import coordinates_of
from ocbag_jax._src.designs.table import DesignTable
from ocbag_jax._src.loop.step import second_opinion
from ocbag_jax._src.policies.bayesian import TopTwo
from ocbag_jax._src.policies.learned_independent import LearnedIndependent
from ocbag_jax._src.policies.modelled import ModelPolicy
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.regression import QuadraticPolicy
from ocbag_jax._src.problems.identity import digest, identify
from ocbag_jax._src.problems.jax_simulator import JaxSimulator
from ocbag_jax._src.problems.problem import Problem, bounds_of
from ocbag_jax._src.samples.summary import Plan
from ocbag_jax._src.samples.variates import seed_key
from ocbag_jax._src.storage.files import contrast, refuse_if_newer, replace_file
from ocbag_jax._src.studies.blocks import Settings, runs_to_confirm
from ocbag_jax._src.studies.study import Cell, Tally

VERSION = 3
FORMAT = "ocbag study checkpoint"
_SAVE_SECONDS = 2.0
_RELEASE_1 = {"revision": 1, "confirm": 0, "heavy_tails": False}  # see `_behaviour`
# NumPy's own, so that no description depends on what the caller has set.
_PRINTED_DIGITS = {"floatmode": "maxprec", "precision": 8, "sign": "-", "suppress": False}
_PRINTED_SIZES = {"edgeitems": 3, "linewidth": 75, "threshold": 1000}
_PRINTED_FORMS = {"formatter": None, "infstr": "inf", "nanstr": "nan", "legacy": False}
_DEFAULT_PRINTING: dict[str, Any] = _PRINTED_DIGITS | _PRINTED_SIZES | _PRINTED_FORMS


class Checkpoint:
    def __init__(
        self, path: str | os.PathLike[str], cells: Sequence[Cell], settings: Settings, writes: bool
    ) -> None:
        """Of the hosts that share a study, only one `writes`."""
        self._writes = writes
        self._path = Path(path)
        self._saved = time.monotonic()
        self._identities = [cell.problem.simulator.identity() for cell in cells]
        named = zip(cells, self._identities, strict=True)
        with np.printoptions(**_DEFAULT_PRINTING):
            described = dataclasses.asdict(settings) | {
                "precision": checks.float_dtype().name,
                "problems": [_describe(cell.problem, identity.name) for cell, identity in named],
                "policies": [_describe_policy(cell.policy) for cell in cells],
            }
        self._settings = json.loads(json.dumps(described))
        self._cells = cells
        self._behaviours = [_behaviour(cell, settings) for cell in cells]
        self._probes = [_probe(cell.problem) for cell in cells]

    def load(self, empty: Tally) -> Tally:
        """The stored totals, or `empty` if there is no file. A refused file is left as it is."""
        if not self._path.exists():
            self.save(empty, now=True)  # so that a path that cannot be written fails at once
            return empty
        stored = self._read()
        self._accept_as_printed(stored["settings"]["problems"])
        for name, value in self._settings.items():
            if stored["settings"][name] != value:
                raise self._foreign(f"it has {name} {contrast(stored['settings'][name], value)}")
        now = zip(self._identities, self._probes, strict=True)
        for (identity, probe), old in zip(now, stored["simulators"], strict=True):
            if probe and not _alike(old["probe"], probe):
                raise self._foreign("its simulator gave other values for the same key")
            if not probe and (changes := identity.changes_from(old["details"])):
                raise self._foreign(f"the simulator has changed ({changes})")
        done = np.array(stored["done_by_cell"])
        under_way = done.any() and done.min() < self._settings["macro_reps"]
        if under_way and stored["behaviours"] != self._behaviours:
            return self._start_again(empty, int(done.max()))
        totals = {name: np.array(v) for name, v in stored["totals"].items()}
        # Before version 3 there were no shares, so those are of the macro-replications to come.
        return Tally(done, **totals, shares=list(map(np.array, stored.get("shares", empty.shares))))

    def save(self, tally: Tally, now: bool = False) -> None:
        """Replace the file in one step, at most every few seconds."""
        if not self._writes or not (now or time.monotonic() - self._saved > _SAVE_SECONDS):
            return
        apart = "done", "shares"
        content = {
            "format": FORMAT,
            "version": VERSION,
            "settings": self._settings,
            "simulators": [
                {"details": dict(identity.details), "probe": probe}
                for identity, probe in zip(self._identities, self._probes, strict=True)
            ],
            "behaviours": self._behaviours,
            "done": int(tally.done.min()),
            "done_by_cell": tally.done.tolist(),
            "totals": {name: v.tolist() for name, v in vars(tally).items() if name not in apart},
            "shares": [shares.tolist() for shares in tally.shares],
        }
        replace_file(self._path, json.dumps(content | {"sha256": _checksum(content)}).encode())
        self._saved = time.monotonic()

    def _accept_as_printed(self, stored: list[dict[str, Any]]) -> None:
        """Accept problems that are described only as they print, if they print the same today."""
        for old, new, cell in zip(stored, self._settings["problems"], self._cells, strict=False):
            problem = cell.problem
            if old["designs"] == _designs(problem, as_printed=True):
                old["designs"] = new["designs"]
            if "bounds" in old or "bounds" not in new:
                continue
            if old.get("outputs") != new["outputs"] and old.get("outputs") == _outputs(problem):
                old["outputs"] = new["outputs"]
                warnings.warn(
                    f"{self._path} holds its bounds only as NumPy printed them, in few digits. If "
                    f"they were not {new['bounds']}, the totals are wrong: use another path.",
                    SelectionWarning,
                    stacklevel=5,
                )
            old["bounds"] = new["bounds"]

    def _start_again(self, empty: Tally, done: int) -> Tally:
        """Set aside the totals of a policy that has changed, so that old and new do not blend."""
        content = self._path.read_bytes()
        kept = self._path.with_name(f"{self._path.name}.{hashlib.sha256(content).hexdigest()[:8]}")
        if self._writes:
            replace_file(kept, content)
        warnings.warn(
            f"The policy has changed since {self._path} was written, so the study starts again. "
            f"The totals of its first {done:,} macro-replications are kept in {kept}.",
            SelectionWarning,
            stacklevel=4,
        )
        return empty

    def _from_version_1(self, stored: dict[str, Any]) -> dict[str, Any]:
        """Version 1 had no confirmation, and paid for a gradient with every replication or none."""
        replications = stored["totals"]["replications"]
        # A study with other cells is refused later, by its settings.
        rows = zip(replications, self._cells, strict=False)
        stored["totals"]["paid_gradients"] = [np.multiply(n, c.buys_gradients) for n, c in rows]
        stored["settings"]["confirm"] = 0 if self._settings["confirm"] == 0 else None
        stored["settings"]["common_random_numbers"] = False
        stored["done_by_cell"] = [stored["done"]] * len(replications)
        stored["behaviours"] = [_RELEASE_1] * len(replications)
        return stored

    def _foreign(self, cause: str) -> ValueError:
        return ValueError(
            f"{self._path} is the checkpoint of another study: {cause}. Use another path"
        )

    def _read(self) -> dict[str, Any]:
        damaged = ValueError(
            f"{self._path} is damaged, or is not a study checkpoint: move it away to start again"
        )
        try:
            stored = dict(json.loads(self._path.read_bytes()))
        except (TypeError, ValueError):
            raise damaged from None
        if stored.get("format") != FORMAT:
            raise damaged
        refuse_if_newer(self._path, stored.get("version"), VERSION)
        is_intact = stored.pop("sha256", None) == _checksum(stored)
        if not is_intact or stored.get("version") not in (1, 2, VERSION):
            raise damaged
        return self._from_version_1(stored) if stored["version"] == 1 else stored


def policy_to_resume(path: str | os.PathLike[str] | None, cell: int, default: Policy) -> Policy:
    """The `default`, or TopTwo if the checkpoint was begun with that as the default for names."""
    with contextlib.suppress(IndexError, KeyError, OSError, TypeError, ValueError):
        stored = json.loads(Path(path).read_bytes())["settings"]["policies"][cell]  # type: ignore[arg-type]
        if isinstance(default, LearnedIndependent) and stored == _describe_policy(TopTwo()):
            return TopTwo()
    return default


def _behaviour(cell: Cell, settings: Settings) -> dict[str, int | bool]:
    """What else, beyond the settings, decides a cell's totals and may change between releases."""
    reads_pcs = settings.reported or settings.confidence is not None
    confirm = runs_to_confirm(cell.problem, cell.policy, settings)
    shared = confirm or settings.common_random_numbers or cell.problem.constrained
    reads_posterior = shared or (reads_pcs and not isinstance(cell.policy, QuadraticPolicy))
    is_checked = confirm and cell.problem.has_gradients
    is_seconded = is_checked and second_opinion(cell.policy, cell.problem.grid)
    is_greedy = getattr(type(cell.policy), "rule", None) is ModelPolicy.rule
    is_plain = cell.problem.goal is None and not cell.problem.constrained
    is_even = is_plain and np.shape(getattr(cell.problem.simulator, "value_sd", ())) == ()
    weighs_noise = reads_posterior or not is_plain or isinstance(cell.policy, ModelPolicy)
    return {
        "revision": cell.policy.revision,
        "confirm": confirm,
        "heavy_tails": reads_pcs and not cell.problem.simulator.is_test_function,
        # Only where it plays a part, so that other studies go on from a checkpoint without it.
        **({"posterior": 2} if reads_posterior else {}),
        **({"noise": 2} if weighs_noise and not is_even else {}),
        **({"greedy": 2} if is_greedy or is_seconded or cell.problem.constrained else {}),
    }


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _describe(problem: Problem, simulator: str) -> dict[str, Any]:
    differences = getattr(problem.simulator, "differences", None)
    described = {
        "simulator": simulator,
        "designs": _designs(problem),
        "regrets": digest(problem.regrets),
        "steps": digest(differences.steps) if differences else digest(),
        "gradient_cost": float(np.asarray(problem.gradient_cost)),
        "has_gradients": problem.has_gradients,
        "maximize": problem.maximize,
    }
    if problem.objective:
        described["outputs"] = _outputs(problem)
    if problem.goal is not None:
        scored = digest(*jax.tree.leaves((problem.scales, problem.truth)))
        described["goal"] = re.sub(r" at 0x\w+", "", f"{problem.goal!r} {problem.further} {scored}")
    if problem.bounds is not None:
        described["bounds"] = list(bounds_of(problem).values())
    return described


def _outputs(problem: Problem) -> str:
    return f"{problem.objective} {problem.constrained} {problem.bounds}"


def _designs(problem: Problem, as_printed: bool = False) -> str:
    """The coordinates, and the variables' names and categories where the designs have any."""
    coordinates = digest(coordinates_of(problem.designs), dtype="<f8")
    if not isinstance(problem.designs, DesignTable):
        return coordinates
    variables = problem.designs.variables
    if not as_printed:
        variables = tuple(variable.stored() for variable in variables)
    return f"{coordinates} {hashlib.sha256(repr(variables).encode()).hexdigest()[:16]}"


def _describe_policy(policy: Policy) -> str:
    """Every setting, whatever the policy's own repr shows, and no address in memory."""
    settings = re.sub(r" at 0x\w+", "", Policy.__repr__(policy))
    weights = jax.tree.leaves([getattr(policy, name) for name in policy.traced])
    functions = "".join(f" {identify(leaf).name}" for leaf in weights if callable(leaf))
    return f"{settings} {digest(*jax.tree.leaves(policy))}{functions}"


def _probe(problem: Problem) -> list[list[float]]:
    """A few replications at a fixed key: a JAX simulator's name does not show its parameters."""
    if not isinstance(problem.simulator, JaxSimulator):
        return []
    index: Any = np.linspace(0, problem.grid.size - 1, 3).astype(np.int32)
    summary = _sample(problem, Plan(index, np.full_like(index, 2)), seed_key(0)).summary
    slopes = summary.gradient_mean.reshape(3, -1).sum(axis=1)
    rows = summary.value_mean, np.sqrt(summary.value_scatter), slopes
    return np.nan_to_num(np.array(rows)).tolist()


def _alike(stored: list[list[float]], probe: list[list[float]]) -> bool:
    """Within the rounding of another machine, which a large level must not turn into a pardon."""
    values, spreads, slopes = np.abs(stored)
    rounding = 8 * np.finfo(np.float32).eps * values.max()
    slack = 1e-4 * np.array([np.ptp(values) + spreads.max(), spreads.max(), slopes.max()])
    slack[:2] += rounding
    return bool(np.all(np.abs(np.subtract(stored, probe)) <= slack[:, None]))


_sample = jax.jit(Problem.sample)
