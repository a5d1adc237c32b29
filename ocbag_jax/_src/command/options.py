"""The flags that several commands share."""

import enum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ocbag_jax._src.command.models import BUILT_IN
from ocbag_jax._src.policies.choosing import POLICIES


class Kind(enum.StrEnum):
    JAX = "jax"
    PYTHON = "python"


def _own(text: str, *flags: str) -> Any:
    return Option(*flags, help=text, rich_help_panel="Your own simulator")


def _built_in(text: str) -> Any:
    return Option(help=text, rich_help_panel="Built-in problems")


DESIGNS_HELP = (
    "From:to:count, such as 0.5:2.5:60; a list of numbers or names; a table's path; or, repeated "
    "for each variable, name=values."
)
POLICY_HELP = f"One of default, {', '.join(POLICIES)}, with any arguments: ocbag:batch=20,groups=6."
Target = Annotated[str, Argument(help=f"One of {', '.join(BUILT_IN)}, or model.py:simulate.")]
PolicyText = Annotated[str, Option(help=POLICY_HELP)]
Designs = Annotated[list[str] | None, _own(DESIGNS_HELP)]
Maximize = Annotated[bool, _own("Higher is better.", "--maximize")]
Differences = Annotated[bool, _own("Add gradients by finite differences.", "--finite-difference")]
KindOption = Annotated[Kind | None, _own("By default (x, key) is JAX, and (x, rng) is Python.")]
Name = Annotated[str | None, _own("What a log or a checkpoint knows a Python simulator by.")]
TrueMeans = Annotated[
    list[str] | None, _own("One for each design, to score. Or name=list for each output.")
]
Workers = Annotated[int, _own("Processes that run a Python simulator.")]
Timeout = Annotated[float | None, _own("Seconds after which a replication counts as failed.")]
OnFailure = Annotated[str, _own("raise, or skip to log a failed replication and go on.")]
PARETO_HELP = "Repeat it for a Pareto set, with :max after any to maximise, as in profit:max."
Objective = Annotated[
    list[str] | None, _own(f"Which of several named outputs to optimise. {PARETO_HELP}")
]
Top = Annotated[int | None, Option(help="Select this many best designs.")]
Constraint = Annotated[list[str] | None, _own("A bound on an output's mean, such as 'wait<=5'.")]
Common = Annotated[bool, Option("--common-random-numbers", help="Compare designs run for run.")]
GradientCost = Annotated[float | None, Option(help="What a gradient costs, in values. Default 0.")]
VarianceRatio = Annotated[
    float | None, _built_in("Value variance over gradient variance. Default 1.")
]
NumDesigns = Annotated[int | None, _built_in("Of the quadratic. Default 11.")]
Customers = Annotated[int | None, _built_in("In a replication of the queue. Default 5000.")]
Seed = Annotated[int, Option(help="Fixes all the randomness.")]
Confidence = Annotated[float | None, Option(help="Stop at this PCS, such as 0.95.")]
Confirm = Annotated[
    int | None, Option(help="Runs that confirm the pick. Default 60; 0 turns it off.")
]
Tolerance = Annotated[
    str,
    Option(
        metavar="FLOAT",
        help="A design this close to the best counts as correct. Or a list, by objective.",
    ),
]
ValuesOnly = Annotated[bool, Option("--values-only", help="Ignore gradients.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Plot = Annotated[Path | None, Option(help="Save a figure here, such as result.png.")]
