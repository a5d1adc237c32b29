"""Many random simulators of one kind and size, as one compiled program."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ocbag_jax as ocbag
from experiments.problems import random_simulators as scalar
from experiments.problems import random_surfaces as surfaces


class Kind(NamedTuple):
    policy: ocbag.Policy
    sizes: tuple[int, ...]  # the designs, or for surfaces the variables
    on_surfaces: bool = False

    def draw(self, seed: int, size: int, plain: bool = False) -> scalar.RandomSimulator:
        source = surfaces if self.on_surfaces else scalar
        return (source.draw_plain if plain else source.draw)(seed, size)

    def problem(self, simulator: scalar.RandomSimulator, size: int) -> ocbag.Problem:
        """It has no true means, since the simulator may be traced."""
        positions = surfaces.positions(size) if self.on_surfaces else np.linspace(0, 1, size)
        units = surfaces.units(size) if self.on_surfaces else np.ones(())
        points = positions.reshape(len(positions), -1)

        def simulate(x: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
            index = jnp.argmin(jnp.sum((points - x / units) ** 2, axis=1))
            value, slope = simulator.replicate(index, key)
            return value, slope / units

        return ocbag.Problem.from_simulator(simulate, positions * units)

    @property
    def block(self) -> int:
        return 1 if self.on_surfaces else 25


KINDS = {
    "values": Kind(ocbag.SplineOCBAG(use_gradients=False), scalar.SIZES),
    "gradients": Kind(ocbag.SplineOCBAG(), scalar.SIZES),
    # TopTwo ignores the order, and its start among 41 designs would pass a budget of 100.
    "names": Kind(ocbag.policies.TopTwo(), (7, 11, 21, 25)),
    "several variables": Kind(ocbag.KrigingOCBAG(), surfaces.DIMENSIONS, on_surfaces=True),
}


def in_blocks(function: Callable, example: object, block: int, *shared: object) -> Callable:
    """Compile `function(case, key, *shared)` into one that runs many cases like the example."""

    def inputs(cases: Sequence, first: int, seed: int) -> tuple:
        chosen = [cases[(first + n) % len(cases)] for n in range(block)]
        stacked = jax.tree.map(lambda *fields: jnp.asarray(np.stack(fields)), *chosen)
        return stacked, jax.random.split(jax.random.key(seed + first), block)

    batched = jax.jit(jax.vmap(function, (0, 0, *[None] * len(shared))))
    program = batched.lower(*inputs([example], 0, 0), *shared).compile(ocbag.compiler_options())

    def run(cases: Sequence, seed: int, *shared: object) -> object:
        def run_block(first: int) -> object:
            return jax.device_get(program(*inputs(cases, first, seed), *shared))

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            blocks = list(pool.map(run_block, range(0, len(cases), block)))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(cases)], *blocks)

    return run
