import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ocbag_jax._src.designs.geometry import Grid


@pytest.mark.parametrize(
    "designs", [np.linspace(3, 8, 60), np.geomspace(1, 9, 5), np.geomspace(9, 1, 40)]
)
def test_the_nearest_design(designs):
    grid, points = Grid.of(designs), np.random.default_rng(0).uniform(-1.2, 1.2, 200)
    x = (designs.max() + designs.min()) / 2 + points * np.ptp(designs) / 2
    found = grid.index_of(jax.vmap(grid.nearest)(jnp.asarray(points)))
    np.testing.assert_array_equal(found, np.abs(x[:, None] - designs).argmin(1))
