"""Run the replications of a Python simulator, here or through an executor, until a deadline."""

import functools
import itertools
import logging
import math
import queue
import time
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import NamedTuple

from ocbag_jax._src.base import checks
from ocbag_jax._src.problems.python_simulator import Job, Outcome, replicate
from ocbag_jax._src.selection.running.pool import WorkerPool
from ocbag_jax._src.selection.running.remote import Raised, Reply, reply_to

_MOST_IN_FLIGHT = 4096


class Deadline(NamedTuple):
    """By the wall clock, which a worker in another process can read too."""

    seconds: float = math.inf
    at: float = math.inf

    @staticmethod
    def after(time_limit: float | None) -> "Deadline":
        if time_limit is None or time_limit == math.inf:
            return Deadline()
        seconds = float(checks.positive_scalar("time_limit", time_limit))
        return Deadline(seconds, time.time() + seconds)

    @property
    def has_passed(self) -> bool:
        return time.time() >= self.at

    def missed(self) -> TimeoutError:
        return TimeoutError(
            f"the time_limit of {self.seconds:g} s passed before any replication began, so there "
            "is nothing to select from: raise it"
        )


def run_jobs(
    jobs: Iterable[Job],
    executor: Executor | None,
    finished: Callable[[Job, Outcome | Exception], None],
    replied: Callable[[Job, Reply], None],
    deadline: Deadline,
) -> None:
    """Call `finished(job, outcome)` as each job ends, perhaps from another thread.

    It gets the job's error if there was one, and stops the run by raising. After that or Ctrl-C,
    jobs that are under way are waited for, so that none is lost. Before that, `replied` gets
    whatever an executor sends back. No job starts after the deadline.
    """
    jobs = itertools.takewhile(lambda _: not deadline.has_passed, jobs)
    if executor is None:
        for job in jobs:
            try:
                outcome: Outcome | Exception = replicate(job)
            except Exception as error:
                outcome = error
            finished(job, outcome)
        return

    task = reply_to if math.isinf(deadline.at) else functools.partial(_reply_in_time, deadline)
    undelivered: dict[Future, Job] = {}
    ended: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()
    # Other executors, such as Dask's, let a running job be cancelled, which would lose its outcome.
    cancels_safely = isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor | WorkerPool)
    room = _MOST_IN_FLIGHT
    if not cancels_safely:
        client = getattr(executor, "_client", None)  # of Dask
        room = max(2 * sum(client.nthreads().values()), 32) if client else 256

    def outcome_of(future: Future, job: Job) -> Outcome | Exception:
        try:
            reply = future.result()
        except Exception as error:  # of the executor, such as a timeout
            return error
        replied(job, reply)
        return reply.outcome.error if isinstance(reply.outcome, Raised) else reply.outcome

    def deliver(future: Future) -> None:
        failure = None
        try:
            if not future.cancelled() and (future.exception() or future.result()):
                job = undelivered[future]
                finished(job, outcome_of(future, job))
        except BaseException as error:
            failure = error
        undelivered.pop(future, None)
        ended.put(failure)

    try:
        outstanding = 0
        while True:
            for job in itertools.islice(jobs, room - outstanding):
                future = executor.submit(task, job, uuid.uuid4().hex)
                undelivered[future] = job
                future.add_done_callback(deliver)
                outstanding += 1
            if not outstanding:
                return
            failure = ended.get()
            outstanding = outstanding - 1
            if failure is not None:
                raise failure
    except BaseException as error:
        # Ctrl-C can fall between any two lines above, so wait on the futures and on no count.
        under_way = [f for f in list(undelivered) if not (cancels_safely and f.cancel())]
        running = sum(not future.done() for future in under_way)
        if running and isinstance(error, KeyboardInterrupt):
            logging.getLogger("ocbag_jax").info(
                "Waiting for the workers to finish %d replication(s). Press Ctrl-C again to go "
                "without them.",
                running,
            )
        while not all(future.done() for future in under_way):
            time.sleep(0.01)
        patience = time.monotonic() + 5  # for their callbacks, which run just after
        while undelivered.keys() & set(under_way) and time.monotonic() < patience:
            time.sleep(0.001)
        raise


def _reply_in_time(deadline: Deadline, job: Job, *arguments: str) -> Reply | None:
    """The worker decides, since a job may wait long in a queue that cannot be cancelled."""
    return None if deadline.has_passed else reply_to(job, *arguments)
