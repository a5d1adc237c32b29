"""What the hosts of a study must agree on."""

from collections.abc import Sequence

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def local_device(devices: Sequence[jax.Device]) -> jax.Device:
    """One of this process's own, since no other can be asked about its memory."""
    for device in devices:
        if device.process_index == jax.process_index():
            return device
    raise ValueError("devices holds none of this process's own: give jax.local_devices()")


def is_first_host(devices: Sequence[jax.Device]) -> bool:
    """Among those that run this study. A host that runs a study alone is its first."""
    return jax.process_index() == min(device.process_index for device in devices)


def from_every_host(devices: Sequence[jax.Device], number: int) -> np.ndarray:
    """The number that each device's host gave. Every host of the study must call it."""
    if len({device.process_index for device in devices}) == 1:
        return np.array([number])
    mesh, own = Mesh(np.array(devices), ("runs",)), np.array([number], np.int32)
    spread = jax.make_array_from_callback(
        (len(devices),), NamedSharding(mesh, PartitionSpec("runs")), lambda _: own
    )
    gathered = jax.jit(lambda x: x, out_shardings=NamedSharding(mesh, PartitionSpec()))(spread)
    return np.asarray(gathered.addressable_data(0))
