"""How the command speaks: results on standard output, and all else on standard error."""

import contextlib
import json
import logging
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

from ocbag_jax._src.base.errors import SelectionWarning
from ocbag_jax._src.command.process import printing_to_stderr


@contextlib.contextmanager
def reporting(plot: Path | None) -> Iterator[None]:
    """Show errors and warnings as plain lines. Only a fault in the user's code gets a traceback."""

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        print(f"Warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings(), printing_to_stderr(), _notices():
            warnings.showwarning = show_warning
            # The result repeats these.
            warnings.filterwarnings(
                "ignore", category=SelectionWarning, module=r"ocbag_jax\._src\.command"
            )
            if plot is not None:
                _check_plot(plot)
            yield
    except (ArithmeticError, OSError, TypeError, ValueError) as error:
        if any("simulator raised" in note for note in getattr(error, "__notes__", ())):
            raise
        print(f"Error: {error}", file=sys.stderr)
        raise typer.Exit(2) from None


@contextlib.contextmanager
def _notices() -> Iterator[None]:
    logger, handler = logging.getLogger("ocbag_jax"), logging.StreamHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _check_plot(path: Path) -> None:
    """Before the work, so that none is lost to a mistyped path."""
    if not path.parent.is_dir():
        raise ValueError(f"--plot: there is no folder {path.parent}")
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps"):
        raise ValueError(f"--plot must name a .png, .pdf or .svg file, not {path.name!r}")


def show(output: Any, drawable: Any, plot: Path | None) -> None:
    print(json.dumps(output) if isinstance(output, dict) else output)
    if plot is not None and drawable is None:
        print(f"There is nothing to draw yet, so {plot} is not written.", file=sys.stderr)
    elif plot is not None:
        with reporting(plot):
            drawable.plot(plot)
