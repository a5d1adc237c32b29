"""A JAX model that is maximised: how many papers to order.

Demand is N(100, 20²), a paper costs 1 and sells for 4. The best order is the 3/4 quantile of
demand, 113.5, and the best multiple of 5 is 115.

    ocbag run examples/newsvendor.py:simulate --designs 85:135:11 --maximize
"""

import jax
import jax.numpy as jnp
import numpy as np

import ocbag_jax as ocbag

COST, PRICE = 1.0, 4.0


def simulate(order: jax.Array, key: jax.Array) -> jax.Array:
    demand = 100 + 20 * jax.random.normal(key)
    return PRICE * jnp.minimum(order, demand) - COST * order


def main() -> ocbag.Result:
    problem = ocbag.Problem.from_simulator(simulate, np.linspace(85, 135, 11), maximize=True)
    return ocbag.select(problem, budget=100_000, confidence=0.999)


if __name__ == "__main__":
    print(main())
