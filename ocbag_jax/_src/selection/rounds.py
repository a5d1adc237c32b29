"""The loop of a single selection, on the host."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor

from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.problems.problem import Problem
from ocbag_jax._src.problems.python_simulator import PythonSimulator
from ocbag_jax._src.selection.record import Record
from ocbag_jax._src.selection.sources import JaxSource, Log, PythonSource, Source

Advance = Callable[[int], None]  # told of each further unit of work done


def run_selection(
    problem: Problem,
    policy: Policy,
    record: Record,
    replications: int,
    confidence: float | None,
    executor: Executor | None,
    log: Log | None,
    advance: Advance,
) -> tuple[Record, bool]:
    """The final record, and whether the confidence was reached."""
    if not isinstance(problem.simulator, PythonSimulator):
        compiled = JaxSource(problem, policy, record.seed)
        if log is None:
            return next(
                play_to_each(compiled, policy, record, [replications], confidence, 0, advance)
            )
        problem = compiled.one_at_a_time(problem)
    source = PythonSource(problem, policy, (record.seed,), executor, log, lambda: advance(1))
    advance(len(log.runs) if log else 0)
    record, batch = source.replay(record)
    return next(play_to_each(source, policy, record, [replications], confidence, batch))


def play_to_each(
    source: Source,
    policy: Policy,
    trunk: Record,
    targets: Iterable[int],
    confidence: float | None,
    batch: int = 0,
    advance: Advance = lambda _: None,
) -> Iterator[tuple[Record, bool]]:
    """For each ascending target, the record of a selection that stops there, as in `rollout`."""
    for target in targets:
        while True:
            counts = trunk.plan(policy, most=target - trunk.replications)
            tip = source.play(trunk, batch, counts)
            advance(int(counts.sum()))
            sure = bool(confidence and batch and tip.recommend(policy).pcs >= confidence)
            if sure or tip.replications >= target:
                break
            trunk, batch = tip, batch + 1
        yield tip, sure
