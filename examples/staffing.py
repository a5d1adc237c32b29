"""A SimPy model with a constraint: the fewest agents that keep the mean wait under a limit.

Calls arrive at 8 a minute and take a minute on average. Erlang's C formula gives the steady-state
wait, and each replication starts in that steady state, so the formula is the exact answer.

    ocbag run examples/staffing.py --designs 9:19:11 --objective cost --constraint "wait<=0.09"
"""

import math

import numpy as np
import simpy

import ocbag_jax as ocbag

LOAD, MINUTES, LONGEST_WAIT, WAGE = 8.0, 10.0, 0.09, 30.0
AGENTS = range(9, 20)


def occupancy(agents: int) -> np.ndarray:
    """The steady-state probability of each number of calls in the system."""
    weights = np.cumprod([1.0, *(LOAD / min(calls, agents) for calls in range(1, 300))])
    return weights / weights.sum()


def erlang_wait(agents: int) -> float:
    all_busy = LOAD**agents / math.factorial(agents) * agents / (agents - LOAD)
    waits = all_busy / (sum(LOAD**n / math.factorial(n) for n in range(agents)) + all_busy)
    return waits / (agents - LOAD)


def simulate(agents: float, rng: np.random.Generator) -> dict[str, float]:
    env, waits = simpy.Environment(), []
    desk = simpy.Resource(env, round(agents))

    def call(arrival: float, length: float):
        yield env.timeout(arrival)
        with desk.request() as turn:
            yield turn
            waits.append((env.now - arrival) * (arrival > 0))
            yield env.timeout(length)

    present = np.zeros(rng.choice(300, p=occupancy(round(agents))))
    for arrival in [*present, *rng.uniform(0, MINUTES, rng.poisson(LOAD * MINUTES))]:
        env.process(call(arrival, rng.exponential()))
    env.run()
    return {"cost": WAGE * agents, "wait": sum(waits) / (LOAD * MINUTES)}


def problem() -> ocbag.Problem:
    exact = {"cost": [WAGE * n for n in AGENTS], "wait": [erlang_wait(n) for n in AGENTS]}
    return ocbag.Problem.from_callable(
        simulate,
        AGENTS,
        true_means=exact,
        objective="cost",
        constraints={"wait": (None, LONGEST_WAIT)},
    )


def main() -> ocbag.Result:
    return ocbag.select(problem(), budget=5000, confidence=0.95)


if __name__ == "__main__":
    print(main())
