"""Small simulators that each break one assumption of the default policy, with their answers."""

import collections
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

import ocbag_jax as ocbag

UNIT = np.linspace(0, 1, 11)
STOP = {"budget": 4000, "confidence": 0.95}
Outputs = collections.namedtuple("Outputs", "cost utilisation")


class Case(NamedTuple):
    simulate: Callable
    right: Sequence[float]  # the designs that count as correct
    running: dict  # the arguments of `select`
    designs: np.ndarray = UNIT
    gradient: str = "auto"

    def select(self, seed: int) -> ocbag.Result:
        problem = ocbag.Problem.from_callable(self.simulate, self.designs, gradient=self.gradient)
        return ocbag.select(problem, seed=seed, progress=False, **self.running)

    def is_right(self, result: ocbag.Result) -> bool:
        return bool(np.isclose(result.best_design, self.right).any())


def bowl(x):
    return 10 * (x - 0.3) ** 2


def rare_loss(chance, loss):
    return lambda x, rng: (
        10 * x + loss * (rng.random() < chance * np.exp(-5 * x)) + 0.3 * rng.normal()
    )


def biased_queue(rate, rng):
    """Its gradient crosses zero near 2.49."""
    service, gap = rng.exponential(1 / rate, 250), rng.exponential(1 / 1.5, 250)
    walk = np.r_[0, np.cumsum(service[:-1] - gap[1:])]
    sojourn = (walk - np.minimum.accumulate(walk) + service)[50:].mean()
    return sojourn + 0.1 * rate**2, -1.23 * sojourn / rate + 0.2 * rate


def two_outputs(x, rng):
    return Outputs(10 * (x - 0.7) ** 2 + 2 * rng.normal(), 0.9 - 0.5 * x + 0.05 * rng.normal())


def whole_servers(x, rng):
    """A small step sees the wage and not the service."""
    return x + 36 / round(x) * rng.gamma(10, 0.1)


def one_noisy_bargain(x, rng):
    return bowl(x) + (rng.normal(-10, 10) if abs(x - 0.9) < 0.01 else rng.normal(0, 0.2))


def riskier_mode(x, rng):
    return bowl(x) + (rng.normal(-6, 10) if x > 0.75 else rng.normal(0, 0.2))


def penalty(x, rng):
    return 1e12 if x > 0.85 else bowl(x) + 0.2 * rng.normal()


CASES = {
    "rare loss": Case(rare_loss(0.1, 200), UNIT[3:8], STOP),
    "rarer loss": Case(rare_loss(0.02, 1000), UNIT[3:8], STOP | {"confirm": 300}),
    "biased gradient": Case(biased_queue, [2.8], STOP, np.linspace(2, 4, 11)),
    "second output": Case(two_outputs, [0.7], STOP),
    "whole servers": Case(whole_servers, [6], STOP, np.arange(2, 13), "finite_difference"),
    "one noisy bargain": Case(one_noisy_bargain, [0.9], {"budget": 1000}),
    "riskier mode": Case(riskier_mode, [0.8], {"budget": 2000}),
    "penalty": Case(penalty, [0.3], {"budget": 500}),
}
