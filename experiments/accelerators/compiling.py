"""Compile one case for one target, and read the result."""

import functools
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from experiments.accelerators import inspection
from experiments.accelerators.cases import BUDGET, Batched, Study
from experiments.accelerators.targets import Target
from ocbag_jax._src.compiler.options import sharding_on
from ocbag_jax._src.studies import blocks


class Figures(NamedTuple):
    size: int
    seconds: float
    kernels: int
    loops: int
    bytes_each: int
    faults: list[str]


def compile_case(case: Study | Batched, target: Target) -> Figures:
    if isinstance(case, Study):
        return _compile(*_block(case, case.size), case.size, target)
    return _compile(jax.jit(case.function), case.arguments, case.size, target)


def compile_filled(study: Study, target: Target) -> Figures:
    """At the block that a long study would get, with the target's memory."""

    @functools.cache
    def figures_at(size: int) -> Figures:
        return _compile(*_block(study, size), size, target)

    def allowed_after(size: int) -> int:
        return blocks.share_of(target.bytes_limit) // max(figures_at(size).bytes_each, 1)

    return figures_at(blocks.fitted_size(allowed_after, study.size, blocks.LARGEST_BLOCK))


def _block(study: Study, size: int) -> tuple[Any, tuple]:
    """The program that `estimate_pcs` runs, and its arguments."""
    key_data = np.zeros(2, np.uint32)
    targets = np.array([BUDGET], np.int32)
    inputs = blocks.Inputs(
        study.problem, study.policy, key_data, targets, study.confidence, study.tolerance
    )
    program = blocks.block_program(
        size, blocks.Play(True, study.confirm, study.common_random_numbers)
    )
    return program, (inputs, np.int32(0))


def _compile(program: Any, arguments: tuple, size: int, target: Target) -> Figures:
    place = sharding_on(target.device)

    def placed(leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(np.shape(leaf), jax.dtypes.result_type(leaf), sharding=place)

    lowered = program.lower(*jax.tree.map(placed, arguments))
    start = time.perf_counter()
    compiled = lowered.compile()
    seconds = time.perf_counter() - start
    text = compiled.as_text()
    return Figures(
        size,
        seconds,
        inspection.kernels(text),
        inspection.loops(text),
        -(-blocks.bytes_of(compiled) // size),
        inspection.triton_concatenations(text),
    )
