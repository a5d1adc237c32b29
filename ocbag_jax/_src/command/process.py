"""What the command does to its own process, and the library never does to yours."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor

from ocbag_jax._src.base import checks


@contextlib.contextmanager
def printing_to_stderr() -> Iterator[None]:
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


@contextlib.contextmanager
def worker_pool(workers: int) -> Iterator[Executor | None]:
    if checks.whole_number("--workers", workers, 1, 4096) == 1:
        yield None
        return
    # Spawned, since JAX's threads make forking unsafe.
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker) as pool:
        yield pool


def _start_worker() -> None:
    """Finish the replication at hand on Ctrl-C, and end when the command does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
