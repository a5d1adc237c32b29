"""The commands `run`, `compare` and `next`."""

import contextlib
import gc
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from typer import Argument, Option

import ocbag_jax as ocbag
from ocbag_jax._src.command import options as flags
from ocbag_jax._src.command.advice import advise
from ocbag_jax._src.command.history import Form, read_file
from ocbag_jax._src.command.models import gives_gradients, load_problem
from ocbag_jax._src.command.output import reporting, show
from ocbag_jax._src.command.parsing import (
    explaining_a_lone_direction,
    parse_constraints,
    parse_designs,
    parse_numbers,
    parse_objectives,
    parse_pending,
    parse_tolerance,
)
from ocbag_jax._src.command.process import print_any_character
from ocbag_jax._src.policies.choosing import resolved
from ocbag_jax._src.selection.running.pool import executor_for
from ocbag_jax._src.tables.layouts import Columns

app = typer.Typer(
    help="Pick the best of k simulated designs on a fixed budget.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"ocbag_jax {ocbag.__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    problem: flags.Target,
    policy: flags.PolicyText = "default",
    budget: Annotated[int, Option(help="The most to spend. A value costs 1.")] = 1000,
    seed: flags.Seed = 0,
    confidence: flags.Confidence = None,
    tolerance: flags.Tolerance = "0.0",
    confirm: flags.Confirm = None,
    values_only: flags.ValuesOnly = False,
    gradient_cost: flags.GradientCost = None,
    log: Annotated[
        Path | None, Option(help="Log each replication here, and resume from it.")
    ] = None,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
    designs: flags.Designs = None,
    maximize: flags.Maximize = False,
    finite_difference: flags.Differences = False,
    kind: flags.KindOption = None,
    name: flags.Name = None,
    objective: flags.Objective = None,
    constraint: flags.Constraint = None,
    common_random_numbers: flags.Common = False,
    workers: flags.Workers = 1,
    variance_ratio: flags.VarianceRatio = None,
    num_designs: flags.NumDesigns = None,
    customers: flags.Customers = None,
    timeout: flags.Timeout = None,
    on_failure: flags.OnFailure = "raise",
    top: flags.Top = None,
    time_limit: Annotated[
        float | None, Option(help="Start no replication after this many seconds.")
    ] = None,
) -> None:
    """Spend a budget on a problem, and select its best design. Ctrl-C gives the result so far."""
    settings = _problem_flags(locals())

    def show_result(result: ocbag.Result) -> None:
        show(result.to_dict() if as_json else result, result, plot)

    with reporting(plot, show_result), explaining_a_lone_direction(objective):
        loaded = load_problem(problem, **settings)
        result = ocbag.select(
            loaded,
            resolved(policy, loaded.grid, values_only),
            budget,
            seed,
            confidence,
            tolerance=parse_tolerance(tolerance),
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
    problem: flags.Target,
    policy: Annotated[
        list[str] | None,
        Option(
            help=f"{flags.POLICY_HELP} Repeat it for each. By default a few that suit the designs."
        ),
    ] = None,
    budgets: Annotated[str, Option(help="From:to:count, or a list.")] = "600,1000",
    macro_reps: Annotated[int, Option(help="Selections to make with each policy.")] = 1000,
    seed: flags.Seed = 0,
    confidence: flags.Confidence = None,
    tolerance: flags.Tolerance = "0.0",
    confirm: flags.Confirm = None,
    gradient_cost: flags.GradientCost = None,
    checkpoint: Annotated[
        Path | None, Option(help="Keep progress here, and resume from it.")
    ] = None,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
    designs: flags.Designs = None,
    true_means: flags.TrueMeans = None,
    maximize: flags.Maximize = False,
    finite_difference: flags.Differences = False,
    kind: flags.KindOption = None,
    name: flags.Name = None,
    objective: flags.Objective = None,
    constraint: flags.Constraint = None,
    common_random_numbers: flags.Common = False,
    workers: flags.Workers = 1,
    variance_ratio: flags.VarianceRatio = None,
    num_designs: flags.NumDesigns = None,
    customers: flags.Customers = None,
    top: flags.Top = None,
) -> None:
    """Measure how often each policy selects correctly."""
    settings = _problem_flags(locals())
    with reporting(plot), explaining_a_lone_direction(objective), contextlib.ExitStack() as stack:
        loaded = load_problem(problem, **settings)
        executor = stack.enter_context(executor_for(loaded, None, workers))
        policies = {
            text: resolved(text, loaded.grid) for text in policy or _usual_policies(loaded, top)
        }
        sizes = parse_numbers("--budgets", budgets)
        table = ocbag.sweep(
            loaded,
            policies,
            np.rint(sizes) if ":" in budgets else sizes,
            macro_reps,
            seed,
            confidence=confidence,
            tolerance=parse_tolerance(tolerance),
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
    designs: Annotated[
        list[str] | None, Option(help=f"{flags.DESIGNS_HELP} By default those in the file.")
    ] = None,
    batch: Annotated[
        int | None, Option(help="Runs to plan. By default the policy decides.")
    ] = None,
    policy: flags.PolicyText = "default",
    maximize: Annotated[bool, Option("--maximize", help="Higher is better.")] = False,
    tolerance: flags.Tolerance = "0.0",
    confirm: flags.Confirm = None,
    values_only: flags.ValuesOnly = False,
    x_column: Annotated[str, Option(help="The column of designs, or several: a,b.")] = "x",
    value_column: Annotated[str, Option(help="The column of values.")] = "value",
    gradient_column: Annotated[str | None, Option(help="Default: gradient, if present.")] = None,
    objective: Annotated[
        list[str] | None, Option(help=f"Another name for --value-column. {flags.PARETO_HELP}")
    ] = None,
    constraint: Annotated[
        list[str] | None, Option(help="A bound on a column's mean: 'wait<=5'.")
    ] = None,
    replication_column: Annotated[
        str | None, Option(help="Labels common random numbers. Default: seed or replication.")
    ] = None,
    common_random_numbers: flags.Common = False,
    sheet: Annotated[
        str | None, Option(help="Of a workbook. By default the one that has the columns.")
    ] = None,
    encoding: Annotated[str | None, Option(help="Of the file, where it does not say.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, where it is unclear.")] = None,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
    top: flags.Top = None,
    pending: Annotated[
        list[str] | None,
        Option(
            help="The designs of runs under way: 1,2,2. With several variables, repeat a=1,b=2."
        ),
    ] = None,
    budget: Annotated[
        int | None, Option(help="All the runs to come, for a policy that asks to know it.")
    ] = None,
) -> None:
    """Read an outside simulator's runs, and say what to run next. The file is never changed."""
    with reporting(plot), explaining_a_lone_direction(objective):
        bounds = parse_constraints(constraint)
        objectives = parse_objectives(objective)
        first, *further = list(objectives) or [value_column]
        outputs = tuple(dict.fromkeys([*bounds, *further]))
        names = Columns(x_column, first, gradient_column, outputs, replication_column)
        asked = parse_designs(designs, x_column) if designs else None
        form = Form(sheet, encoding, decimal)
        told = read_file(runs, asked, names, bounds, form, common_random_numbers)
        told = told.asking_for(objectives, maximize)
        assert told.runs.designs is not None
        running = parse_pending(pending, told.runs.designs)
        options = {"tolerance": parse_tolerance(tolerance), "confirm": confirm, "top": top}
        options |= {"budget": budget}
        advice = advise(told, asked, policy, values_only, maximize, batch, running, options)
    show(advice.to_dict() if as_json else advice.text(), advice.result, plot)


def _usual_policies(problem: ocbag.Problem, top: int | None) -> list[str]:
    if problem.goal is not None or top not in (None, 1):
        return ["default", *["ocba-m"] * (top is not None), "ea"]
    if not problem.grid.ordered:
        return ["top-two", "kg", "ocba"]
    paper = ["ocbag"] * gives_gradients(problem)
    return ["kriging", *paper] if problem.grid.gradient_shape else ["spline", *paper, "osd", "ocba"]


def _problem_flags(arguments: dict[str, Any]) -> dict[str, Any]:
    names = (
        "designs true_means maximize finite_difference kind name gradient_cost objective constraint"
    )
    names += " variance_ratio num_designs customers"
    return {name: arguments.get(name) for name in names.split()}


def main() -> None:
    gc.freeze()  # or the exit spends a third of a second searching JAX's modules for garbage
    print_any_character()
    app(prog_name="ocbag")
