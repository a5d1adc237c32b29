"""Run the replications of a Python simulator, here or through an executor."""

import itertools
import queue
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from typing import TypeVar

from ocbag_jax._src.problems.python_simulator import Job, replicate

Label = TypeVar("Label")

_MOST_IN_FLIGHT = 4096


def run_jobs(
    jobs: Iterable[tuple[Label, Job]],
    executor: Executor | None,
    finished: Callable[[Label, float, float], None],
) -> None:
    """Call `finished(label, value, gradient)` as each job ends, perhaps from another thread.

    After an error or Ctrl-C, jobs that are under way are waited for, so that none is lost.
    """
    if executor is None:
        for label, job in jobs:
            finished(label, *replicate(job))
        return

    waiting, undelivered = iter(jobs), dict[Future, Label]()
    ended: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()

    def deliver(future: Future) -> None:
        failure = None
        try:
            finished(undelivered[future], *future.result())
        except BaseException as error:
            failure = error
        undelivered.pop(future, None)
        ended.put(failure)

    try:
        outstanding = 0
        while True:
            for label, job in itertools.islice(waiting, _MOST_IN_FLIGHT - outstanding):
                future = executor.submit(replicate, job)
                undelivered[future] = label
                future.add_done_callback(deliver)
                outstanding += 1
            if not outstanding:
                return
            failure, outstanding = ended.get(), outstanding - 1
            if failure is not None:
                raise failure
    except BaseException:
        # Ctrl-C can fall between any two lines above, so wait on the futures and on no count.
        under_way = [future for future in list(undelivered) if not future.cancel()]
        while not all(future.done() for future in under_way):
            time.sleep(0.01)
        deadline = time.monotonic() + 5  # for their callbacks, which run just after
        while undelivered.keys() & set(under_way) and time.monotonic() < deadline:
            time.sleep(0.001)
        raise
