"""The pure functions under a user's own sharding, which needs a process with two devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ocbag_jax as ocbag
from ocbag_jax import allocation, policies
from tests.support import DESIGNS, output_of, start_python

ROWS = jax.P("rows")
GAPS = np.float32([0.1, 0.2, 0.3, 0.4])


def mesh(kind=jax.sharding.AxisType.Auto):
    return jax.make_mesh((2,), ("rows",), axis_types=(kind,))


def mapped(function, check_vma=True):
    sharding = {"mesh": mesh(), "in_specs": ROWS, "out_specs": ROWS}
    return jax.jit(jax.shard_map(jax.vmap(function), check_vma=check_vma, **sharding))


def two_supports(gap):
    comparison = allocation.Comparison(0.2, jnp.array([0.0, 0.4]), jnp.array([gap, 0.1]))
    return allocation.exact([-1, 1], comparison, 20.0).shares[0]


def independent(gap):
    return allocation.exact_independent(jnp.array([0, gap, 0.5]), jnp.ones(3), 100.0).shares[0]


def regret(policy, **settings):
    problem = ocbag.Problem.from_function(lambda x: (x - 0.23) ** 2, DESIGNS)
    return lambda seed: ocbag.rollout(problem, policy, jax.random.key(seed), 99, **settings).regret


def check_on_two_devices():
    solved = jax.value_and_grad(two_supports)
    whole = jax.jit(jax.vmap(solved))(GAPS)
    np.testing.assert_allclose(mapped(solved)(GAPS), whole, rtol=1e-4)

    # JAX checks the sharding as it traces, so the others need not be compiled.
    with jax.set_mesh(mesh(jax.sharding.AxisType.Explicit)):
        jax.jit(jax.vmap(solved)).trace(jax.device_put(GAPS, ROWS))
    mapped(jax.grad(independent)).trace(GAPS)
    mapped(regret(ocbag.OCBAG(allocation="exact"))).trace(np.arange(4))
    if jax.__version_info__ >= (0, 12):
        mapped(regret(policies.KnowledgeGradient(), confidence=0.9)).trace(np.arange(4))

    # The two ways that the manual recommends, which serve every policy.
    default = regret(policies.TopTwo())
    mapped(default, check_vma=False).trace(np.arange(4))
    with jax.set_mesh(mesh()):
        jax.jit(jax.vmap(default)).trace(jax.device_put(np.arange(4), ROWS))


@pytest.mark.slow
def test_solvers_and_rollouts_can_be_sharded():
    script = f"from {__name__} import *; check_on_two_devices(); print(jax.device_count())"
    assert output_of(start_python("-c", script, JAX_NUM_CPU_DEVICES="2")) == "2\n"
