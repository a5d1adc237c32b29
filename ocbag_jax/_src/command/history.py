"""The runs so far for `ocbag next`, from a run log or from any other table."""

import codecs
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ocbag_jax._src.designs import listing
from ocbag_jax._src.designs.listing import Designs, Locator
from ocbag_jax._src.problems.problem import Constraints
from ocbag_jax._src.selection.log.log_format import Contents, read_header, read_log, split_lines
from ocbag_jax._src.storage.files import LOG_MARK
from ocbag_jax._src.tables.found import Reading, Runs
from ocbag_jax._src.tables.layouts import Columns
from ocbag_jax._src.tables.runs import read_runs


class History(NamedTuple):
    runs: Runs
    objectives: dict[str, bool]  # by name, if they need one: whether each is maximised
    constraints: Constraints
    streams: list[Hashable] | None  # each run's label, where the runs share random numbers
    gradient_spend: float = 0.0  # what the gradients cost, beyond the replications
    exists: bool = True
    value_name: str | None = None  # the output that a log holds as its value
    errors: dict[int, str] | None = None  # in a log, each design's latest

    def asking_for(self, given: dict[str, bool | None], maximize: bool) -> "History":
        """The history with the user's objectives. A direction that is not said is the log's."""
        if len(given) < 2 and len(self.objectives) < 2:
            return self
        asked = given or dict.fromkeys(self.objectives)
        objectives = {
            name: maximize or self.objectives.get(name, False) if said is None else said
            for name, said in asked.items()
        }
        runs = self.runs._replace(maximized=False)
        if self.value_name not in (None, next(iter(objectives))):  # the gradients are not its own
            runs = runs._replace(gradient=runs.gradient * np.nan)
        return self._replace(runs=runs, objectives=objectives)


def read_file(
    path: Path,
    designs: Designs | None,
    names: Columns,
    constraints: Constraints,
    common: bool,
    **form: Any,
) -> History:
    """The runs so far. `form` is the `sheet`, `encoding` and `decimal` of `read_runs`."""
    objectives = {names.value: False} if names.outputs else {}
    if not path.exists():
        if designs is None:
            raise ValueError(f"there is no file {path}. For a first plan, give --designs")
        variables = [variable.name for variable in listing.variables_of(designs)]
        variables = [names.x] if listing.are_numbers(designs) else variables
        columns = ", ".join([*variables, *names.outputs, *["replication"] * common])
        note = f"There is no file {path} yet. Give it the columns {columns} and {names.value}."
        runs = Runs.none(designs, [note])
        return History(runs, objectives, constraints, [] if common else None, exists=False)
    log = _as_log(path) if form["sheet"] is None else None
    if log and (history := _from_log(log, designs, constraints)):
        return history

    runs = read_runs(path, designs, names, **form, others_allowed=True, paired=common)
    if runs.designs is None:
        raise ValueError(f"{path} holds no runs yet, so give --designs")
    if not len(runs.value):
        runs.notes.append(f"{path} holds no runs yet.")
    streams = _shared_streams(runs, asked=common or names.replication is not None)
    return History(runs, objectives, constraints, streams, _gradient_spend(log))


def _as_log(path: Path) -> Contents | None:
    """The run log; None for any other file, or a log that a spreadsheet saved in its own way."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(len(LOG_MARK) + 3).removeprefix(codecs.BOM_UTF8)
    if not start.startswith(LOG_MARK.encode()):
        return None
    content = path.read_bytes()
    try:
        return read_log(path, content)
    except (TypeError, ValueError):
        first = split_lines(content)[0][0]
        if first.endswith(b"}") and read_header(path, first)["version"] > 1:
            raise  # only version 1 is plain enough for the reader of tables
        return None


def _from_log(log: Contents, asked: Designs | None, constraints: Constraints) -> History | None:
    """The log's runs; None if the designs asked for have nothing to do with its own."""
    try:
        designs, order = _asked_first(log.designs, asked)
    except (TypeError, ValueError):
        return None
    rank = np.argsort(order)
    header = log.header
    made = [run for run in log.runs if not run.failure]
    sloped, _ = listing.varying_columns(log.designs)
    gradients = np.full((len(made), len(listing.variables_of(designs))), np.nan)
    gradients[:, sloped] = np.reshape([run.gradient for run in made], (len(made), len(sloped)))
    names = dict.fromkeys(name for run in made for name in run.outputs)
    objectives = {header["objective"]: bool(header.get("maximize"))} if header["objective"] else {}
    failed = rank[[run.design for run in log.runs if run.failure]]
    runs = Runs(
        listing.some_of(designs, order),
        rank[[run.design for run in made]],
        np.array([run.value for run in made]),
        gradients,
        {name: np.array([run.outputs.get(name, np.nan) for run in made]) for name in names},
        failed,
        [f"{len(failed):,} replications of the log failed, and are left out."] * bool(len(failed)),
        maximized=bool(header.get("maximize")),
        reading=Reading("log", {}),
    )
    return History(
        runs,
        objectives | header.get("further_objectives", {}),
        constraints or header.get("constraints"),
        [run.replication for run in made] if header["common_random_numbers"] else None,
        _gradient_spend(log),
        value_name=header["objective"],
        errors={int(rank[run.design]): run.failure for run in log.runs if run.failure},
    )


def _asked_first(logged: Designs, asked: Designs | None) -> tuple[Designs, np.ndarray]:
    """The logged designs and then any new ones, and the order that puts those asked for first."""
    if asked is None:
        return logged, np.arange(len(logged))
    locator = Locator(logged)
    places = []
    every = [listing.design_at(logged, n) for n in range(len(logged))]
    for design in (listing.design_at(asked, n) for n in range(len(asked))):
        if isinstance(design, dict) and isinstance(logged, np.ndarray) and logged.ndim == 2:
            design = np.array([design.get(v.name) for v in listing.variables_of(logged)], float)
        try:
            places.append(int(locator.indices([design])[0]))
        except ValueError:
            places.append(len(every))
            every.append(design)
    if min(places) >= len(logged):
        raise ValueError("the log has none of the designs")
    order = np.append(places, np.setdiff1d(np.arange(len(every)), places))
    return (logged if len(every) == len(logged) else listing.checked_designs(every)), order


def _gradient_spend(log: Contents | None) -> float:
    if log is None:
        return 0.0
    # Version 1 did not store the cost, but its steps show that a gradient took two more runs.
    cost = log.header.get("gradient_cost", 2.0 if log.header.get("steps") else 0.0)
    return cost * sum(run.gradient_paid for run in log.runs)


def _shared_streams(runs: Runs, asked: bool) -> list[Hashable] | None:
    """The labels, if the user says that they mark common random numbers, or plainly they may."""
    if asked and runs.streams is None and len(runs.value):
        raise ValueError(
            "common random numbers need a column seed or replication, or --replication-column"
        )
    if runs.streams is None or runs.summary:
        return [] if asked and not runs.summary else None
    labels: list = [int(s) if s.removeprefix("-").isdecimal() else s for s in runs.streams]
    if asked:
        return labels
    distinct = len(set(zip(runs.index.tolist(), labels, strict=True))) == len(labels)
    if not (distinct and all(runs.streams) and len(set(labels)) < len(labels)):
        return None
    if not np.isnan(runs.gradient).all():
        runs.notes.append(
            "The seed or replication column is not used, so that the gradients can be. If equal "
            "labels mean equal random numbers, give --common-random-numbers."
        )
        return None
    runs.notes.append("Runs with the same seed or replication are compared in pairs.")
    return labels
