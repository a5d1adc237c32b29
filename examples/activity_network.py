"""A JAX model with autodiff gradients in four variables: a stochastic activity network.

Two activities run side by side, and then two more. Each takes an exponential time, whose mean is a
variable. A shorter mean costs more. `exact_cost` has the closed form, so the best design is known.
"""

import jax
import jax.numpy as jnp

import ocbag_jax as ocbag

PRICES = {"dig": 0.5, "order": 1.0, "build": 2.0, "wire": 0.8}
DESIGNS = ocbag.grid(**dict.fromkeys(PRICES, (0.5, 1.0, 2.0)))


def simulate(x: dict, key: jax.Array) -> jax.Array:
    means = jnp.stack([x[name] for name in PRICES])
    dig, order, build, wire = means[:, None] * jax.random.exponential(key, (4, 10))
    duration = jnp.mean(jnp.maximum(dig, order) + jnp.maximum(build, wire))
    return duration + sum(price / x[name] for name, price in PRICES.items())


def exact_cost(x: dict) -> float:
    stages = [(x["dig"], x["order"]), (x["build"], x["wire"])]
    duration = sum(a + b - a * b / (a + b) for a, b in stages)
    return duration + sum(price / x[name] for name, price in PRICES.items())


def main() -> ocbag.Result:
    return ocbag.select(ocbag.Problem.from_simulator(simulate, DESIGNS), budget=1000)


if __name__ == "__main__":
    print(main())
