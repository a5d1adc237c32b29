"""Problems that are not quadratics, on which the default policy is judged."""

import jax
import jax.numpy as jnp
import numpy as np

from ocbag_jax import Problem

UNIT = np.linspace(0, 1, 41)


def _skewed(x, key):
    """Lognormal noise, with a skewness of 6, on a cosh."""
    noise = jnp.exp(jax.random.normal(key, (2,))) - np.exp(0.5)
    return jnp.cosh(4 * (x - 0.6)) + 0.25 * noise[0], 4 * jnp.sinh(4 * (x - 0.6)) + noise[1]


def _newsvendor(order, key):
    """Its gradient is the cost when stock is left over, and the cost less the price otherwise."""
    return order - 4 * jnp.minimum(order, 10 * jax.random.exponential(key))


def problems() -> dict[str, tuple[Problem, int]]:
    """Each problem, and the largest budget of its study."""
    function, orders = Problem.from_function, np.linspace(2, 40, 20)

    def well(x):
        return jnp.exp(3 * x) - 9 * x

    def bowl(x):
        return jnp.log(0.05 + (x - 0.7) ** 2)

    return {
        "many minima": (
            function(lambda x: jnp.sin(9 * x) + 0.3 * (x - 2.4) ** 2, np.linspace(0, 5, 101), 1, 5),
            20_000,
        ),
        "kink": (function(lambda x: 4 * jnp.abs(x - 0.33), UNIT, 1, 4), 10_000),
        "lopsided kink": (
            function(lambda x: jnp.maximum(4 * (0.59 - x), 20 * (x - 0.59)), UNIT, 0.5, 4),
            10_000,
        ),
        "kink beside a design": (
            function(lambda x: jnp.maximum(0.37 - x, 9 * (x - 0.39)), np.linspace(-1, 1, 11)),
            20_000,
        ),
        "flat valley": (function(lambda x: 200 * (x - 0.42) ** 4, UNIT[::4], 0.1, 0.5), 10_000),
        "steep wall": (function(lambda x: jnp.exp(20 * (0.3 - x)) + 5 * x, UNIT, 1, 3), 10_000),
        "best at the edge": (function(lambda x: jnp.sqrt(1.2 - x) * 2, UNIT, 1, 3), 10_000),
        "narrow dip": (
            function(
                lambda x: (x - 0.2) ** 2 - 2 * jnp.exp(-(((x - 0.7) / 0.04) ** 2)), UNIT, 0.5, 5
            ),
            10_000,
        ),
        "two close valleys": (
            function(lambda x: 30 * ((x - 0.2) * (x - 0.8)) ** 2 + 0.1 * x, UNIT[::2], 0.3, 1),
            10_000,
        ),
        "noise 100-fold": (function(well, UNIT, 0.1 * 100**UNIT, 0.3 * 100**UNIT), 20_000),
        "noisiest at the best": (
            function(
                bowl, UNIT, *(s * 100 ** np.exp(-(((UNIT - 0.7) / 0.2) ** 2)) for s in (0.02, 0.1))
            ),
            10_000,
        ),
        "correlation +0.99": (function(bowl, UNIT, 1, 4, correlation=0.99), 10_000),
        "correlation -0.99": (function(well, UNIT, 1, 2, correlation=-0.99), 20_000),
        "skewed noise": (
            Problem.from_simulator(_skewed, UNIT, true_means=np.cosh(4 * (UNIT - 0.6))),
            5_000,
        ),
        "two-valued gradient": (
            Problem.from_simulator(
                _newsvendor, orders, true_means=orders - 40 * (1 - np.exp(-orders / 10))
            ),
            5_000,
        ),
        "no gradient": (function(bowl, UNIT[::2], 0.3, None), 10_000),
        "uneven spacing": (
            function(lambda x: (jnp.log(x) - 1) ** 2, np.geomspace(0.1, 100, 30), 0.5, 0.5),
            10_000,
        ),
        "3 designs": (function(lambda x: jnp.cos(2 * x) / 4, [0.0, 1.0, 2.5], 1, 1), 2_000),
        "1,000 designs": (function(bowl, np.linspace(0, 1, 1000), 0.05, 0.1), 5_000),
    }
