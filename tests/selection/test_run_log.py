import csv
import itertools
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import ocbag_jax as ocbag
from ocbag_jax import OCBAG, Problem, SelectionWarning
from ocbag_jax._src.selection.log.log_format import read_log
from ocbag_jax._src.selection.log.run_log import open_log
from ocbag_jax._src.tables.runs import read_runs
from tests.support import DESIGNS, ROOT, bowl, noisy_bowl, start_python, wait_until

PROBLEM = Problem.from_callable(noisy_bowl, DESIGNS, name="bowl")


def counted(calls, fail_at=None, failure=RuntimeError, pause=0.0):
    ticks = itertools.count()

    def simulate(x, rng):
        if next(ticks) == fail_at:
            raise failure
        time.sleep(pause * np.random.default_rng().random())
        calls.append(noisy_bowl(x, rng))
        return calls[-1]

    return Problem.from_callable(simulate, DESIGNS, name="bowl")


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()[1:]))


def assert_resumes_to_the_uninterrupted_result(path, budget, logged):
    calls = []
    resumed = ocbag.select(counted(calls), budget=budget, log=path)
    assert len(calls) == budget - logged
    assert len({row["value"] for row in rows(path)}) == len(rows(path)) == budget
    np.testing.assert_array_equal(resumed.means, ocbag.select(PROBLEM, budget=budget).means)


@pytest.mark.parametrize("workers", [0, 4])
@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
def test_nothing_is_lost_or_repeated_after_a_failure(tmp_path, failure, workers):
    path, calls = tmp_path / "runs.csv", []
    with ThreadPoolExecutor(4) as pool, pytest.raises(failure):
        ocbag.select(
            counted(calls, 70, failure, 0.003),
            budget=150,
            log=path,
            executor=pool if workers else None,
        )
    assert len(rows(path)) == len(calls) >= 70
    assert_resumes_to_the_uninterrupted_result(path, 150, len(calls))
    assert_resumes_to_the_uninterrupted_result(path, 150, 150)


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_process_resumes_and_a_live_one_keeps_its_log(tmp_path, ending):
    path = tmp_path / "runs.csv"
    script = f"""
import signal, ocbag_jax, tests.selection.test_run_log as t
signal.signal(signal.SIGINT, signal.default_int_handler)
slow = t.counted([], pause=0.1)
ocbag_jax.select(slow, budget=400, log={str(path)!r}, executor=t.ThreadPoolExecutor(3))
"""
    process = start_python("-c", script)
    try:
        wait_until(lambda: path.exists() and len(rows(path)) > 30, process)
        with pytest.raises(ValueError, match="being written by another run"):
            ocbag.select(PROBLEM, budget=400, log=path)
        process.send_signal(ending)
        process.communicate(timeout=60)
    finally:
        process.kill()
    assert len(rows(path)) < 400
    assert_resumes_to_the_uninterrupted_result(path, 400, len(rows(path)))


def test_a_torn_last_line_is_noticed(tmp_path):
    path = tmp_path / "runs.csv"
    ocbag.select(PROBLEM, budget=50, log=path)
    path.write_bytes(path.read_bytes()[:-5])  # what is left still looks like a number
    with pytest.warns(SelectionWarning, match="torn"):
        assert_resumes_to_the_uninterrupted_result(path, 50, 49)


def test_a_log_goes_on_with_a_larger_budget_or_another_policy(tmp_path):
    path, calls = tmp_path / "runs.csv", []
    for policy, budget in [(None, 45), (OCBAG(), 77), (ocbag.OCBA(), 200)]:
        assert ocbag.select(counted(calls), policy, budget, log=path).counts.sum() == budget
    assert len(set(calls)) == len(calls) == len(read_runs(path, DESIGNS).value) == 200


def test_a_jax_problem_can_be_logged(tmp_path):
    path, problem = tmp_path / "runs.csv", Problem.from_function(lambda x: 1e6 + bowl(x), DESIGNS)
    first = ocbag.select(problem, OCBAG(), 40, log=path)
    assert len({row["value"] for row in rows(path)}) == 40
    assert abs(np.nanmean(first.sample_means) - 1e6) < 5
    np.testing.assert_array_equal(ocbag.select(problem, OCBAG(), 40, log=path).means, first.means)


