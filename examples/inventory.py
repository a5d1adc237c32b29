"""A SimPy model with two integer variables: an (s, S) inventory.

Each day the stock is reviewed, and if it is at or below `reorder` it is made up to `up_to` at once.
Demand is Poisson, and unmet demand waits. `exact_cost` follows the distribution of the stock
through the same days, so the best design is known.

    ocbag run examples/inventory.py --designs reorder=0:18:10 --designs up_to=20:80:13
"""

import numpy as np
import simpy

import ocbag_jax as ocbag

DAYS, DEMAND = 120, 10.0
ORDER_COST, HOLDING_COST, SHORTAGE_COST = 64.0, 1.0, 9.0
DESIGNS = ocbag.grid(reorder=range(0, 20, 2), up_to=range(20, 85, 5))


def daily_cost(stock):
    return HOLDING_COST * np.maximum(stock, 0) + SHORTAGE_COST * np.maximum(-stock, 0)


def simulate(x: dict, rng: np.random.Generator) -> float:
    env, costs = simpy.Environment(), []

    def shop():
        stock = 0
        for demand in rng.poisson(DEMAND, DAYS).tolist():
            if stock <= x["reorder"]:
                stock = x["up_to"]
                costs.append(ORDER_COST)
            yield env.timeout(1)
            stock -= demand
            costs.append(HOLDING_COST * max(stock, 0) + SHORTAGE_COST * max(-stock, 0))

    env.run(env.process(shop()))
    return sum(costs) / DAYS


def exact_cost(x: dict) -> float:
    levels, total = np.arange(x["up_to"], -60, -1), 0.0
    poisson = np.exp(-DEMAND) * np.cumprod([1, *(DEMAND / np.arange(1, 60))])
    chances = 1.0 * (levels == 0)
    for _ in range(DAYS):
        ordering = chances[levels <= x["reorder"]].sum()
        chances[levels <= x["reorder"]] = 0
        chances[0] += ordering
        chances = np.convolve(chances, poisson)[: len(levels)]
        total += ORDER_COST * ordering + chances @ daily_cost(levels)
    return total / DAYS


def main() -> ocbag.Result:
    problem = ocbag.Problem.from_callable(simulate, DESIGNS)
    return ocbag.select(problem, budget=3000, confidence=0.95, tolerance=0.2)


if __name__ == "__main__":
    print(main())
