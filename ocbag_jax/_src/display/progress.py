"""A progress bar on standard error, which says when the wait is for the compiler."""

import contextlib
import contextvars
import datetime
import sys
import time
from collections.abc import Callable, Iterator


class _Bar:
    def __init__(self, unit: str, total: int) -> None:
        from rich import console, progress  # slow to import, and a script shows no bar

        text = progress.TextColumn
        columns = (
            progress.SpinnerColumn(),
            text("{task.description}"),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            text("{task.fields[left]}"),
        )
        # What a simulator prints goes through this console too, and must come out as it is.
        plain = console.Console(
            stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True
        )
        self.display = progress.Progress(
            *columns, console=plain, transient=True, redirect_stdout=False
        )
        self._unit = unit
        self._total = total
        self._task = self.display.add_task(unit, total=total, left="")
        self._done = self._resumed = 0
        self._started = time.monotonic()
        self._waiting = False

    def advance(self, done: int, resumed: bool = False) -> None:
        """Work that is `resumed` took no time in this run, so it says nothing of the pace."""
        self._done += done
        self._resumed += done * resumed
        left = ""
        if made := self._done - self._resumed:
            seconds = (time.monotonic() - self._started) * max(self._total - self._done, 0) / made
            left = f"{datetime.timedelta(seconds=round(seconds))} left"
        self.display.update(self._task, completed=self._done, left=left)

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        if self._waiting:
            yield
            return
        began = time.monotonic()
        self._waiting = True
        self.display.update(self._task, description="Compiling", refresh=True)
        try:
            yield
        finally:
            self._started += time.monotonic() - began
            self._waiting = False
            self.display.update(self._task, description=self._unit)


_shown = contextvars.ContextVar[_Bar | None]("progress bar", default=None)


@contextlib.contextmanager
def progress_bar(unit: str, total: int, show: bool | None) -> Iterator[Callable[..., None]]:
    """Gives `advance(done, resumed=False)`. With `show=None`, only a terminal gets a bar."""
    if not (show or (show is None and sys.stderr is not None and sys.stderr.isatty())):
        yield lambda done, resumed=False: None
        return
    bar = _Bar(unit, total)
    token = _shown.set(bar)
    try:
        with bar.display:
            yield bar.advance
    finally:
        _shown.reset(token)


def compiling() -> contextlib.AbstractContextManager:
    """Time in here is shown as compiling, and left out of the estimate of the time that remains."""
    bar = _shown.get()
    return bar.compiling() if bar else contextlib.nullcontext()