@pytest.mark.parametrize(
    ("edit", "arguments", "message"),
    [
        (None, {"seed": 1}, "has seed 0"),
        (None, {"budget": 10}, "raise the budget"),
        (None, {"problem": Problem.from_callable(noisy_bowl, DESIGNS)}, "name='bowl'"),
        (
            None,
            {"problem": Problem.from_callable(noisy_bowl, DESIGNS + 1, name="bowl")},
            "has designs",
        ),
        (
            None,
            {"problem": Problem.from_callable(noisy_bowl, DESIGNS, True, name="bowl")},
            "has maximize",
        ),
        (lambda text: "x,value\n1,2", {}, "not an ocbag run log"),
        (lambda text: text.replace('"version": 2', '"version": 3'), {}, "upgrade"),
        (lambda text: text.replace('"version": 2', '"version": "2"'), {}, "damaged"),
        (lambda text: text.replace("batch,design", "batch;design"), {}, "line 2.*another program"),
        (lambda text: text.replace("0,0,1,-1.0", "0,0,1,-0.8") + "torn", {}, "line 4 is damaged"),
        (lambda text: text + text.splitlines()[-1] + "\n", {}, "line 23 repeats"),
    ],
)
def test_a_refused_log_is_left_as_it_is(tmp_path, edit, arguments, message):
    path = tmp_path / "runs.csv"
    ocbag.select(PROBLEM, OCBAG(), 20, log=path)
    if edit:
        path.write_text(edit(path.read_text()))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        ocbag.select(**{"problem": PROBLEM, "policy": OCBAG(), "log": path} | arguments)
    assert path.read_bytes() == before


def test_version_1_opens_whole_and_its_streams_are_kept(tmp_path):
    path = shutil.copy(ROOT / "tests/fixtures/run-log-v1.csv", tmp_path)
    with open_log(path, PROBLEM, seed=5, budget=100) as (log, _):
        assert len(log.runs) == 20
        for run in log.runs:
            rng = np.random.default_rng(
                np.random.SeedSequence(5, spawn_key=(run.design, run.replication))
            )
            assert (run.value, *run.gradient) == pytest.approx(noisy_bowl(DESIGNS[run.design], rng))
    calls = []
    assert (
        ocbag.select(counted(calls), OCBAG(), 30, seed=5, log=path).counts.sum()
        == 20 + len(calls)
        == 30
    )


def logged(path, designs, budget, output="other"):
    def simulate(x, rng):
        return {"cost": rng.random(), output: rng.random()}

    problem = Problem.from_callable(simulate, designs, objective="cost", name="s")
    return ocbag.select(problem, "ea", budget, log=path)


@pytest.mark.parametrize("name", ["a,=1+1,b", "=1+1", "a;+1;b", "a\t@b", 'a",-1', "\n=1"])
def test_no_name_puts_a_formula_in_a_log(tmp_path, name):
    path = tmp_path / "log"
    logged(path, [name, "b"], 4, output=name)
    for separator in ",;\t":
        for row in csv.reader(path.read_text().splitlines(), delimiter=separator):
            assert not any(cell.lstrip(' "').startswith(tuple("=+-@")) for cell in row)
    assert read_log(path, path.read_bytes()).columns.designs == [name, "b"]
    assert list(logged(path, [name, "b"], 8, output=name).outputs) == ["cost", name]


def test_an_output_whose_name_has_a_newline_is_not_doubled(tmp_path):
    logged(tmp_path / "whole", ["a", "b"], 4, "mean\nwait")
    resumed = logged(tmp_path / "whole", ["a", "b"], 8, "mean\nwait")
    assert resumed.outputs == pytest.approx(logged(None, ["a", "b"], 8, "mean\nwait").outputs)
    logged(tmp_path / "flat", ["a", "b"], 4, "mean wait")
    outputs = logged(tmp_path / "flat", ["a", "b"], 8, "mean\nwait").outputs
    assert list(outputs.values()) == list(resumed.outputs.values())
