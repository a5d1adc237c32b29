"""What can be proved about GPUs and TPUs without one."""

import contextlib
import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ocbag_jax as ocbag
from ocbag_jax import allocation, problems
from ocbag_jax._src.studies import blocks
from ocbag_jax._src.studies.blocks import Inputs, Play, block_program, block_size, fitted_size
from tests.oracles.all_designs import random_instance
from tests.support import DESIGNS, POLICIES

COMPARISON = allocation.Comparison(0.2, np.array([0, 0.4]), np.array([0.052, 0.028]))


@contextlib.contextmanager
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def faults(function, *arguments):
    """What in the program, lowered for both, would be slow or inexact on an accelerator."""
    with strict():
        text = jax.export.export(function, platforms=["cuda", "tpu"])(*arguments).mlir_module()
    lines = [line.partition(" loc(")[0] for line in text.splitlines() if "stablehlo." in line]
    assert len(lines) > 0
    unwanted = re.compile(r"custom_call|callback|infeed|outfeed|\.send|\.recv|f64|convolution")
    return [
        line
        for line in lines
        if unwanted.search(line) or ("stablehlo.dot" in line and "HIGHEST" not in line)
    ]


def study_inputs(problem, policy):
    return Inputs(
        problem, policy, np.zeros(2, np.uint32), np.array([100, 200], np.int32), None, 0.0
    )


def test_the_check_finds_what_it_looks_for():
    assert faults(jax.jit(lambda x: x @ x), jnp.ones((3, 3)))
    with jax.enable_x64(True):
        assert faults(jax.jit(jnp.sin), jnp.ones(3))


@pytest.mark.slow
@pytest.mark.parametrize("name", POLICIES)
def test_the_study_of_every_policy_lowers_cleanly(name):
    inputs = study_inputs(problems.random_quadratic(), POLICIES[name])
    assert not faults(block_program(128, Play(True)), inputs, np.int32(0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem", [problems.mm1_queue(), problems.three_minima()], ids=["simulator", "function"]
)
def test_each_kind_of_problem_lowers_cleanly(problem):
    inputs = study_inputs(problem, ocbag.OCBAG())._replace(confidence=0.95)
    assert not faults(block_program(128, Play(False, 60)), inputs, np.int32(0))


def test_the_solvers_and_their_derivatives_lower_cleanly():
    def solve(comparison):
        shares = allocation.over_all_designs(DESIGNS, comparison, 100).shares
        return shares[0] + allocation.exact([-1, 1], comparison, 100).shares[0]

    assert not faults(jax.jit(jax.value_and_grad(solve)), COMPARISON)


def test_the_relaxed_rollout_and_its_gradient_lower_cleanly():
    def loss(policy):
        return ocbag.relaxed_rollout(
            problems.random_quadratic(), policy, jax.random.key(0), 100
        ).loss

    assert not faults(jax.jit(jax.grad(loss)), POLICIES["Learned"])


@pytest.mark.parametrize("name", ["OCBAG", "Spline"])
def test_the_pure_layer_traces_once_with_no_implicit_transfer_or_promotion(name):
    traces = []

    @jax.jit
    def step(problem, policy, state, key):
        traces.append(1)
        state = ocbag.tell(state, problem.sample(ocbag.ask(policy, state), key))
        return state, ocbag.recommend(policy, state).best_index

    state, keys = ocbag.init(DESIGNS), list(jax.random.split(jax.random.key(0), 3))
    variants = jax.device_put(
        [problems.random_quadratic(11, k, cost) for k, cost in [(1, 0), (2, 1), (0.5, 0)]]
    )
    with strict(), jax.transfer_guard("disallow"):
        for problem, key in zip(variants, keys, strict=True):
            state, _ = step(problem, POLICIES[name], state, key)
    assert len(traces) == 1
    assert state.spent > 20


def test_block_sizes_follow_the_kind_and_memory_of_the_device():
    def gpu(gibibytes):
        return [
            types.SimpleNamespace(
                platform="gpu",
                process_index=0,
                memory_stats=lambda: {"bytes_limit": gibibytes * 2**30},
            )
        ]

    cpu = jax.devices("cpu")[:1]
    assert block_size(gpu(16), 0, 10**6) > 64 * block_size(cpu, 0, 10**6)
    assert block_size(gpu(64), 1000, 10**6) == 4 * block_size(gpu(16), 1000, 10**6)
    assert block_size(gpu(16) * 8, 0, 10_000) == 2048
    assert block_size(cpu * 8, 60, 10_000) == block_size(cpu, 60, 10_000)


@pytest.mark.parametrize("guess", [1, 64, 2016, 2**17])
@pytest.mark.parametrize(
    "bytes_at",
    [lambda n: 945_000 * n, lambda n: 2**30 + 5000 * n, lambda n: 40 * n * n, lambda n: 2**40 * n],
    ids=["proportional", "with a workspace", "faster than proportional", "too much"],
)
def test_a_block_fits_and_one_twice_as_large_would_not(bytes_at, guess):
    memory = 15 * 10**9
    size = fitted_size(lambda n: n * memory // bytes_at(n), guess, blocks.LARGEST_BLOCK)
    assert size == 1 or bytes_at(size) <= memory
    assert size == blocks.LARGEST_BLOCK or bytes_at(2 * size) > memory


def test_an_accelerators_block_grows_from_its_guess_to_what_the_compiler_allows(monkeypatch):
    memory = 2**20
    monkeypatch.setattr(blocks, "is_accelerator", lambda device: True)
    monkeypatch.setattr(blocks, "block_memory", lambda device: memory)
    devices = jax.devices()[:1]
    inputs = study_inputs(problems.random_quadratic(), POLICIES["EA"])._replace(macro_reps=10**6)
    study = blocks.DeviceBlocks(inputs, Play(), devices)
    assert study.size > block_size(devices, 11, 10**6)
    assert memory / 2 < blocks.bytes_of(study.compiled) <= memory


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "options"),
    [
        (ocbag.KrigingOCBAG(), (60, False)),
        (ocbag.OCBAG(), (0, False)),
        (ocbag.OCBAG(allocation="exact"), (0, False)),
        (POLICIES["Learned"], (0, False)),
        (ocbag.policies.TopTwo(), (0, True)),
        (ocbag.policies.KnowledgeGradient(), (0, False)),
        (ocbag.policies.KN(), (0, True)),
    ],
    ids=repr,
)
def test_studies_in_several_variables_lower_cleanly(policy, options):
    inputs = study_inputs(problems.random_bowl(2, 7), policy)._replace(
        confidence=0.95, tolerance=0.1
    )
    assert not faults(block_program(8, Play(True, *options)), inputs, np.int32(0))


@pytest.mark.slow
def test_the_derivatives_in_several_variables_lower_cleanly():
    def total(instance, policy):
        run = ocbag.relaxed_rollout(problems.random_bowl(2, 3), policy, jax.random.key(0), 100)
        return run.loss + allocation.over_all_designs(*instance).shares[0]

    assert not faults(jax.jit(jax.grad(total, (0, 1))), random_instance(0), POLICIES["Learned"])
