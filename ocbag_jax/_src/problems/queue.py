"""The M/M/1 queue of experiment 5, simulated customer by customer."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ocbag_jax._src.base import checks
from ocbag_jax._src.problems.problem import Problem
from ocbag_jax._src.samples import variates

ARRIVAL_RATE = 0.5
SERVICE_COST = 4.0


@dataclasses.dataclass(frozen=True)
class Queue:
    """The mean time in system, by Lindley's recursion from empty, plus the cost of service."""

    customers: int

    def __call__(self, service_rate: Float[Array, ""], key: PRNGKeyArray) -> Float[Array, ""]:
        stream = variates.Stream.of(key)
        mean_service = 1 / service_rate

        def serve(customer: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            time_in_system, total = carry
            gap, work = (-jnp.log(variates.uniform(bits)) for bits in stream.bits(customer))
            wait = time_in_system - gap / ARRIVAL_RATE
            time_in_system = jnp.where(wait > 0, wait, 0) + work * mean_service
            return time_in_system, total + time_in_system

        zero = jnp.zeros_like(service_rate)
        _, total = jax.lax.fori_loop(0, self.customers, serve, (zero, zero))
        return total / self.customers + SERVICE_COST * service_rate


def mm1_queue(customers: int = 5000) -> Problem:
    """Choose among 11 service rates x in [0.55, 1.1], with arrivals at rate 0.5 (experiment 5).

    A replication is the mean time in system of `customers`, plus 4x. Its gradient is pathwise
    (IPA), by autodiff. Selections are scored against the steady state, 1/(x − 0.5) + 4x, which
    a queue of only a few hundred customers does not reach.
    """
    rates = np.linspace(0.55, 1.1, 11)
    return Problem.from_simulator(
        Queue(checks.whole_number("customers", customers, 1, 1_000_000)),
        rates,
        true_means=1 / (rates - ARRIVAL_RATE) + SERVICE_COST * rates,
    )
