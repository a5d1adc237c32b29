"""Many devices, many hosts, and checkpoints."""

import json
import shutil
import socket
import sys

import jax
import numpy as np
import pytest
from support import DESIGNS, ROOT, bowl, output_of, start_python, wait_until

import ocbag_jax as ocbag
from ocbag_jax import OCBAG, Problem, problems

STUDY = """
import json, jax, ocbag_jax as ocbag
def study(devices=None):
    problem = ocbag.problems.random_quadratic()
    curve = ocbag.estimate_pcs(problem, ocbag.OCBAG(), [50, 333], 10_007, devices=devices)
    return [curve.pcs.tolist(), curve.opportunity_cost.tolist()]
"""


def on_one_device():
    names = {}
    exec(STUDY, names)
    return names["study"]()


def test_two_and_eight_devices_give_the_same_counts():
    script = STUDY + "print(json.dumps([study(jax.devices()[:2]), study(), jax.device_count()]))"
    assert json.loads(output_of(start_python("-c", script, JAX_NUM_CPU_DEVICES="8"))) == [
        on_one_device()
    ] * 2 + [8]


def test_two_processes_give_the_same_counts():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = f"""
import sys, jax
jax.distributed.initialize(
    "{address}", 2, int(sys.argv[1]),
    coordinator_bind_address="{address}", cluster_detection_method="deactivate",
)
# Gloo would listen on the address of the host's name.
from jax._src import distributed, xla_bridge
from jax._src.lib import _jax
loopback = _jax.make_gloo_tcp_collectives(distributed.global_state.client, hostname="127.0.0.1")
xla_bridge.register_backend_factory("cpu", lambda: xla_bridge.make_cpu_client(loopback))
{STUDY}
print(json.dumps([study(), jax.device_count()]))
"""
    processes = [start_python("-c", script, rank, JAX_PLATFORMS="cpu") for rank in (0, 1)]
    try:
        for process in processes:
            assert json.loads(output_of(process).splitlines()[-1]) == [on_one_device(), 2]
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def study(path, **changes):
    arguments = {
        "problem": problems.random_quadratic(),
        "policy": OCBAG(),
        "budgets": [50, 333],
        "macro_reps": 4096,
    }
    return ocbag.estimate_pcs(**arguments | changes, checkpoint=path)


def test_a_killed_study_resumes_to_the_uninterrupted_result(tmp_path):
    path, size = tmp_path / "study.json", 1_000_000
    script = f"""
import test_scale, ocbag_jax._src.studies.checkpoint as checkpoint
checkpoint._SAVE_SECONDS = 0
test_scale.study({str(path)!r}, macro_reps={size})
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
        (lambda text: text.replace('"version": 1', '"version": 2'), {}, "upgrade"),
        (lambda text: text.replace('"version": 1', '"version": "1"'), {}, "damaged"),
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


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_compiled_programs_are_dropped_before_they_use_up_the_memory_maps():
    script = """
import pathlib, ocbag_jax as ocbag
from ocbag_jax._src.compiler import options as compiling
def maps(): return len(pathlib.Path("/proc/self/maps").read_text().splitlines())
ocbag.estimate_pcs(ocbag.problems.random_quadratic(), ocbag.OCBAG(), [50, 333], 4096)
for compiling._CROWDED in (0.7, 0):
    ocbag.Selector([0, 1])
    print(maps())
"""
    roomy, crowded = map(int, output_of(start_python("-c", script)).split())
    assert crowded < roomy - 50
