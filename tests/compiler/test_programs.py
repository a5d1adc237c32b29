"""The programs that are kept between processes, and the display while they compile."""

import dataclasses

import jax
import numpy as np
import pytest

import ocbag_jax as ocbag
from ocbag_jax._src.compiler import options, programs
from ocbag_jax._src.display import progress
from ocbag_jax._src.storage import cache
from tests.support import output_of, start_python

SCRIPT = """
import os, pathlib, threading, jax, numpy as np
from ocbag_jax._src.compiler import programs
traces, settings = [], dict(jax.config.values)
def double(x):
    traces.append(1)
    return 2 * x
def run(size=2):
    programs._programs.clear()
    assert programs.run(double, True, np.ones(size, np.float32)).tolist() == [2] * size
    for thread in set(threading.enumerate()) - {threading.current_thread()}:
        thread.join()  # it stores the program
    print(len(traces))
run(), run()
(entry,) = pathlib.Path(os.environ["OCBAG_CACHE"]).iterdir()
entry.write_bytes(entry.read_bytes()[:-9])
run(), run(), run(3)
programs._SOURCE = "edited"
programs._installation.cache_clear()
run()
for os.environ["OCBAG_CACHE"] in ("off", f"{entry}/below a file"):
    run()
assert settings == dict(jax.config.values)
"""


def test_an_entry_is_used_unless_it_is_torn_stale_or_switched_off(tmp_path):
    process = start_python("-c", SCRIPT, OCBAG_CACHE=str(tmp_path), JAX_COMPILATION_CACHE_DIR="")
    assert output_of(process).split() == list("11223456")


def test_a_users_own_policy_is_never_stored():
    @dataclasses.dataclass(frozen=True)
    class Mine(ocbag.OCBAG):
        pass

    assert programs.is_ours(
        jax.tree.structure([ocbag.Partitioned(ocbag.OCBAG()), ocbag.init([1, 2])])
    )
    assert not programs.is_ours(jax.tree.structure(ocbag.Partitioned(Mine())))


def test_the_cache_stays_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    for key in "abcde":
        cache.write_entry(tmp_path, key, bytes(1000))
    assert len(list(tmp_path.iterdir())) == 3


def test_the_estimate_of_the_time_left_leaves_out_compiling(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    bar = progress._Bar("Replications", 100)
    with bar.compiling():
        assert bar.display.tasks[0].description == "Compiling"
        clock[0] += 500
    clock[0] += 1
    bar.advance(10)
    assert (bar.display.tasks[0].description, bar.display.tasks[0].fields["left"]) == (
        "Replications",
        "0:00:09 left",
    )


@pytest.mark.slow
def test_a_users_mesh_is_left_alone():
    script = """
import jax, numpy as np, ocbag_jax as ocbag
jax.set_mesh(jax.make_mesh((2,), ("x",)))
x = np.arange(3.0)
for problem in (
    ocbag.Problem.from_function(lambda x: x, x, 0.1),
    ocbag.Problem.from_simulator(lambda x, key: x + jax.random.normal(key) / 9, x, true_means=x),
):
    curve = ocbag.estimate_pcs(problem, "ea", [30], 16)
    print(ocbag.select(problem, "ea", 30).best_index, curve.pcs[0])
drawn = ocbag.Problem.from_prior(lambda key: x + jax.random.normal(key, (3,)) / 9, x, 0.1)
print(ocbag.estimate_pcs(drawn, "ea", [30], 16).pcs[0])
print(jax.sharding.get_abstract_mesh().axis_names)
"""
    assert output_of(start_python("-c", script, JAX_NUM_CPU_DEVICES="2")).split() == [
        "0",
        "1.0",
    ] * 2 + ["1.0", "('x',)"]


def test_decisions_stay_on_the_first_cpu_while_the_simulator_takes_the_default_device():
    script = """
import jax, ocbag_jax as ocbag
from ocbag_jax._src.compiler import programs
from ocbag_jax._src.selection.running import jax_source
jax.config.update("jax_default_device", jax.devices()[1])
jax.default_backend = lambda: "gpu"
draw, simulated_on = jax_source._draw, set()
def watched(*arguments):
    drawn = draw(*arguments)
    simulated_on.add(drawn.value_mean.device.id)
    return drawn
jax_source._draw = watched
problem = ocbag.Problem.from_function(lambda x: x, [0.0, 1.0, 2.0], 0.1)
print(ocbag.select(problem, "ea", 30).best_index, *simulated_on)
print(programs.run(abs, True, jax.device_put(-3, jax.devices()[1])))
shardings = [pending.result().output_shardings for pending in programs._programs.values()]
print(*{device.id for each in jax.tree.leaves(shardings) for device in each.device_set})
"""
    process = start_python("-c", script, JAX_NUM_CPU_DEVICES="2")
    assert output_of(process).split() == ["0", "1", "3", "0"]


def test_without_a_cpu_backend_decisions_take_the_default_device(monkeypatch):
    devices = jax.local_devices()

    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return devices

    monkeypatch.setattr(jax, "local_devices", local_devices)
    monkeypatch.setattr(programs, "cpu_options", lambda options: {})  # the stand-in is a CPU
    assert programs.run(abs, True, np.float32(-2)) == 2


def test_the_users_own_xla_flags_are_not_overruled(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    asked = {"xla_backend_optimization_level": 1, "xla_cpu_prefer_vector_width": 512, "no_such": 1}
    assert options.cpu_options(asked) == {"xla_cpu_prefer_vector_width": 512}


def test_the_simplifier_stays_wherever_xla_would_abort_without_it(monkeypatch):
    def skipped(version, flags="", ours=True):
        monkeypatch.setattr(options.jaxlib, "__version__", version)
        monkeypatch.setenv("XLA_FLAGS", flags)
        return "xla_disable_hlo_passes" in options.decision_options(ours)

    assert skipped("0.10.2")
    assert not skipped("0.10.2", ours=False)
    assert not skipped("0.10.2", "--xla_cpu_use_fusion_emitters=true")
    assert not skipped("0.12.1")
