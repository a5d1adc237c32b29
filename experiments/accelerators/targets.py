"""Accelerators that their real compilers can compile for, on a machine that has none."""

import importlib.util
import os
import socket
import struct
import sys
from typing import NamedTuple

import jax
from jax.experimental import topologies

CUDA_INSTALL = (
    f"pip install jax-cuda12-plugin=={jax.__version__} jax-cuda12-pjrt=={jax.__version__} "
    "nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12"
)
_EVERY_GPU = {
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "device_memory_size": 80 * 10**9,
}
_GPUS = {
    "h100": {
        "cuda_compute_capability": "{ major: 9 }",
        "core_count": 132,
        "fpus_per_core": 128,
        "clock_rate_ghz": 1.98,
        "shared_memory_per_block_optin": 227 * 1024,
        "shared_memory_per_core": 228 * 1024,
        "memory_bandwidth": 3350 * 10**9,
        "l2_cache_size": 50 * 2**20,
    },
    "a100": {
        "cuda_compute_capability": "{ major: 8 }",
        "core_count": 108,
        "fpus_per_core": 64,
        "clock_rate_ghz": 1.41,
        "shared_memory_per_block_optin": 163 * 1024,
        "shared_memory_per_core": 164 * 1024,
        "memory_bandwidth": 2039 * 10**9,
        "l2_cache_size": 40 * 2**20,
    },
}
GPUS = list(_GPUS)
TPU = "v5e"
_TPU_BYTES = 16 * 10**9
_GPU_SHARE = 0.75  # of its memory, which JAX takes by default
_SIOCGIFFLAGS = 0x8913
_IFF_UP = 1


class Target(NamedTuple):
    name: str
    device: jax.Device  # which can be compiled for, and cannot run anything
    bytes_limit: int


def target_named(name: str) -> Target:
    return _tpu() if name == TPU else _gpu(name)


def has_cuda_compiler() -> bool:
    return any(importlib.util.find_spec(f"jax_cuda{major}_plugin") for major in (12, 13))


def _gpu(name: str) -> Target:
    if not has_cuda_compiler():
        sys.exit(f"Compiling for a GPU needs the CUDA plugin: {CUDA_INSTALL}")
    fields = " ".join(f"{field}: {value}" for field, value in (_EVERY_GPU | _GPUS[name]).items())
    description = (
        f'gpu_device_info {{ {fields} }} platform_name: "CUDA" '
        "dnn_version_info { major: 9 } runtime_version { major: 12 minor: 8 }"
    )
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    )
    bytes_limit = int(_GPU_SHARE * _EVERY_GPU["device_memory_size"])
    return Target(name.upper(), topology.devices[0], bytes_limit)


def _tpu() -> Target:
    # With a network, libtpu would ask a cloud's metadata server what machine this is.
    if sys.platform != "linux" or interfaces_up():
        sys.exit(
            "Compile for a TPU on Linux and with no network: "
            f"unshare -rn python -m experiments.accelerators --targets {TPU}"
        )
    if not importlib.util.find_spec("libtpu"):
        sys.exit(f'Compiling for a TPU needs libtpu: pip install "jax[tpu]=={jax.__version__}"')
    os.environ.update(
        TPU_SKIP_MDS_QUERY="1",
        TPU_ACCELERATOR_TYPE="v5litepod-4",
        TPU_WORKER_HOSTNAMES="localhost",
        TPU_WORKER_ID="0",
    )
    return Target(TPU, topologies.get_topology_desc("v5e:2x2", "tpu").devices[0], _TPU_BYTES)


def interfaces_up() -> list[str]:
    """Linux's network interfaces that are up. In a new namespace, even loopback is down."""
    import fcntl  # which Windows lacks

    def is_up(name: str) -> bool:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
            reply = fcntl.ioctl(handle, _SIOCGIFFLAGS, struct.pack("40s", name.encode()))
        (flags,) = struct.unpack_from("H", reply, 16)
        return bool(flags & _IFF_UP)

    return [name for _, name in socket.if_nameindex() if is_up(name)]
