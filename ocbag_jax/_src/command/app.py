"""The commands `run`, `compare` and `next`."""

import gc
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from typer import Argument, Option

import ocbag_jax as ocbag
from ocbag_jax._src.command import options as flags
from ocbag_jax._src.command.caching import use_cache
from ocbag_jax._src.command.models import gives_gradients, load_problem
from ocbag_jax._src.command.output import reporting, show
from ocbag_jax._src.command.parsing import parse_numbers, parse_policy
from ocbag_jax._src.command.process import worker_pool
from ocbag_jax._src.display.text_tables import aligned
from ocbag_jax._src.tables.runs_csv import read_runs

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
    policy: flags.PolicyText = "spline",
    budget: Annotated[int, Option(help="The most to spend. A value costs 1.")] = 1000,
    seed: flags.Seed = 0,
    confidence: flags.Confidence = None,
    tolerance: flags.Tolerance = 0.0,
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
    workers: flags.Workers = 1,
    variance_ratio: flags.VarianceRatio = None,
    num_designs: flags.NumDesigns = None,
    customers: flags.Customers = None,
) -> None:
    """Spend a budget on a problem, and select its best design."""
    settings = _problem_flags(locals())
    with reporting(plot), worker_pool(workers) as executor:
        chosen = parse_policy(policy, values_only)
        result = ocbag.select(
            load_problem(problem, **settings),
            chosen,
            budget,
            seed,
            confidence,
            tolerance=tolerance,
            confirm=confirm,
            executor=executor,
            log=log,
        )
    show(result.to_dict() if as_json else result, result, plot)


@app.command()
def compare(
    problem: flags.Target,
    policy: Annotated[
        list[str] | None,
        Option(
            help=f"{flags.POLICY_HELP} Repeat it for each. Default: spline, ocbag, osd and ocba."
        ),
    ] = None,
    budgets: Annotated[str, Option(help="From:to:count, or a list.")] = "600,1000",
    macro_reps: Annotated[int, Option(help="Selections to make with each policy.")] = 1000,
    seed: flags.Seed = 0,
    confidence: flags.Confidence = None,
    tolerance: flags.Tolerance = 0.0,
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
    workers: flags.Workers = 1,
    variance_ratio: flags.VarianceRatio = None,
    num_designs: flags.NumDesigns = None,
    customers: flags.Customers = None,
) -> None:
    """Measure how often each policy selects correctly."""
    settings = _problem_flags(locals())
    with reporting(plot), worker_pool(workers) as executor:
        loaded = load_problem(problem, **settings)
        usual = ["spline", *["ocbag"] * (not policy and gives_gradients(loaded)), "osd", "ocba"]
        policies = {text: parse_policy(text) for text in policy or usual}
        sizes = parse_numbers("--budgets", budgets)
        table = ocbag.sweep(
            loaded,
            policies,
            np.rint(sizes) if ":" in budgets else sizes,
            macro_reps,
            seed,
            confidence=confidence,
            tolerance=tolerance,
            confirm=confirm,
            checkpoint=checkpoint,
            executor=executor,
        )
    show({"problem": problem, "seed": seed, "rows": table.rows} if as_json else table, table, plot)


@app.command("next")
def next_batch(
    runs: Annotated[Path, Argument(help="A CSV file with a row for each replication so far.")],
    designs: Annotated[str, Option(help=flags.DESIGNS_HELP)],
    batch: Annotated[
        int | None, Option(help="Runs to plan. By default the policy decides.")
    ] = None,
    policy: flags.PolicyText = "spline",
    maximize: Annotated[bool, Option("--maximize", help="Higher is better.")] = False,
    tolerance: flags.Tolerance = 0.0,
    confirm: flags.Confirm = None,
    values_only: flags.ValuesOnly = False,
    x_column: Annotated[str, Option(help="The column of designs.")] = "x",
    value_column: Annotated[str, Option(help="The column of values.")] = "value",
    gradient_column: Annotated[str | None, Option(help="Default: gradient, if present.")] = None,
    encoding: Annotated[str | None, Option(help="Of the file, where it does not say.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, where it is unclear.")] = None,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
) -> None:
    """Read an outside simulator's runs, and say what to run next. The file is never changed."""
    with reporting(plot):
        candidates, chosen = parse_numbers("--designs", designs), parse_policy(policy, values_only)
        made = None
        if runs.exists():
            columns: Any = {"x": x_column, "value": value_column, "gradient": gradient_column}
            made = read_runs(runs, candidates, **columns, encoding=encoding, decimal=decimal)
            maximize = maximize or made.maximized
        selector = ocbag.Selector(
            candidates, chosen, maximize=maximize, tolerance=tolerance, confirm=confirm
        )
        result = None
        if made is not None and len(made.value):
            selector.tell(candidates[made.index], made.value, made.gradient)
            result = selector.result()
        points, counts = np.unique(selector.ask(batch), return_counts=True)
    absent = f"There is no file {runs} yet. Give it the columns {x_column} and {value_column}."
    text = repr(result) if result else absent if made is None else f"{runs} holds no runs yet."
    plan = [{"design": x, "runs": n} for x, n in zip(points.tolist(), counts.tolist(), strict=True)]
    found = (
        result.to_dict()
        if result
        else {"best_index": None, "best_design": None, "pcs": None, "confirmed": False}
    )
    table = aligned([["design", "runs"], *([f"{p['design']:.15g}", f"{p['runs']}"] for p in plan)])
    show(found | {"next": plan} if as_json else f"{text}\n\nRun next:\n{table}", result, plot)


def _problem_flags(arguments: dict[str, Any]) -> dict[str, Any]:
    names = "designs true_means maximize finite_difference kind name gradient_cost"
    names += " variance_ratio num_designs customers"
    return {name: arguments.get(name) for name in names.split()}


def main() -> None:
    gc.freeze()  # or the exit spends a third of a second searching JAX's modules for garbage
    use_cache()
    app(prog_name="ocbag")
