"""A small neural policy, to be trained through a relaxed rollout."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ocbag_jax._src.allocation.comparison import compare_on_grid
from ocbag_jax._src.designs.grid import Grid
from ocbag_jax._src.policies.learned_weights import TRAINED
from ocbag_jax._src.policies.regression import QuadraticPolicy, ends, start_on
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.plan import Plan

_FEATURES = 6


def _trained() -> dict[str, np.ndarray]:
    return {name: np.array(values) for name, values in TRAINED.items()}


@dataclasses.dataclass(frozen=True, eq=False)
class LearnedPolicy(QuadraticPolicy):
    """OCBAG's fit and selection, with shares over all designs from a one-layer network.

    The network scores each design from features of the fit that have no unit, and the shares are
    the softmax of the scores. Like OCBAG, it assumes that the mean is a quadratic.

    Args:
        parameters: The weights, which are the pytree's leaves. By default the shipped ones.
        initial: The replications at each end to start with.
        batch: The replications in a round.
    """

    traced = ("parameters",)
    parameters: dict[str, Any] = dataclasses.field(default_factory=_trained, repr=False)
    initial: int = 2
    batch: int = 14

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.parameters, Mapping) or self.parameters.keys() != TRAINED.keys():
            raise ValueError(
                f"parameters must be a dictionary of {', '.join(TRAINED)}, as "
                "LearnedPolicy.untrained(key).parameters is"
            )

    @staticmethod
    def untrained(key: PRNGKeyArray, width: int = 8) -> "LearnedPolicy":
        """A network of `width` hidden units that gives equal shares."""
        hidden = jax.random.normal(key, (_FEATURES, width)) * _FEATURES**-0.5
        zeros = {"bias": width, "output": width, "direct": _FEATURES}
        return LearnedPolicy({"hidden": hidden} | {name: jnp.zeros(n) for name, n in zeros.items()})

    @property
    def uses_gradients(self) -> bool:
        return True

    def start(self, grid: Grid) -> Plan:
        return start_on(ends(grid), self.initial)

    def shares(self, state: State) -> Float[Array, " k"]:
        if state.grid.size == 1:
            return jnp.ones(1)
        weights = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), self.parameters)
        features = self._features(state)
        hidden = (
            jnp.matmul(features, weights["hidden"], precision="highest") + weights["bias"][None]
        )
        scores = jnp.matmul(jnp.tanh(hidden), weights["output"], precision="highest")
        return jax.nn.softmax(scores + jnp.matmul(features, weights["direct"], precision="highest"))

    def _features(self, state: State) -> Float[Array, "k features"]:
        fit, x = self.fit(state), state.grid.positions
        comparison = compare_on_grid(fit, state.grid)
        midpoint = (comparison.best + comparison.rivals[0]) / 2
        # The covariance of each design's value and gradient with the slope at the midpoint.
        lever = 2 * fit.curvature_var * (midpoint - fit.pivot)
        with_value = fit.slope_var * (x - fit.centre) + lever * ((x - fit.pivot) ** 2 - fit.spread)
        with_gradient = fit.slope_var + 2 * lever * (x - fit.pivot)
        variance = fit.gradient_variance(midpoint)
        worth = (with_value / variance) ** 2 + (with_gradient / variance) ** 2 * (
            fit.value_var / fit.gradient_var
        )
        vagueness = fit.curvature_var / (fit.curvature_var + fit.curvature**2)
        value_share = fit.gradient_var / (fit.value_var + fit.gradient_var)
        columns = (
            4 * (worth / jnp.maximum(jnp.max(worth), 1e-30) - 1),
            *(x * x, x * midpoint, midpoint**2, jnp.sqrt(vagueness), value_share),
        )
        return jnp.stack(jnp.broadcast_arrays(*columns), axis=1)
