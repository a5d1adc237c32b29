"""How the command speaks: results on standard output, and all else on standard error."""

import contextlib
import io
import json
import logging
import os
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import typer

from ocbag_jax._src.base.checks import SelectionWarning
from ocbag_jax._src.designs.listing import describe
from ocbag_jax._src.display.presenting import aligned
from ocbag_jax._src.problems.python_simulator import RAISED_BY_SIMULATOR
from ocbag_jax._src.selection.reporting.findings import savings
from ocbag_jax._src.selection.reporting.result import Result, plain
from ocbag_jax._src.selection.select import RESULT_SO_FAR


@contextlib.contextmanager
def reporting(plot: Path | None, show_result: Callable[[Any], None] = print) -> Iterator[None]:
    """Show errors and warnings as plain lines. Only a fault in the user's code gets a traceback.

    After Ctrl-C in a selection, `show_result` gets the result so far.
    """

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        print(f"Warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings(), _printing_to_stderr(), _notices():
            warnings.showwarning = show_warning
            repeated = r"ocbag_jax\._src\.command"  # by the result
            warnings.filterwarnings("ignore", category=SelectionWarning, module=repeated)
            if plot is not None:
                _check_plot(plot)
            yield
    except KeyboardInterrupt as error:
        print("Interrupted.", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        if so_far := getattr(error, RESULT_SO_FAR, None):
            with reporting(plot):
                result = so_far()
            if result is not None:
                show_result(result)
        raise typer.Exit(130) from None
    except Exception as error:
        notes = [note for note in getattr(error, "__notes__", ()) if "JAX has removed" not in note]
        if any(note.startswith(RAISED_BY_SIMULATOR) for note in notes):
            print(_users_traceback(error), end="", file=sys.stderr)
            raise typer.Exit(1) from error
        if not isinstance(error, ArithmeticError | OSError | TypeError | ValueError):
            raise
        print(f"Error: {error}", *notes, sep="\n", file=sys.stderr)
        raise typer.Exit(2) from None


def _users_traceback(error: Exception) -> str:
    """The traceback from the first frame of the user's own code, in this process or in a worker."""
    whole = "".join(traceback.format_exception(error))
    if "RemoteTraceback" in type(error.__cause__).__name__:
        whole = str(error.__cause__).strip('"\n') + "\n"
    frames = re.split(r'(?m)^(?=  File ")', whole)
    ours = re.compile(r'  File "(<frozen|.*(ocbag_jax[/\\]_src|loky|contextlib|concurrent))')
    own = [frame for frame in frames[1:] if not ours.match(frame)]
    ending = [] if own and own[-1] is frames[-1] else traceback.format_exception_only(error)
    text = "".join(["Traceback (most recent call last):\n", *own, *ending])
    return text + "".join(f"{note}\n" for note in error.__notes__ if note not in text)


@contextlib.contextmanager
def _notices() -> Iterator[None]:
    logger = logging.getLogger("ocbag_jax")
    handler = logging.StreamHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _check_plot(path: Path) -> None:
    """Refuse a mistyped path before the work, so that none is lost."""
    if not path.parent.is_dir():
        raise ValueError(f"--plot: there is no folder {path.parent}")
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps"):
        raise ValueError(f"--plot must name a .png, .pdf or .svg file, not {path.name!r}")


def with_versus(output: Any, result: Result | None, baselines: list[object]) -> Any:
    """The text or the JSON, with what each design saves against the design of `--versus`."""
    if result is None or not baselines:
        return output
    (design,) = baselines
    try:
        change = result.versus(design)
    except ValueError as error:  # the result is still worth showing
        print(f"Warning: --versus is left out, since {error}.", file=sys.stderr)
        return output
    if isinstance(output, dict):
        return output | {"versus": plain({"design": design} | change._asdict())}
    return f"{output}\n\n{aligned(savings(result, change, describe(design, 6)))}"


def show(output: Any, drawable: Any, plot: Path | None) -> None:
    print(json.dumps(output) if isinstance(output, dict) else output)
    if plot is not None and drawable is None:
        print(f"There is nothing to draw yet, so {plot} is not written.", file=sys.stderr)
    elif plot is not None:
        with reporting(plot):
            drawable.plot(plot)


@contextlib.contextmanager
def _printing_to_stderr() -> Iterator[None]:
    """Keep standard output for the result, whatever a simulator or its subprocesses print."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def print_any_character() -> None:
    """Escape what the console's code page lacks, such as a letter in a file's name."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
