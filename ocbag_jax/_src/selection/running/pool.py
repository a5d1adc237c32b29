"""Worker processes that take lambdas and notebook functions, and can end a hung replication."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor

from ocbag_jax._src.base import checks
from ocbag_jax._src.problems.problem import Problem
from ocbag_jax._src.problems.python_simulator import FailedRun, Job, Outcome, PythonSimulator


class WorkerPool(Executor):
    """Each thread drives a loky pool of one process, so a death or a timeout costs only its job."""

    def __init__(self, workers: int, timeout: float | None) -> None:
        self._threads, self._timeout = ThreadPoolExecutor(workers), timeout
        self._processes: dict[int, Executor] = {}

    def submit(self, function: Callable[..., Outcome], /, job: Job, *arguments: object) -> Future:  # type: ignore[override]
        return self._threads.submit(self._run, function, job, *arguments)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for process in list(self._processes.values()):
            process.shutdown(kill_workers=cancel_futures)  # type: ignore[call-arg]

    def _run(self, function: Callable[..., Outcome], job: Job, *arguments: object) -> Outcome:
        import loky  # only runs with workers need it

        thread = threading.get_ident()
        if thread not in self._processes:
            self._processes[thread] = loky.ProcessPoolExecutor(
                1, initializer=_start_worker, initargs=(os.getpid(),)
            )
            # Starting up and importing the simulator do not count toward the timeout.
            self._processes[thread].submit(bool, job).result()
        future = self._processes[thread].submit(function, job, *arguments)
        try:
            error = future.exception(self._timeout)
            if not isinstance(error, BrokenExecutor):
                return future.result()
            cause = "the worker process died"
        except TimeoutError:
            if future.done():
                return future.result()
            cause = f"simulate ran past the timeout of {self._timeout:g} s"
        self._processes.pop(thread).shutdown(kill_workers=True)  # type: ignore[call-arg]
        raise FailedRun(cause + job.where)


def _start_worker(parent: int) -> None:
    """Finish the replication at hand on Ctrl-C, and end when the parent does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if os.getppid() == parent:
        threading.Thread(target=follow_parent, daemon=True).start()


@contextlib.contextmanager
def executor_for(
    problem: Problem, executor: object, workers: int | None = None, timeout: float | None = None
) -> Iterator[Executor | None]:
    """The caller's executor, a pool for the length of the run, or None to run in this process."""
    count = 1 if workers is None else checks.whole_number("workers", workers, 1, 4096)
    if timeout is not None:
        timeout = float(checks.scalar("timeout", checks.positive("timeout", timeout)))
    if count == 1 and timeout is None:
        yield checked_executor(executor, problem)
        return
    if executor is not None:
        raise ValueError("workers and timeout start a pool of their own: give them or executor")
    pool = WorkerPool(count, timeout)
    try:
        yield checked_executor(pool, problem)
    except BaseException:
        pool.shutdown(cancel_futures=True)
        raise
    pool.shutdown()


def checked_executor(executor: object, problem: Problem) -> Executor | None:
    if executor is None:
        return None
    if not isinstance(problem.simulator, PythonSimulator):
        raise ValueError(
            "executor, workers and timeout are for Python simulators; JAX runs this problem"
        )
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor.get_executor()
    if not isinstance(executor, Executor):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    return executor
