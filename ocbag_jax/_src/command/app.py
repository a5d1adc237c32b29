"""The commands `run`, `compare` and `next`."""

import contextlib
import enum
import gc
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from typer import Argument, Option

import ocbag_jax as ocbag
from ocbag_jax._src.command import parsing
from ocbag_jax._src.command.advice import advise
from ocbag_jax._src.command.history import read_file
from ocbag_jax._src.command.models import BUILT_IN, gives_gradients, load_problem
from ocbag_jax._src.command.output import print_any_character, reporting, show, with_versus
from ocbag_jax._src.policies.choosing import POLICIES, resolved
from ocbag_jax._src.selection.running.pool import executor_for
from ocbag_jax._src.tables.layouts import Columns

app = typer.Typer(
    help="Pick the best of k simulated designs on a fixed budget.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)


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
POLICIES_HELP = f"{POLICY_HELP} Repeat it for each. By default a few that suit the designs."
PENDING_HELP = "The designs of runs under way: 1,2,2. With several variables, repeat a=1,b=2."
Texts = list[str] | None
Target = Annotated[str, Argument(help=f"One of {', '.join(BUILT_IN)}, or model.py:simulate.")]
PolicyText = Annotated[str, Option(help=POLICY_HELP)]
Designs = Annotated[Texts, _own(DESIGNS_HELP)]
Maximize = Annotated[bool, _own("Higher is better.", "--maximize")]
Differences = Annotated[bool, _own("Add gradients by finite differences.", "--finite-difference")]
KindOption = Annotated[Kind | None, _own("By default (x, key) is JAX, and (x, rng) is Python.")]
Name = Annotated[str | None, _own("What a log or a checkpoint knows a Python simulator by.")]
TrueMeans = Annotated[Texts, _own("One for each design, to score. Or name=list for each output.")]
Workers = Annotated[int, _own("Processes that run a Python simulator.")]
Timeout = Annotated[float | None, _own("Seconds after which a replication counts as failed.")]
OnFailure = Annotated[str, _own("raise, or skip to log a failed replication and go on.")]
PARETO_HELP = "Repeat it for a Pareto set, with :max after any to maximise, as in profit:max."
Objective = Annotated[Texts, _own(f"Which of several named outputs to optimise. {PARETO_HELP}")]
Top = Annotated[int | None, Option(help="Select this many best designs.")]
Constraint = Annotated[Texts, _own("A bound on an output's mean, such as 'wait<=5'.")]
Common = Annotated[bool, Option("--common-random-numbers", help="Compare designs run for run.")]
GradientCost = Annotated[float | None, Option(help="What a gradient costs, in values. Default 0.")]
VarianceRatio = Annotated[float | None, _built_in("K: value over gradient variance. Default 1.")]
NumDesigns = Annotated[int | None, _built_in("Of the quadratic. Default 11.")]
Customers = Annotated[int | None, _built_in("In a replication of the queue. Default 5000.")]
Seed = Annotated[int, Option(help="Fixes all the randomness.")]
Confidence = Annotated[float | None, Option(help="Stop at this PCS, such as 0.95.")]
Confirm = Annotated[int | None, Option(help="Runs that confirm the pick. Default 60; 0 is none.")]
TOLERANCE_HELP = "A design this close to the best counts as correct. Or a list, by objective."
Tolerance = Annotated[str, Option(metavar="FLOAT", help=TOLERANCE_HELP)]
ValuesOnly = Annotated[bool, Option("--values-only", help="Ignore gradients.")]
Versus = Annotated[str | None, Option(help="Show what each design saves against this one.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Plot = Annotated[Path | None, Option(help="Save a figure here, such as result.png.")]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"ocbag_jax {ocbag.__version__}")
        raise typer.Exit


_VERSION = Option("--version", callback=_print_version, is_eager=True, help="Print the version.")


@app.callback()
def _common(version: Annotated[bool, _VERSION] = False) -> None:
    pass


@app.command()
def run(
    problem: Target,
    policy: PolicyText = "default",
    budget: Annotated[int, Option(help="The most to spend. A value costs 1.")] = 1000,
    seed: Seed = 0,
    confidence: Confidence = None,
    tolerance: Tolerance = "0.0",
    confirm: Confirm = None,
    values_only: ValuesOnly = False,
    gradient_cost: GradientCost = None,
    log: Annotated[Path | None, Option(help="Log each run here, and resume from it.")] = None,
    as_json: Json = False,
    plot: Plot = None,
    designs: Designs = None,
    maximize: Maximize = False,
    finite_difference: Differences = False,
    kind: KindOption = None,
    name: Name = None,
    objective: Objective = None,
    constraint: Constraint = None,
    common_random_numbers: Common = False,
    workers: Workers = 1,
    variance_ratio: VarianceRatio = None,
    num_designs: NumDesigns = None,
    customers: Customers = None,
    timeout: Timeout = None,
    on_failure: OnFailure = "raise",
    top: Top = None,
    time_limit: Annotated[float | None, Option(help="Seconds after which no run starts.")] = None,
    versus: Versus = None,
) -> None:
    """Spend a budget on a problem, and select its best design. Ctrl-C gives the result so far."""
    flags = dict(locals())

    def show_result(result: ocbag.Result) -> None:
        show(with_versus(result.to_dict() if as_json else result, result, baseline), result, plot)

    with reporting(plot, show_result), parsing.explaining_a_lone_direction(objective):
        loaded = load_problem(problem, flags)
        baseline = parsing.parse_versus(versus, loaded.designs)
        result = ocbag.select(
            loaded,
            resolved(policy, loaded.grid, values_only),
            budget,
            seed,
            confidence,
            tolerance=parsing.parse_tolerance(tolerance),
            top=top,
            confirm=confirm,
            common_random_numbers=common_random_numbers,
            log=log,
            workers=workers,
            timeout=timeout,
            on_failure=on_failure,
            time_limit=time_limit,
        )
    show_result(result)


@app.command()
def compare(
    problem: Target,
    policy: Annotated[Texts, Option(help=POLICIES_HELP)] = None,
    budgets: Annotated[str, Option(help="From:to:count, or a list.")] = "600,1000",
    macro_reps: Annotated[int, Option(help="Selections to make with each policy.")] = 1000,
    seed: Seed = 0,
    confidence: Confidence = None,
    tolerance: Tolerance = "0.0",
    confirm: Confirm = None,
    gradient_cost: GradientCost = None,
    checkpoint: Annotated[Path | None, Option(help="Keep progress here, to resume from.")] = None,
    as_json: Json = False,
    plot: Plot = None,
    designs: Designs = None,
    true_means: TrueMeans = None,
    maximize: Maximize = False,
    finite_difference: Differences = False,
    kind: KindOption = None,
    name: Name = None,
    objective: Objective = None,
    constraint: Constraint = None,
    common_random_numbers: Common = False,
    workers: Workers = 1,
    variance_ratio: VarianceRatio = None,
    num_designs: NumDesigns = None,
    customers: Customers = None,
    top: Top = None,
) -> None:
    """Measure how often each policy selects correctly."""
    flags = dict(locals())
    with reporting(plot), contextlib.ExitStack() as stack:
        stack.enter_context(parsing.explaining_a_lone_direction(objective))
        loaded = load_problem(problem, flags)
        executor = stack.enter_context(executor_for(loaded, None, workers))
        names = policy or _usual_policies(loaded, top)
        policies = {text: resolved(text, loaded.grid) for text in names}
        sizes = parsing.parse_numbers("--budgets", budgets)
        table = ocbag.sweep(
            loaded,
            policies,
            np.rint(sizes) if ":" in budgets else sizes,
            macro_reps,
            seed,
            confidence=confidence,
            tolerance=parsing.parse_tolerance(tolerance),
            top=top,
            confirm=confirm,
            common_random_numbers=common_random_numbers,
            checkpoint=checkpoint,
            executor=executor,
        )
    show({"problem": problem, "seed": seed, "rows": table.rows} if as_json else table, table, plot)


@app.command("next")
def next_batch(
    runs: Annotated[Path, Argument(help="A table of the replications so far, or a run log.")],
    designs: Annotated[Texts, Option(help=f"{DESIGNS_HELP} By default those in the file.")] = None,
    batch: Annotated[int | None, Option(help="Runs to plan. Default: the policy's batch.")] = None,
    policy: PolicyText = "default",
    maximize: Annotated[bool, Option("--maximize", help="Higher is better.")] = False,
    tolerance: Tolerance = "0.0",
    confirm: Confirm = None,
    values_only: ValuesOnly = False,
    x_column: Annotated[str, Option(help="The column of designs, or several: a,b.")] = "x",
    value_column: Annotated[str, Option(help="The column of values.")] = "value",
    gradient_column: Annotated[str | None, Option(help="Default: gradient, if present.")] = None,
    objective: Annotated[Texts, Option(help=f"The same as --value-column. {PARETO_HELP}")] = None,
    constraint: Annotated[Texts, Option(help="A bound on a column's mean: 'wait<=5'.")] = None,
    replication_column: Annotated[
        str | None, Option(help="Labels common random numbers. Default: seed or replication.")
    ] = None,
    common_random_numbers: Common = False,
    sheet: Annotated[str | None, Option(help="Of a workbook. Default: one with a table.")] = None,
    encoding: Annotated[str | None, Option(help="Of the file, where it does not say.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, where it is unclear.")] = None,
    as_json: Json = False,
    plot: Plot = None,
    top: Top = None,
    pending: Annotated[Texts, Option(help=PENDING_HELP)] = None,
    budget: Annotated[int | None, Option(help="All runs to come, if the policy needs it.")] = None,
    versus: Versus = None,
) -> None:
    """Read an outside simulator's runs, and say what to run next. The file is never changed."""
    with reporting(plot), parsing.explaining_a_lone_direction(objective):
        bounds = parsing.parse_constraints(constraint)
        objectives = parsing.parse_objectives(objective or ())
        first, *further = list(objectives) or [value_column]
        outputs = tuple(dict.fromkeys([*bounds, *further]))
        names = Columns(x_column, first, gradient_column, outputs, replication_column)
        asked = parsing.parse_designs(designs, x_column) if designs else None
        form = {"sheet": sheet, "encoding": encoding, "decimal": decimal}
        told = read_file(runs, asked, names, bounds, common_random_numbers, **form)
        told = told.asking_for(objectives, maximize)
        assert told.runs.designs is not None
        running = parsing.parse_pending(pending, told.runs.designs)
        baseline = parsing.parse_versus(versus, asked if asked is not None else told.runs.designs)
        options = {"tolerance": parsing.parse_tolerance(tolerance), "confirm": confirm, "top": top}
        options |= {"budget": budget}
        advice = advise(told, asked, policy, values_only, maximize, batch, running, **options)
    output = with_versus(advice.to_dict() if as_json else advice.text(), advice.result, baseline)
    show(output, advice.result, plot)


def _usual_policies(problem: ocbag.Problem, top: int | None) -> list[str]:
    if problem.goal is not None or top not in (None, 1):
        return ["default", *["ocba-m"] * (top is not None), "ea"]
    if not problem.grid.ordered:
        return ["top-two", "kg", "ocba"]
    paper = ["ocbag"] * gives_gradients(problem)
    return ["kriging", *paper] if problem.grid.gradient_shape else ["spline", *paper, "osd", "ocba"]


def main() -> None:
    gc.freeze()  # or the exit spends a third of a second searching JAX's modules for garbage
    print_any_character()
    app(prog_name="ocbag")
