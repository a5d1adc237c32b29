"""`python -m experiments.accelerators`, as far as it goes without a GPU's or a TPU's compiler."""

import jax
import pytest

from experiments.accelerators import __main__ as command
from experiments.accelerators import cases, compiling, hardware, inspection, targets
from tests.support import output_of, start_python

PROGRAM = """
%inner (a: f32[2]) -> f32[4] {
  ROOT %joined = f32[4]{0} concatenate(%a, %a), dimensions={0}, metadata={op_name="jit(f)/roll"}
}

%outer (a: f32[2]) -> f32[4] {
  ROOT %nested = f32[4]{0} fusion(%a), kind=kCustom, calls=%inner
}

ENTRY %main (a: f32[2]) -> f32[4] {
  %loop = f32[2]{0} while(%a), condition=%more, body=%step
  ROOT %kernel = f32[4]{0} fusion(%loop), calls=%outer, backend_config={"kind":"__triton"}
}
"""


def test_a_concatenation_is_a_fault_only_inside_a_triton_fusion():
    assert inspection.triton_concatenations(PROGRAM) == [
        "ROOT %joined = f32[4]{0} from jit(f)/roll"
    ]
    assert not inspection.triton_concatenations(PROGRAM.replace("__triton", "loop"))
    assert (inspection.kernels(PROGRAM), inspection.loops(PROGRAM)) == (1, 1)


def test_sizes_follow_the_seed_and_the_draw():
    def size(seed, draw):
        return cases.drawn_case("exact-shares", seed, draw).size

    assert size(0, 0) == size(0, 0)
    assert len({size(0, 0), size(0, 1), size(1, 0)}) == 3


def test_errors_and_faults_are_reported_and_the_table_goes_on(monkeypatch, capsys):
    def broken(x):
        raise ValueError("no such shape")

    monkeypatch.setattr(compiling.inspection, "triton_concatenations", lambda text: ["a roll"])
    listed = [(f.__name__, cases.Batched(f, (1.0,), 3, 1)) for f in (broken, abs)]
    failures = command.compile_all(listed, [targets.Target("CPU", jax.devices()[0], 2**30)], False)
    assert failures == [
        "broken with 3 designs, for the CPU: ValueError: no such shape",
        "abs with 3 designs, for the CPU: a Triton fusion holds a roll",
    ]
    assert "| abs | 3 | 1 |" in capsys.readouterr().out


def test_the_tpus_compiler_is_refused_while_there_is_a_network(monkeypatch):
    monkeypatch.setattr(targets, "interfaces_up", lambda: ["eth0"])
    monkeypatch.setattr(targets, "topologies", None)  # so that nothing here can load libtpu
    with pytest.raises(SystemExit, match="no network"):
        targets.target_named("v5e")


def test_studies_are_run_on_the_devices_and_compared_with_the_cpu():
    lengths = "--macro-reps", 64, "--cpu-macro-reps", 64
    arguments = "--targets", "--run-on", "cpu", "--programs", "equal", *lengths
    process = start_python("-m", "experiments.accelerators", *arguments, JAX_NUM_CPU_DEVICES="2")
    header, _, row = output_of(process).strip().splitlines()[-3:]
    _, _, on_devices, on_cpu, speed_up = map(str.strip, row.strip("|").split("|"))
    assert "2 × cpu" in header
    assert 0 < float(on_devices) == float(on_cpu) <= 1
    assert 0 < float(speed_up) < float("inf")


@pytest.mark.parametrize(("pcs", "fails"), [(0.81, False), (0.85, True)])
def test_hardware_that_selects_differently_fails(monkeypatch, pcs, fails):
    runs = [hardware.Run(0.8, 8192, 2.0), hardware.Run(pcs, 8192, 1.0)]
    monkeypatch.setattr(hardware, "run_on", lambda *arguments: runs.pop())
    listed = [("equal", cases.drawn_case("equal", 0, 0))]
    assert bool(command.run_all(listed, jax.devices(), command.parse([]))) == fails
