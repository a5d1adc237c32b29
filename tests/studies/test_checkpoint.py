import json
import shutil

import jax
import numpy as np
import pytest

import ocbag_jax as ocbag
from ocbag_jax import OCBAG, Problem, problems
from tests.support import DESIGNS, ROOT, bowl, start_python, wait_until


def study(path, **changes):
    arguments = {
        "problem": problems.random_quadratic(),
        "policy": OCBAG(),
        "budgets": [50, 333],
        "macro_reps": 4096,
    }
    return ocbag.estimate_pcs(**arguments | changes, checkpoint=path)


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_uninterrupted_result(tmp_path, optimised):
    path, size = tmp_path / "study.json", 1_000_000
    script = f"""
from tests.studies.test_checkpoint import study
import ocbag_jax._src.studies.checkpoint as checkpoint
checkpoint._SAVE_SECONDS = 0
study({str(path)!r}, macro_reps={size})
"""
    process = start_python("-c", script)
    try:
        wait_until(lambda: path.exists() and json.loads(path.read_text())["done"] > 10_000, process)
    finally:
        process.kill()
        process.communicate()
    assert json.loads(path.read_text())["done"] < size
    resumed, whole = study(path, macro_reps=size), study(None, macro_reps=size)
    np.testing.assert_array_equal(
        [resumed.pcs, resumed.opportunity_cost], [whole.pcs, whole.opportunity_cost]
    )
    np.testing.assert_array_equal(resumed.shares, whole.shares)


@pytest.mark.parametrize(
    ("edit", "changes", "message"),
    [
        (None, {"seed": 1}, "has seed 0"),
        (None, {"budgets": [50]}, "has budgets"),
        (None, {"policy": OCBAG(batch=15)}, "has policies"),
        (None, {"problem": problems.random_quadratic(variance_ratio=2)}, "has problems"),
        (None, {"problem": problems.random_quadratic(gradient_cost=1)}, "gradient_cost 0.0, not 1"),
        (lambda text: text[:-20], {}, "damaged"),
        (lambda text: "", {}, "damaged"),
        (lambda text: "[1]", {}, "damaged"),
        (lambda text: text.replace('"done": 4096', '"done": 4095'), {}, "damaged"),
        (lambda text: text.replace('"version": 3', '"version": 4'), {}, "upgrade"),
        (lambda text: text.replace('"version": 3', '"version": "3"'), {}, "damaged"),
    ],
)
def test_a_refused_checkpoint_is_left_as_it_is(tmp_path, edit, changes, message):
    path = tmp_path / "study.json"
    study(path)
    if edit:
        path.write_text(edit(path.read_text()))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        study(path, **changes)
    assert path.read_bytes() == before


@pytest.mark.parametrize("level", [0, 10_000])
def test_a_simulator_with_other_parameters_is_another_study(tmp_path, level):
    def noisy(sd):
        def simulate(x, key):
            return level + bowl(x) + sd / 10 * jax.random.normal(key)

        return {
            "problem": Problem.from_simulator(simulate, DESIGNS, true_means=bowl(DESIGNS)),
            "macro_reps": 8,
        }

    first = study(tmp_path / "study.json", **noisy(1))
    np.testing.assert_array_equal(study(tmp_path / "study.json", **noisy(1)).pcs, first.pcs)
    with pytest.raises(ValueError, match="other values"):
        study(tmp_path / "study.json", **noisy(2))


def test_version_1_opens_whole_and_goes_on(tmp_path):
    path = shutil.copy(ROOT / "tests/fixtures/checkpoint-v1.json", tmp_path / "study.json")
    stored = json.loads(path.read_text())
    resumed = study(path)
    added = resumed.pcs * 4096 - stored["totals"]["correct"][0]
    assert (stored["done"], resumed.macro_reps) == (2048, 4096)
    np.testing.assert_allclose(
        added, stored["totals"]["correct"][0], atol=4 * np.sqrt(2 * 2048 / 4)
    )
    assert json.loads(path.read_text())["done"] == 4096
    np.testing.assert_allclose(resumed.shares.sum(axis=1), 1)


@pytest.mark.parametrize("version", [2, 3])
def test_a_later_version_opens_whole(tmp_path, version):
    path = shutil.copy(ROOT / f"tests/fixtures/checkpoint-v{version}.json", tmp_path / "study.json")
    stored = json.loads(path.read_text())
    assert (stored["version"], stored["done_by_cell"]) == (version, [4096])
    curve = study(path)
    assert (curve.pcs * 4096).tolist() == stored["totals"]["correct"][0]
    sums = np.array(stored.get("shares", [[[np.nan] * 11] * 2])[0])
    np.testing.assert_allclose(curve.shares, sums / sums.sum(axis=1, keepdims=True))
    assert json.loads(path.read_text()) == stored


def spline_study(path):
    return study(path, policy=None, budgets=[50], macro_reps=64)


def test_a_finished_study_of_a_policy_that_has_changed_returns_its_result(tmp_path):
    path = shutil.copy(ROOT / "tests/fixtures/checkpoint-v1-spline-finished.json", tmp_path / "f")
    before = path.read_bytes()
    assert spline_study(path).pcs[0] * 64 == json.loads(before)["totals"]["correct"][0][0]
    assert path.read_bytes() == before


@pytest.mark.slow
def test_an_unfinished_one_is_set_aside_and_never_blended(tmp_path):
    path = shutil.copy(ROOT / "tests/fixtures/checkpoint-v1-spline-begun.json", tmp_path / "f")
    before = path.read_bytes()
    with pytest.warns(ocbag.SelectionWarning, match="policy has changed"):
        resumed = spline_study(path)
    assert resumed.opportunity_cost == spline_study(None).opportunity_cost
    assert [kept.read_bytes() for kept in tmp_path.glob("f.*")] == [before]


def bounded_study(path, bound, designs=("a", "b")):
    def simulate(x, rng):
        return {"cost": rng.random(), "loss": rng.random() / 1e4}

    problem = Problem.from_callable(
        simulate,
        designs,
        true_means={"cost": [0.5, 0.6], "loss": [0, 0]},
        name="bounded",
        objective="cost",
        constraints={"loss": (None, bound)},
    )
    return study(path, problem=problem, policy="ea", budgets=[8], macro_reps=2)


def test_a_bound_is_known_by_every_digit_and_an_object_by_no_address(tmp_path):
    path = tmp_path / "study.json"
    with np.printoptions(precision=2, suppress=True):
        first = bounded_study(path, 0.001, [lambda: 1, lambda: 2])
        for bound in (0.004, 0.001 + 1e-15):
            with pytest.raises(ValueError, match="another study"):
                bounded_study(path, bound, [lambda: 1, lambda: 2])
    assert bounded_study(path, 0.001, [lambda: 1, lambda: 2]).pcs == first.pcs


def test_version_2_with_a_bound_in_few_digits_opens_and_says_so(tmp_path):
    path = shutil.copy(ROOT / "tests/fixtures/checkpoint-v2-printed-bound.json", tmp_path / "f")
    correct = json.loads(path.read_text())["totals"]["correct"][0]
    with np.printoptions(precision=2), pytest.warns(ocbag.SelectionWarning, match="few digits"):
        assert (bounded_study(path, 0.1234).pcs * 2).tolist() == correct
    assert (bounded_study(path, 0.12).pcs * 2).tolist() == correct  # all that the file can show
