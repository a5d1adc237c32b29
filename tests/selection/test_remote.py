"""What goes to a worker and what comes back, checked without starting any."""

import json
import pickle
import random
import subprocess
import sys
import threading
from concurrent.futures import Executor, Future

import cloudpickle
import numpy as np
import pytest

import ocbag_jax as ocbag
from ocbag_jax import Problem, SelectionWarning
from ocbag_jax._src.command import models
from ocbag_jax._src.selection.running.remote import CopyWatch, reply_to


class Pickling(Executor):
    """Copies each job and each reply, as a pool of processes does."""

    def submit(self, function, *arguments):
        future = Future()
        reply = function(*pickle.loads(cloudpickle.dumps(arguments)))
        future.set_result(pickle.loads(pickle.dumps(reply._replace(process=-1))))
        return future


def select(simulate, **options):
    problem = Problem.from_callable(simulate, ["a", "b"])
    return ocbag.select(problem, "ea", 8, executor=Pickling(), **options)


class SolverError(ArithmeticError):
    def __init__(self, step, why="unknown"):
        super().__init__(f"step {step}: {why}")
        self.step = step


class NeedsTwo(Exception):
    def __init__(self, step, why):
        super().__init__(f"step {step}: {why}")


class Locked(KeyError):
    def __init__(self):
        self.lock = threading.Lock()

    def __str__(self):
        return f"locked: {self.lock.locked()}"


ERRORS = {
    "rebuilt with another message": lambda: SolverError(7, "singular"),
    "cannot be rebuilt": lambda: NeedsTwo(7, "singular"),
    "drops its notes": lambda: json.JSONDecodeError("Expecting value", "", 0),
    "holds a lock": lambda: RuntimeError("busy", Unpicklable()),
    "shows its lock": Locked,
    "of a subprocess": lambda: subprocess.CalledProcessError(3, "solver"),
}


class Unpicklable:
    def __reduce__(self):
        raise TypeError

    def __repr__(self):
        return "a connection"


@pytest.mark.parametrize("kind", ERRORS)
def test_an_error_comes_back_as_that_failure_and_can_be_skipped(kind, tmp_path):
    def simulate(x, rng):
        if rng.random() < 0.5:
            raise ERRORS[kind]()
        return rng.normal()

    original = ERRORS[kind]()
    with pytest.raises(KeyError if kind == "shows its lock" else type(original)) as raised:
        select(simulate)
    error = raised.value
    assert (type(error).__name__, str(error)) == (type(original).__name__, str(original))
    assert "replication" in error.__notes__[0] and "in simulate" in str(error.__cause__)
    with pytest.warns(SelectionWarning, match="failed"):
        assert select(simulate, on_failure="skip", log=tmp_path / "log").failures.any()
    assert str(original) in (tmp_path / "log").read_text()


@pytest.mark.parametrize("draw", [np.random.default_rng(0).random, random.Random(0).random])
def test_copies_of_the_simulators_own_generator_are_named(draw):
    with pytest.warns(SelectionWarning, match="Each worker has a copy of that generator"):
        result = select(lambda x, rng: draw())
    assert "copy of that generator" in result.warnings[0]


@pytest.mark.parametrize(
    ("simulate", "named"),
    [
        (lambda x, rng: np.random.random(), True),  # noqa: NPY002
        (lambda x, rng: rng.integers(2), False),
        (lambda x, rng: rng.spawn(1)[0].integers(2), False),
        (lambda x, rng: 1.0, False),
        (lambda x, rng, unseeded=np.random.default_rng(): unseeded.random(), False),  # noqa: B008
    ],
)
def test_workers_that_seed_a_global_generator_alike_are_named(simulate, named):
    watch, simulator = CopyWatch(simulate), Problem.from_callable(simulate, ["a"]).simulator
    for process in (-1, -2):
        np.random.seed(0)  # noqa: NPY002
        for number in range(4):
            job = simulator.job(0, number, (number, -process), gradients=False)
            watch.see(job, reply_to(job)._replace(process=process))
    assert bool(watch.doubts) == named


def test_a_model_is_imported_on_arrival_and_not_in_its_first_run(tmp_path):
    model = tmp_path / "imported_once.py"
    model.write_text("open(__file__ + '.seen', 'w').close()")
    sent = pickle.dumps(models._FileFunction(str(model), "simulate"))
    assert not list(tmp_path.glob("*.seen"))
    pickle.loads(sent)
    assert list(tmp_path.glob("*.seen"))


def test_what_a_simulator_prints_under_the_bar_is_no_markup(capsys, monkeypatch):
    def simulate(x, rng):
        print("reading [/data/run1] [bold] :smile: ", end="", file=sys.stderr, flush=True)
        return rng.normal()

    monkeypatch.setenv("FORCE_COLOR", "1")
    ocbag.select(Problem.from_callable(simulate, ["a", "b"]), "ea", 4, progress=True)
    assert capsys.readouterr().err.count("reading [/data/run1] [bold] :smile:") == 4
