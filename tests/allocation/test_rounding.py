import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ocbag_jax import allocation
from ocbag_jax._src.allocation.rules.rounding import evenly_varying, toward_totals
from ocbag_jax._src.compiler.options import FOR_STUDIES, cpu_options


@given(
    weights=st.lists(st.floats(0, 1e6), min_size=2, max_size=5).filter(lambda w: sum(w) > 1e-6),
    size=st.integers(0, 10**5),
    spent=st.integers(0, 10**9),
)
def test_apportion_sums_exactly_and_stays_within_one(weights, size, spent):
    counts = np.asarray(allocation.apportion(weights, size, spent))
    assert counts.sum() == size
    assert np.all(np.abs(counts - size * np.divide(weights, sum(weights))) < 1.05)
    assert np.all(counts[np.equal(weights, 0)] == 0)


def test_single_replications_add_up_to_the_shares():
    counts = jax.vmap(lambda spent: allocation.apportion([0.2, 0.5, 0.3], 1, spent))(
        jnp.arange(1000)
    )
    np.testing.assert_allclose(counts.sum(0), [200, 500, 300], atol=4)


def test_runs_already_spent_count_against_the_targets():
    added = toward_totals(jnp.array([1.0, 1, 2, 4]), jnp.array([50, 5, 5, 5]), jnp.array(55))
    np.testing.assert_array_equal(added, [0, 5, 15, 35])


def test_no_count_is_negative_when_every_total_is_nearly_whole(optimised):
    rng = np.random.default_rng(0)
    weights = np.float32(rng.integers(500, size=(4096, 41)) * (rng.random((4096, 41)) < 0.3))
    # With an offset near 1, every running total of these shares is nearly a whole number.
    spent = np.argsort(evenly_varying(np.arange(2**20)))[-256:].repeat(16)
    inputs = weights, np.int32(weights.sum(axis=1)), spent
    program = jax.jit(jax.vmap(allocation.apportion)).lower(*inputs)
    counts = np.asarray(program.compile(cpu_options(FOR_STUDIES))(*inputs))
    assert counts.min() == 0
    np.testing.assert_array_equal(counts.sum(axis=1), inputs[1])
