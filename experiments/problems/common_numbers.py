"""Three models in JAX, each with 11 designs, on which common random numbers are judged."""

import jax
import jax.numpy as jnp
import numpy as np

import ocbag_jax as ocbag

CUSTOMERS, PERIODS = 200, 60


def queue(rate: jax.Array, key: jax.Array) -> jax.Array:
    """The mean time in system with arrivals at rate 1.5, plus a cost of the service rate."""
    draws = jax.random.exponential(key, (CUSTOMERS, 2))

    def serve(customer: jax.Array, carry: tuple) -> tuple:
        gap, work = draws[customer]
        time = jnp.maximum(carry[0] - gap / 1.5, 0) + work / rate
        return time, carry[1] + time

    return (
        jax.lax.fori_loop(0, CUSTOMERS, serve, (0 * rate, 0 * rate))[1] / CUSTOMERS + 0.1 * rate**2
    )


def newsvendor(order: jax.Array, key: jax.Array) -> jax.Array:
    return order - 4 * jnp.minimum(order, 100 + 20 * jax.random.normal(key))


def inventory(reorder: jax.Array, key: jax.Array) -> jax.Array:
    """The cost a period of an (s, S) rule with S = 60, and a demand with a mean of 10."""
    demands = 10 * jax.random.exponential(key, (PERIODS,))

    def period(number: jax.Array, carry: tuple) -> tuple:
        stock, cost = carry
        ordering = stock < reorder
        stock = jnp.where(ordering, 60, stock) - demands[number]
        return stock, cost + 100 * ordering + jnp.maximum(stock, 0) + 20 * jnp.maximum(-stock, 0)

    return jax.lax.fori_loop(0, PERIODS, period, (60 + 0 * reorder, 0 * reorder))[1] / PERIODS


def uncorrelated(x: jax.Array, key: jax.Array) -> jax.Array:
    """Each design takes its own number from the stream, so sharing it does nothing."""
    return 10 * (x - 0.32) ** 2 + jax.random.normal(key, (11,))[jnp.rint(10 * x).astype(int)]


def opposed(x: jax.Array, key: jax.Array) -> jax.Array:
    """Neighbours' noises have a correlation of −1."""
    return 10 * (x - 0.32) ** 2 + jnp.cos(10 * np.pi * x) * jax.random.normal(key)


MODELS = {
    "queue": (queue, np.linspace(2, 4, 11)),
    "newsvendor": (newsvendor, np.linspace(85, 135, 11)),
    "inventory": (inventory, np.linspace(0, 40, 11)),
    "no correlation": (uncorrelated, np.linspace(0, 1, 11)),
    "negative correlation": (opposed, np.linspace(0, 1, 11)),
}


def problem(name: str, gradient: str | None = None) -> ocbag.Problem:
    """By default from values alone. Its true means are of 400,000 runs on common numbers."""
    simulate, designs = MODELS[name]
    at_all = jax.jit(jax.vmap(jax.vmap(simulate, (None, 0)), (0, None)))
    keys = jax.random.split(jax.random.key(99), (20, 20_000))
    means = np.mean([np.float64(at_all(designs, part)).mean(axis=1) for part in keys], axis=0)
    return ocbag.Problem.from_simulator(simulate, designs, true_means=means, gradient=gradient)
