"""The commands `run`, `compare` and `next`."""

import contextlib
import enum
import json
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from typer import Argument, Option

import ocbag_jax as ocbag
from ocbag_jax.command.caching import use_cache
from ocbag_jax.command.models import BUILT_IN, load_problem
from ocbag_jax.command.parsing import POLICIES, parse_numbers, parse_policy
from ocbag_jax.command.process import printing_to_stderr, worker_pool
from ocbag_jax.files.runs_csv import read_runs
from ocbag_jax.running.result import aligned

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


_DESIGNS = "From:to:count, such as 0.5:2.5:60, or a list, such as 1,2,5."
_POLICY = f"One of {', '.join(POLICIES)}, with any arguments: ocbag:batch=20,groups=6."
Target = Annotated[str, Argument(help=f"One of {', '.join(BUILT_IN)}, or model.py:simulate.")]
PolicyText = Annotated[str, Option(help=_POLICY)]
Designs = Annotated[str | None, _own(_DESIGNS)]
Maximize = Annotated[bool, _own("Higher is better.", "--maximize")]
Differences = Annotated[bool, _own("Add gradients by finite differences.", "--finite-difference")]
KindOption = Annotated[Kind | None, _own("By default (x, key) is JAX, and (x, rng) is Python.")]
Workers = Annotated[int, _own("Processes that run a Python simulator.")]
GradientCost = Annotated[float | None, Option(help="What a gradient costs, in values. Default 0.")]
VarianceRatio = Annotated[
    float | None, _built_in("Value variance over gradient variance. Default 1.")
]
NumDesigns = Annotated[int | None, _built_in("Of the quadratic. Default 11.")]
Customers = Annotated[int | None, _built_in("In a replication of the queue. Default 5000.")]
Seed = Annotated[int, Option(help="Fixes all the randomness.")]
Tolerance = Annotated[float, Option(help="A design this close to the best counts as correct.")]
ValuesOnly = Annotated[bool, Option("--values-only", help="Ignore gradients.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Plot = Annotated[Path | None, Option(help="Save a figure here, such as result.png.")]


@app.command()
def run(
    problem: Target,
    policy: PolicyText = "spline",
    budget: Annotated[int, Option(help="The most to spend. A value costs 1.")] = 1000,
    seed: Seed = 0,
    confidence: Annotated[float | None, Option(help="Stop at this PCS, such as 0.95.")] = None,
    tolerance: Tolerance = 0.0,
    values_only: ValuesOnly = False,
    gradient_cost: GradientCost = None,
    log: Annotated[
        Path | None, Option(help="Log each replication here, and resume from it.")
    ] = None,
    as_json: Json = False,
    plot: Plot = None,
    designs: Designs = None,
    maximize: Maximize = False,
    finite_difference: Differences = False,
    kind: KindOption = None,
    workers: Workers = 1,
    variance_ratio: VarianceRatio = None,
    num_designs: NumDesigns = None,
    customers: Customers = None,
) -> None:
    """Spend a budget on a problem, and select its best design."""
    flags = _problem_flags(locals())
    with _reporting(plot), worker_pool(workers) as executor:
        chosen = parse_policy(policy, values_only)
        result = ocbag.select(
            load_problem(problem, **flags),
            chosen,
            budget,
            seed,
            confidence,
            tolerance=tolerance,
            executor=executor,
            log=log,
        )
    _show(result.to_dict() if as_json else result, result, plot)


@app.command()
def compare(
    problem: Target,
    policy: Annotated[
        list[str] | None,
        Option(help=f"{_POLICY} Repeat it for each. Default: spline, ocbag, osd and ocba."),
    ] = None,
    budgets: Annotated[str, Option(help="From:to:count, or a list.")] = "600,1000",
    macro_reps: Annotated[int, Option(help="Selections to make with each policy.")] = 1000,
    seed: Seed = 0,
    tolerance: Tolerance = 0.0,
    gradient_cost: GradientCost = None,
    checkpoint: Annotated[
        Path | None, Option(help="Keep progress here, and resume from it.")
    ] = None,
    as_json: Json = False,
    plot: Plot = None,
    designs: Designs = None,
    true_means: Annotated[str | None, _own("One for each design, to score the selections.")] = None,
    maximize: Maximize = False,
    finite_difference: Differences = False,
    kind: KindOption = None,
    workers: Workers = 1,
    variance_ratio: VarianceRatio = None,
    num_designs: NumDesigns = None,
    customers: Customers = None,
) -> None:
    """Measure how often each policy selects correctly."""
    flags = _problem_flags(locals())
    with _reporting(plot), worker_pool(workers) as executor:
        policies = {
            name: parse_policy(name) for name in policy or ("spline", "ocbag", "osd", "ocba")
        }
        sizes = parse_numbers("--budgets", budgets)
        table = ocbag.sweep(
            load_problem(problem, **flags),
            policies,
            np.rint(sizes) if ":" in budgets else sizes,
            macro_reps,
            seed,
            tolerance=tolerance,
            checkpoint=checkpoint,
            executor=executor,
        )
    _show({"problem": problem, "seed": seed, "rows": table.rows} if as_json else table, table, plot)


@app.command("next")
def next_batch(
    runs: Annotated[Path, Argument(help="A CSV file with a row for each replication so far.")],
    designs: Annotated[str, Option(help=_DESIGNS)],
    batch: Annotated[
        int | None, Option(help="Runs to plan. By default the policy decides.")
    ] = None,
    policy: PolicyText = "spline",
    maximize: Annotated[bool, Option("--maximize", help="Higher is better.")] = False,
    tolerance: Tolerance = 0.0,
    values_only: ValuesOnly = False,
    x_column: Annotated[str, Option(help="The column of designs.")] = "x",
    value_column: Annotated[str, Option(help="The column of values.")] = "value",
    gradient_column: Annotated[str | None, Option(help="Default: gradient, if present.")] = None,
    encoding: Annotated[str | None, Option(help="Of the file, where it does not say.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, where it is unclear.")] = None,
    as_json: Json = False,
    plot: Plot = None,
) -> None:
    """Read an outside simulator's runs, and say what to run next. The file is never changed."""
    with _reporting(plot):
        candidates, chosen = parse_numbers("--designs", designs), parse_policy(policy, values_only)
        selector = ocbag.Selector(candidates, chosen, maximize=maximize, tolerance=tolerance)
        columns = {"x": x_column, "value": value_column}
        result, text = (
            None,
            f"There is no file {runs} yet. Give it the columns {x_column} and {value_column}.",
        )
        if runs.exists():
            index, values, gradients = read_runs(
                runs,
                candidates,
                **columns,
                gradient=gradient_column,
                encoding=encoding,
                decimal=decimal,
            )
            selector.tell(candidates[index], values, gradients)
            result = selector.result() if len(values) else None
            text = repr(result) if result else f"{runs} holds no runs yet."
        points, counts = np.unique(selector.ask(batch), return_counts=True)
    plan = [{"design": x, "runs": n} for x, n in zip(points.tolist(), counts.tolist(), strict=True)]
    found = result.to_dict() if result else {"best_index": None, "best_design": None, "pcs": None}
    table = aligned([["design", "runs"], *([f"{p['design']:.15g}", f"{p['runs']}"] for p in plan)])
    _show(found | {"next": plan} if as_json else f"{text}\n\nRun next:\n{table}", result, plot)


def _problem_flags(arguments: dict[str, Any]) -> dict[str, Any]:
    names = "designs true_means maximize finite_difference kind gradient_cost"
    names += " variance_ratio num_designs customers"
    return {name: arguments.get(name) for name in names.split()}


@contextlib.contextmanager
def _reporting(plot: Path | None) -> Iterator[None]:
    """Show errors and warnings as plain lines. Only a fault in the user's code gets a traceback."""

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        print(f"Warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings(), printing_to_stderr():
            warnings.showwarning = show_warning
            # The result repeats these.
            warnings.filterwarnings("ignore", category=ocbag.SelectionWarning, module=__name__)
            if plot is not None:
                _check_plot(plot)
            yield
    except (ArithmeticError, OSError, TypeError, ValueError) as error:
        if any("simulator raised" in note for note in getattr(error, "__notes__", ())):
            raise
        print(f"Error: {error}", file=sys.stderr)
        raise typer.Exit(2) from None


def _check_plot(path: Path) -> None:
    """Before the work, so that none is lost to a mistyped path."""
    if not path.parent.is_dir():
        raise ValueError(f"--plot: there is no folder {path.parent}")
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps"):
        raise ValueError(f"--plot must name a .png, .pdf or .svg file, not {path.name!r}")


def _show(output: Any, drawable: Any, plot: Path | None) -> None:
    print(json.dumps(output) if isinstance(output, dict) else output)
    if plot is not None and drawable is not None:
        with _reporting(plot):
            drawable.plot(plot)


def main() -> None:
    use_cache()
    app(prog_name="ocbag")
