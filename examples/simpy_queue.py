"""A SimPy model with finite differences: the service rate of an M/M/1 queue.

The cost is the mean time in system plus the rate. With arrivals at rate 1 its steady state is
1/(x − 1) + x, which is lowest at x = 2.

    ocbag run examples/simpy_queue.py:simulate --designs 1.4:3.4:11 --finite-difference
"""

import numpy as np
import simpy

import ocbag_jax as ocbag

CUSTOMERS = 200


def simulate(rate: float, rng: np.random.Generator) -> float:
    # Drawn before the run, so that runs at nearby rates serve the same customers.
    arrivals, work = np.cumsum(rng.exponential(size=CUSTOMERS)), rng.exponential(size=CUSTOMERS)
    env, times = simpy.Environment(), []
    server = simpy.Resource(env)

    def customer(arrival: float, amount: float):
        yield env.timeout(arrival)
        with server.request() as turn:
            yield turn
            yield env.timeout(amount / rate)
        times.append(env.now - arrival)

    for arrival, amount in zip(arrivals, work, strict=True):
        env.process(customer(arrival, amount))
    env.run()
    return float(np.mean(times)) + rate


def main() -> ocbag.Result:
    problem = ocbag.Problem.from_callable(
        simulate, np.linspace(1.4, 3.4, 11), gradient="finite_difference"
    )
    return ocbag.select(problem, budget=3000, confidence=0.999)


if __name__ == "__main__":
    print(main())
