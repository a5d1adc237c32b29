"""Many devices, many hosts, and checkpoints."""

import json
import socket
import sys

import numpy as np
import pytest

from tests.support import output_of, start_python

STUDY = """
import json, jax, ocbag_jax as ocbag
def study(devices=None):
    problem = ocbag.problems.random_quadratic()
    curve = ocbag.estimate_pcs(problem, ocbag.OCBAG(), [50, 333], 10_007, devices=devices)
    return [curve.pcs.tolist(), curve.opportunity_cost.tolist(), curve.shares.tolist()]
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


@pytest.mark.slow
def test_two_processes_give_the_same_counts(tmp_path):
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
shared = study()

# The accelerator's branch, on stand-ins that only their own process may ask for their memory.
from ocbag_jax._src.studies import blocks
def memory(device):
    assert device.process_index == jax.process_index()
    return 2**20 << jax.process_index()
blocks.is_accelerator, blocks.block_memory = lambda device: True, memory
as_accelerators = study()

# A study on a host's own devices writes that host's own checkpoint.
path = f"{tmp_path}/host{{jax.process_index()}}.json"
problem, own = ocbag.problems.random_quadratic(), jax.local_devices()
ocbag.estimate_pcs(problem, ocbag.OCBAG(), [50, 333], 128, devices=own, checkpoint=path)
print(json.dumps([shared, as_accelerators[0], json.load(open(path))["done"], jax.device_count()]))
"""
    processes = [start_python("-c", script, rank, JAX_PLATFORMS="cpu") for rank in (0, 1)]
    try:
        for process in processes:
            shared, as_accelerators, *others = json.loads(output_of(process).splitlines()[-1])
            assert [shared, *others] == [on_one_device(), 128, 2]
            np.testing.assert_allclose(as_accelerators, shared[0], atol=1e-3)
    finally:
        for process in processes:
            process.kill()
            process.communicate()


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_compiled_programs_are_dropped_before_they_use_up_the_memory_maps():
    script = """
import pathlib, ocbag_jax as ocbag
from ocbag_jax._src.compiler import options as compiling, programs
programs._SECONDS_BETWEEN_COUNTS = 0
def maps(): return len(pathlib.Path("/proc/self/maps").read_text().splitlines())
ocbag.estimate_pcs(ocbag.problems.random_quadratic(), ocbag.OCBAG(), [50, 333], 4096)
for compiling._CROWDED in (0.7, 0):
    ocbag.Selector([0, 1])
    print(maps())
"""
    roomy, crowded = map(int, output_of(start_python("-c", script)).split())
    assert crowded < roomy - 50
