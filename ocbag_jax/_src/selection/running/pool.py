"""Worker processes that take lambdas and notebook functions, and can end a hung replication."""

import contextlib
import gc
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any

from ocbag_jax._src.base import checks
from ocbag_jax._src.problems.problem import Problem
from ocbag_jax._src.problems.python_simulator import FailedRun, Job, PythonSimulator
from ocbag_jax._src.selection.running.remote import Reply

# Or loky would take a worker that has grown by 300 MB for a leak, and start one with no simulator.
_NEVER_REPLACED = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e30"}
_simulator: PythonSimulator  # in a worker, the one that it was sent


class WorkerPool(Executor):
    """Each thread drives a loky pool of one process, so a death or a timeout costs only its job.

    A process gets the simulator once, with whatever data it holds, and then only its jobs' numbers.
    """

    def __init__(self, simulator: PythonSimulator, workers: int, timeout: float | None) -> None:
        import cloudpickle  # only runs with workers need it

        try:
            self._pickled = cloudpickle.dumps(simulator)
        except (pickle.PicklingError, TypeError) as error:
            raise TypeError(
                f"the simulator or its designs cannot be sent to a worker process: {error}. Open "
                "files and connections inside the simulator, or give a ThreadPoolExecutor as "
                "executor"
            ) from error
        self._threads = ThreadPoolExecutor(workers)
        self._timeout = timeout
        self._processes: dict[int, Executor] = {}

    def submit(self, function: Callable[..., Reply], /, job: Job, *_: object) -> Future:  # type: ignore[override]
        return self._threads.submit(self._run, function, job)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for process in list(self._processes.values()):
            process.shutdown(kill_workers=cancel_futures)  # type: ignore[call-arg]

    def _run(self, function: Callable[..., Reply], job: Job) -> Reply:
        numbers = job.design, job.replication, job.entropy, job.gradients, job.size
        future = self._own_process().submit(_run_job, function, *numbers)
        try:
            error = future.exception(self._timeout)
            if not isinstance(error, BrokenExecutor):
                return future.result()
            cause = "the worker process died"
        except TimeoutError:
            if future.done():
                return future.result()
            cause = f"simulate ran past the timeout of {self._timeout:g} s"
        self._end_own_process()
        raise FailedRun(cause + job.where)

    def _own_process(self) -> Executor:
        """This thread's. Starting it, and importing the simulator, count toward no timeout."""
        import loky  # only runs with workers need it

        thread = threading.get_ident()
        if thread not in self._processes:
            self._processes[thread] = loky.ProcessPoolExecutor(
                1, initializer=_start_worker, initargs=(os.getpid(),), env=_NEVER_REPLACED
            )
            try:
                self._processes[thread].submit(_load, self._pickled).result()
            except Exception:
                self._end_own_process()
                raise
        return self._processes[thread]

    def _end_own_process(self) -> None:
        # loky finds the processes that the simulator started through psutil.
        self._processes.pop(threading.get_ident()).shutdown(kill_workers=True)  # type: ignore[call-arg]


def _load(pickled: bytes) -> None:
    global _simulator
    _simulator = pickle.loads(pickled)
    gc.freeze()  # or loky, and then the exit, search all of JAX's modules for garbage


def _run_job(function: Callable[[Job], Reply], *numbers: Any) -> Reply:
    return function(_simulator.job(*numbers))


def _start_worker(parent: int) -> None:
    """Finish the replication at hand on Ctrl-C, and end when the parent does."""
    import psutil  # only runs with workers need it

    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        # On Windows `os.getppid` goes on giving the id of a parent that has died.
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


@contextlib.contextmanager
def executor_for(
    problem: Problem, executor: object, workers: int | None = None, timeout: float | None = None
) -> Iterator[Executor | None]:
    """The caller's executor, a pool for the length of the run, or None to run in this process."""
    count = 1 if workers is None else checks.whole_number("workers", workers, 1, 4096)
    if timeout is not None:
        timeout = float(checks.positive_scalar("timeout", timeout))
    if count == 1 and timeout is None:
        yield checked_executor(executor, problem)
        return
    if executor is not None:
        raise ValueError("workers and timeout start a pool of their own: give them or executor")
    pool = WorkerPool(_python_simulator(problem), count, timeout)
    try:
        yield pool
    except BaseException:
        pool.shutdown(cancel_futures=True)
        raise
    pool.shutdown()


def _python_simulator(problem: Problem) -> PythonSimulator:
    if not isinstance(problem.simulator, PythonSimulator):
        raise ValueError(
            "executor, workers and timeout are for Python simulators; JAX runs this problem"
        )
    return problem.simulator


def checked_executor(executor: object, problem: Problem) -> Executor | None:
    if executor is None:
        return None
    _python_simulator(problem)
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor.get_executor()
    if not isinstance(executor, Executor):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    return executor
