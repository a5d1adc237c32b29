"""A log or a checkpoint must tell one simulator from another, and know its own again."""

import dataclasses
import functools

import numpy as np
import pytest

import ocbag_jax as ocbag
from ocbag_jax import OCBA, Problem, SelectionWarning
from tests.support import DESIGNS, bowl

SHIFT = 0.0


def closed_over(centre):
    def simulate(x, rng):
        return (x - np.ravel(centre)[0]) ** 2 + rng.normal()

    return simulate


def configured(config, x, rng):
    return (x - config["centre"]) ** 2 + rng.normal()


def shifted(x, rng):
    return (x - SHIFT) ** 2 + rng.normal()


@dataclasses.dataclass(frozen=True)
class Frozen:
    centres: tuple

    def __call__(self, x, rng):
        return (x - self.centres[0]) ** 2 + rng.normal()


class Shop:
    def __init__(self, servers):
        self.servers, self.clock, self.history = servers, 0.0, []

    def tick(self):
        self.clock += 1.0

    def run(self, x, rng):
        self.tick()
        self.history.append(x)
        return (x - self.servers) ** 2 + rng.normal()


def select(simulate, path, **naming):
    return ocbag.select(Problem.from_callable(simulate, DESIGNS, **naming), OCBA(2), 22, log=path)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (closed_over(0.2), closed_over(0.6)),
        (closed_over((0.2, 1)), closed_over((0.6, 1))),
        (closed_over(np.zeros(2)), closed_over(np.ones(2))),
        tuple(functools.partial(configured, {"centre": centre}) for centre in (0, 1)),
        (Frozen((0.2,)), Frozen((0.6,))),
        (lambda x, rng: (x - 1) ** 2 + rng.normal(), lambda x, rng: (x - 3) ** 2 + rng.normal()),
    ],
)
def test_other_parameters_are_refused(tmp_path, first, second):
    select(first, tmp_path / "log")
    with pytest.raises(ValueError, match="log of another problem"):
        select(second, tmp_path / "log")


@pytest.mark.parametrize(
    ("first", "second", "change"),
    [
        (closed_over(0), closed_over(1), "centre was 0, and is 1"),
        (closed_over([0.2]), closed_over([0.6]), "centre was 0.2, and is 0.6"),
        (Shop(0).run, Shop(1).run, "servers was 0, and is 1"),
        (lambda x, rng: x + rng.normal(), lambda x, rng: x - rng.normal(), "its code differs"),
    ],
)
def test_what_may_be_only_a_switch_resumes_with_a_warning(tmp_path, first, second, change):
    select(first, tmp_path / "log")
    with pytest.warns(SelectionWarning, match=change):
        assert change in select(second, tmp_path / "log").warnings[0]


def test_a_changed_global_is_noticed_unless_the_simulator_is_named(tmp_path, monkeypatch):
    select(shifted, tmp_path / "log")
    select(shifted, tmp_path / "named", name="mine")
    monkeypatch.setitem(globals(), "SHIFT", 0.5)
    assert not select(shifted, tmp_path / "named", name="mine").warnings
    with pytest.warns(SelectionWarning, match="SHIFT was 0.0, and is 0.5"):
        select(shifted, tmp_path / "log")


def test_what_a_simulator_counts_or_collects_is_no_parameter(tmp_path):
    calls, seen = 0, {"total": 0.0}

    def counting(x, rng):
        nonlocal calls
        calls += 1
        seen["total"] += 1.0
        return x + rng.normal()

    for name, simulate in {"function": counting, "object": Shop(1).run}.items():
        first, again = (select(simulate, tmp_path / name) for _ in range(2))
        np.testing.assert_array_equal(first.means, again.means)
    assert calls == 22


def test_a_checkpoint_refuses_any_change_to_a_python_simulator(tmp_path):
    def study(centre):
        problem = Problem.from_callable(closed_over(centre), DESIGNS, true_means=bowl(DESIGNS))
        return ocbag.estimate_pcs(problem, OCBA(2), [22], 4, checkpoint=tmp_path / "study.json")

    np.testing.assert_array_equal(study(0).opportunity_cost, study(0).opportunity_cost)
    with pytest.raises(ValueError, match="centre was 0, and is 1"):
        study(1)
