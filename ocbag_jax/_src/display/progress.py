"""A progress bar on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(unit: str, total: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """Gives a function that advances the bar. With `show=None`, only a terminal gets one."""
    if not (show or (show is None and sys.stderr is not None and sys.stderr.isatty())):
        yield lambda _: None
        return
    from rich import console, progress

    columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
    screen = console.Console(stderr=True)
    with progress.Progress(*columns, console=screen, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(unit, total=total)
        yield lambda done: bar.advance(task, done)
