import errno
import fcntl
import os
import random
import shutil
import time

import numpy as np
import pytest

import ocbag_jax as ocbag
from ocbag_jax import Problem, SelectionWarning, SimulationError
from ocbag_jax._src.selection.log import run_log
from ocbag_jax._src.selection.log.log_format import read_log
from tests.support import BEST, DESIGNS, ROOT, noisy_bowl


def failing(how, chance=0.05):
    def simulate(x, rng):
        outcome = noisy_bowl(x, rng)
        return how() if rng.random() < chance else outcome

    return Problem.from_callable(simulate, DESIGNS, name="bowl")


def skipping(problem, *arguments, **options):
    with pytest.warns(SelectionWarning, match="depend on the outcome bias"):
        return ocbag.select(problem, *arguments, on_failure="skip", **options)


@pytest.mark.parametrize(
    "how", [lambda: np.nan, lambda: None, lambda: 1 / 0], ids=["NaN", "None", "error"]
)
def test_a_failure_is_logged_charged_and_replaced(how, tmp_path):
    path = tmp_path / "log"
    with pytest.raises((SimulationError, ZeroDivisionError)) as raised:
        ocbag.select(failing(how), budget=400, log=path)
    told = " ".join([str(raised.value), *raised.value.__notes__])
    assert all(part in told for part in ("replication", 'on_failure="skip"', str(path)))
    result = skipping(failing(how), budget=400, log=path)
    assert (result.best_index, result.spent, result.counts.sum() + result.failures.sum()) == (
        BEST,
        400,
        400,
    )
    assert abs(result.failures.sum() - 20) < 4 * 20**0.5
    for again in (
        skipping(failing(how), budget=400),
        skipping(failing(how, 1), budget=400, log=path),
    ):
        np.testing.assert_array_equal(
            [again.means, again.failures], [result.means, result.failures]
        )


@pytest.mark.parametrize("policy", [None, "ocba", "ea"])
@pytest.mark.parametrize("dead", [[6], [0, 5, 10]])
def test_a_design_that_always_fails_is_given_up(policy, dead):
    problem = Problem.from_callable(
        lambda x, rng: None if x in DESIGNS[dead] else noisy_bowl(x, rng), DESIGNS
    )
    result = skipping(problem, policy, 2000)
    assert result.best_index == (7 if BEST in dead else BEST)
    assert (result.failures.sum() < 40, np.isnan(result.means[dead]).all()) == (True, True)


def test_a_simulator_that_always_fails_stops_soon_with_its_error():
    calls = []
    with pytest.raises(ZeroDivisionError):
        ocbag.select(failing(lambda: calls.append(1) or 1 / 0, 1), budget=10**6, on_failure="skip")
    assert len(calls) == 25
    with pytest.raises(SimulationError, match="must return a number"):
        ocbag.select(failing(lambda: "text"), on_failure="skip")


def test_a_stuck_log_of_version_1_is_rescued(tmp_path):
    path = shutil.copy(ROOT / "tests/fixtures/run-log-v1.csv", tmp_path / "log")
    before = path.read_bytes()
    result = skipping(failing(lambda: None), budget=200, seed=5, log=path)
    assert path.read_bytes().startswith(before)
    np.testing.assert_array_equal(
        skipping(failing(None, 1), budget=200, seed=None, log=path).means, result.means
    )


def test_version_2_opens_whole():
    log = read_log("log", (ROOT / "tests/fixtures/run-log-v2.csv").read_bytes())
    failed = [run for run in log.runs if run.failure]
    assert (len(log.runs), len(failed), log.columns.designs[1]) == (
        24,
        8,
        {"rate": 0.5, "rule": "b, c"},
    )
    for run in log.runs:
        rng = np.random.default_rng(np.random.SeedSequence(3, spawn_key=(run.replication,)))
        assert run.failure or run.outputs == {"wait": rng.random()}


def test_workers_get_the_simulator_once_and_survive_a_hang_and_a_death(tmp_path, monkeypatch):
    class History:
        def __reduce__(self):
            sent.append(1)
            return float, (0.23,)

    def simulate(x, rng):
        luck = rng.random()
        if x == -1 and luck < 0.5:
            time.sleep(600)
        if x == 1 and luck < 0.5:
            os._exit(1)
        return (x - history) ** 2 + 0.01 * rng.normal()

    sent, history = [], History()
    monkeypatch.setenv("PATH", str(tmp_path))  # with no pgrep
    problem = Problem.from_callable(lambda x, rng: simulate(x, rng), DESIGNS[[0, 6, 10]])
    result = skipping(problem, "ea", 9, workers=2, timeout=1)
    assert (result.best_index, (result.failures > 0).tolist()) == (1, [True, False, True])
    assert len(sent) == 1


def test_a_file_system_without_locks_still_gets_its_log(tmp_path, monkeypatch, caplog):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", refuse)
    assert ocbag.select(failing(None, 0), budget=30, log=tmp_path / "log").spent == 30
    assert "cannot be locked" in caplog.text


def test_a_failed_write_names_the_file_and_loses_nothing(tmp_path, monkeypatch):
    def write_until_full(file, data):
        if file.tell() > 2000:
            raise OSError(errno.ENOSPC, "No space left on device")
        file.write(data)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="log: No space") as raised:
        patch.setattr(run_log, "_write", write_until_full)
        ocbag.select(failing(None, 0), budget=99, log=tmp_path / "log")
    assert "same call" in raised.value.__notes__[0]
    resumed = ocbag.select(failing(None, 0), budget=99, log=tmp_path / "log")
    np.testing.assert_array_equal(resumed.means, ocbag.select(failing(None, 0), budget=99).means)


def test_what_a_newcomer_trips_on():
    problem = failing(None, 0)
    with pytest.raises(TypeError, match=r"from_callable\(simulate, designs\)"):
        ocbag.select(noisy_bowl, DESIGNS)
    with pytest.raises(TypeError, match="write budget=2000"):
        ocbag.select(problem, 2000)
    with pytest.raises(ValueError, match="the limit is 10,000"):
        ocbag.estimate_pcs(ocbag.problems.random_quadratic(), budgets=range(100, 10**9))
    for seeded in (random.Random, np.random.RandomState, np.random.SeedSequence):
        with pytest.raises(TypeError) as raised:
            ocbag.select(Problem.from_callable(lambda x, seed, make=seeded: make(seed), DESIGNS))
        assert "rng.integers" in " ".join(raised.value.__notes__)
    boxed = Problem.from_callable(lambda x, rng: x + rng.normal(size=1), DESIGNS)
    first, second = (ocbag.select(boxed, "OCBA", 60, seed=None) for _ in range(2))
    assert first.means[0] != second.means[0]
    assert "closest 8 of 11 designs" in repr(first)
