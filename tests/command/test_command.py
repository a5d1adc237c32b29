import json

import numpy as np
import pytest
from typer.testing import CliRunner

from ocbag_jax import __version__
from ocbag_jax._src.command.app import app
from tests.support import DESIGNS, ROOT, bowl, noisy_bowl, output_of, start_python

GRID = "--designs=-1:1:11"
MODELS = """
import jax, os

def plain(x, rng):
    print("chatter")
    os.write(1, b"chatter from C")
    return (x - 0.23) ** 2 + 0.1 * rng.normal()

def pure(x, key):
    return -((x - 0.23) ** 2) + 0.1 * jax.random.normal(key)

def many(x, rng, count):
    return len(x) + 0.1 * rng.normal(size=count)

def broken(x, rng):
    raise ValueError("a bug in the model")
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODELS)
    return tmp_path


def ocbag(line):
    return CliRunner().invoke(app, line.split())


def answer(line):
    result = ocbag(f"{line} --json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_the_queue_is_selected_from_real_simulations(folder):
    found = answer("run mm1 --plot queue.png")
    assert (found["best_design"], found["spent"]) == (pytest.approx(0.99), 1000)
    assert found["pcs"] > 0.9
    assert (folder / "queue.png").read_bytes().startswith(b"\x89PNG")


def test_a_users_models():
    assert answer(f"run model.py:pure {GRID} --maximize")["best_design"] == 0.2
    found = answer(f"run model.py:plain {GRID} --finite-difference --confidence 0.99")
    assert (found["best_design"], found["stopped_by"]) == (0.2, "confidence")
    assert "Best design: 0.2" in ocbag(f"run model.py:plain {GRID} --policy osd:batch=20").stdout
    broken = ocbag(f"run model.py:broken {GRID}")
    assert (broken.exit_code, "_src" in broken.stderr) == (1, False)
    for part in ("model.py", "a bug in the model", "replication 0", "--on-failure skip"):
        assert part in broken.stderr


@pytest.mark.slow
def test_workers_and_a_log_from_a_real_process(folder):
    line = f"run model.py:plain {GRID} --budget 60"
    process = start_python(
        "-m", "ocbag_jax", *line.split(), "--workers=2", "--log=runs.csv", "--json", cwd=folder
    )
    assert json.loads(output_of(process))["means"] == answer(line)["means"]
    assert sum(answer(f"next runs.csv {GRID}")["counts"]) == 60


def test_a_log_says_that_it_resumes_and_tells_next_to_maximise():
    line = f"run model.py:plain {GRID} --budget 60 --maximize --name mine --log runs.csv"
    assert answer(line)["best_design"] == answer(f"next runs.csv {GRID}")["best_design"] == -1
    assert "Resuming from the 60 replications" in ocbag(line).stderr


def test_compare_leaves_out_ocbag_by_default_when_there_are_no_gradients():
    means = ",".join(map(str, bowl(DESIGNS)))
    line = f"compare model.py:plain {GRID} --true-means {means} --budgets 60 --macro-reps 2"
    assert [row["policy"] for row in answer(line)["rows"]] == ["spline", "osd", "ocba"]


def test_the_version():
    assert ocbag("--version").stdout.split() == ["ocbag_jax", __version__]


def test_compare(folder):
    line = "compare quadratic --policy ocbag --policy osd --budgets 100:500:3 --variance-ratio 2"
    rows = answer(f"{line} --plot curves.svg")["rows"]
    assert [(row["policy"], row["budget"]) for row in rows] == [
        (p, b) for p in ("ocbag", "osd") for b in (100, 300, 500)
    ]
    assert rows[-1]["difference"] < -4 * rows[-1]["difference_stderr"]
    assert "difference_stderr" in ocbag(line).stdout
    assert (folder / "curves.svg").exists()


def test_next_leads_an_outside_simulator_to_the_best_design(folder):
    path, rng = folder / "runs.csv", np.random.default_rng(0)
    line = f"next runs.csv {GRID} --batch 20 --value-column cost"
    assert answer(line)["best_design"] is None
    assert not path.exists()
    text = "Trial runs\r\n X ;Cost;Gradient\r\n"
    for _ in range(5):
        path.write_text(text, "utf-16")
        before, found = path.read_bytes(), answer(line)
        assert path.read_bytes() == before
        assert sum(step["runs"] for step in found["next"]) == 20
        for x in (step["design"] for step in found["next"] for _ in range(step["runs"])):
            text += ";".join(map(str, (x, *noisy_bowl(x, rng)))).replace(".", ",") + "\r\n"
    assert (found["best_design"], found["pcs"] > 0.95) == (pytest.approx(DESIGNS[6]), True)
    assert "Run next:" in ocbag(line).stdout


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run nothing", "must be one of mm1"),
        ("run absent.py:f", "no file absent.py"),
        (f"run model.py:absent {GRID}", "no function named absent"),
        ("run model.py:plain", "needs --designs"),
        ("run model.py:plain --designs 1:2", "from:to:count"),
        ("run model.py:plain --designs 1,1", "duplicate"),
        ("run mm1 --maximize", "--maximize does not apply"),
        ("run mm1 --budget 3", "at least 6"),
        ("run mm1 --policy best", "must be one of spline"),
        ("run mm1 --policy ocbag:size=3", "size"),
        ("run mm1 --workers 2", "for Python simulators"),
        ("run mm1 --plot absent/x.png", "no folder"),
        (f"compare model.py:plain {GRID}", "--true-means"),
        (f"next {ROOT}/tests/fixtures/run-log-v1.csv --designs 5,6", "line 3"),
    ],
)
def test_a_mistake_gets_a_message_and_no_traceback(line, message):
    result = ocbag(line)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_a_vectorised_model_and_what_it_saves_against_a_design():
    line = "run model.py:many --designs a,bbb,cc --budget 100 --versus"
    found = answer(f"{line} bbb")["versus"]
    assert found["design"] == "bbb"
    np.testing.assert_allclose(found["means"], [-2, 0, -1], atol=0.3)
    assert "saves against bbb" in ocbag(f"{line} bbb").stdout
    refused = ocbag(f"{line} d --log log.csv")
    assert (refused.exit_code, "--versus: " in refused.stderr) == (2, True)
