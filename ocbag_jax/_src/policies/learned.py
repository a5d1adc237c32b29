"""A small neural policy, to be trained through a relaxed rollout."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ocbag_jax._src.allocation.exact.comparison import compare_on_grid
from ocbag_jax._src.allocation.rules.supports import channel_precision, squared_scores
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.fusion import greatest, least
from ocbag_jax._src.designs.listing import Geometry, one_variable
from ocbag_jax._src.fits.linalg import dot
from ocbag_jax._src.fits.quadratic.gls import fit_moments
from ocbag_jax._src.policies.paper import OCBAG
from ocbag_jax._src.policies.protocol import require_one_variable, require_variables, start_on
from ocbag_jax._src.policies.regression import QuadraticPolicy, first_designs, linear_fit
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.summary import Plan

OF_A_DESIGN = 4
OF_THE_STATE = 5
SHIPPED = Path(__file__).with_suffix(".json")  # from `python -m experiments.train_policy`
_NETWORK = {"hidden", "bias", "output", "direct"}  # all that release 1.0 had
_MIXING = {"mix_hidden", "mix_output", "mix_bias"}


def features(state: State, batch: int) -> tuple[Float[Array, "k design"], Float[Array, " state"]]:
    """Those of each design, and those that all designs share."""
    fit = linear_fit(state, use_gradients=True)
    _, squares, vectors = squared_scores(fit, state.tolerance)
    squares = jnp.minimum(squares, 1e4)
    precision = channel_precision(fit)
    lengths = jnp.sum(vectors**2, axis=1, keepdims=True)
    directions = vectors * jax.lax.rsqrt(jnp.where(lengths > 0, lengths, 1))
    # Not `dot`, whose derivative here the GPU compiler of JAX 0.10 cannot tile.
    levers = jnp.sum(fit.rows[:, :, None, :] * fit.root[None, None], axis=3)
    levers *= jnp.sqrt(precision + 1e-20)[:, None, None]
    leverage = jnp.sum(levers**2, axis=2)

    def worth(focus: float) -> Array:
        """The part of the rivals' gap variances that a quarter of a batch would remove."""
        weighted = directions.T * jax.nn.softmax(-focus * squares)[None]
        gains = jnp.sum(dot(levers, dot(weighted, directions)) * levers, axis=2)
        return jnp.sum(gains / (1 + batch / 4 * leverage), axis=0)

    counts = state.table.count.astype(squares.dtype)
    spent = jnp.maximum(jnp.sum(counts), 1)
    relative = [
        column / (greatest(column) + 1e-20) - 1
        for column in (worth(0.5), worth(0.05), jnp.sum(leverage, axis=0))
    ]
    shared = [
        jnp.log(spent / (batch * fit.rows.shape[2])) / 2,
        jnp.log(jnp.clip(jnp.mean(precision[1:]) / (precision[0] + 1e-20), 1e-3, 1e2)) / 3,
        jnp.log1p(least(squares)) / 2,
        jnp.linalg.norm(jax.nn.softmax(-squares / 2)),  # near 1 when one rival stands out
        jnp.asarray(1 - 2 / len(precision), squares.dtype),
    ]
    own = joining.stack([*(4 * column for column in relative), counts / spent], axis=1)
    return own, joining.stack(shared)


def one_variable_features(state: State) -> Float[Array, "k features"]:
    """For weights that were saved with release 1.0."""
    fit = fit_moments(state.moments, use_gradients=True)
    x = state.grid.positions
    comparison = compare_on_grid(fit, one_variable(state.grid))
    midpoint = (comparison.best + comparison.rivals[0]) / 2
    # The covariance of each design's value and gradient with the slope at the midpoint.
    lever = 2 * fit.curvature_var * (midpoint - fit.pivot)
    with_value = fit.slope_var * (x - fit.centre) + lever * ((x - fit.pivot) ** 2 - fit.spread)
    with_gradient = fit.slope_var + 2 * lever * (x - fit.pivot)
    variance = fit.gradient_variance(midpoint)
    variance_ratio = fit.value_var / fit.gradient_var
    worth = (with_value / variance) ** 2 + (with_gradient / variance) ** 2 * (variance_ratio)
    vagueness = fit.curvature_var / (fit.curvature_var + fit.curvature**2)
    value_share = fit.gradient_var / (fit.value_var + fit.gradient_var)
    relative = 4 * (worth / jnp.maximum(greatest(worth), 1e-30) - 1)
    columns = relative, x * x, x * midpoint, midpoint**2, jnp.sqrt(vagueness), value_share
    return joining.stack(jnp.broadcast_arrays(*columns), axis=1)


def _trained() -> dict[str, ArrayLike]:
    return {name: np.array(values) for name, values in json.loads(SHIPPED.read_bytes()).items()}


@dataclasses.dataclass(frozen=True, eq=False)
class LearnedPolicy(QuadraticPolicy):
    """OCBAG's fit and selection, with shares that a small network has learned.

    One network scores each design, and the softmax of the scores gives shares. Another decides how
    far to mix those with OCBAG's own. One set of weights serves any number of designs and of
    variables. Like OCBAG, it assumes that the mean is a quadratic.

    Args:
        parameters: The weights, which are the pytree's leaves. By default the shipped ones. Those
            saved with release 1.0 give the shares that they gave, in one variable.
        initial: The replications at each of the first designs.
        batch: The replications in a round.
    """

    uses_gradients = True
    traced = ("parameters",)
    parameters: dict[str, ArrayLike] = dataclasses.field(default_factory=_trained, repr=False)
    initial: int = 2
    batch: int = 14

    def __post_init__(self) -> None:
        super().__post_init__()
        names = set(self.parameters) if isinstance(self.parameters, Mapping) else None
        if names not in (_NETWORK, _NETWORK | _MIXING):
            raise ValueError(
                f"parameters must be a dictionary of {', '.join(sorted(_NETWORK | _MIXING))}, as "
                "LearnedPolicy.untrained(key).parameters is"
            )

    @staticmethod
    def untrained(key: PRNGKeyArray, width: int = 8) -> "LearnedPolicy":
        """Networks of `width` hidden units that give equal shares."""
        inputs = {"hidden": OF_A_DESIGN + OF_THE_STATE, "mix_hidden": OF_THE_STATE + 1}
        pairs = zip(inputs.items(), jax.random.split(key), strict=True)
        drawn = {name: jax.random.normal(own, (n, width)) * n**-0.5 for (name, n), own in pairs}
        zeros = {"bias": width, "output": width, "direct": OF_A_DESIGN, "mix_output": width}
        drawn["mix_bias"] = jnp.array(-20.0, float)  # none of OCBAG's shares
        return LearnedPolicy(drawn | {name: jnp.zeros(n) for name, n in zeros.items()})

    def check_designs(self, grid: Geometry) -> None:
        require = require_variables if self.parameters.keys() >= _MIXING else require_one_variable
        require(self, grid)

    def start(self, grid: Geometry) -> Plan:
        return start_on(grid, first_designs(grid), self.initial)

    def shares(self, state: State) -> Float[Array, " k"]:
        if state.grid.size == 1:
            return jnp.ones(1)
        weights = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), self.parameters)
        if not weights.keys() >= _MIXING:
            own = one_variable_features(state)
            return _network_shares(weights, own, own)
        own, shared = features(state, self.batch)
        both = joining.concatenate([own, jnp.broadcast_to(shared, (len(own), len(shared)))], axis=1)
        hidden = jnp.tanh(dot(jnp.pad(shared, (0, 1), constant_values=1), weights["mix_hidden"]))
        mix = jax.nn.sigmoid(dot(hidden, weights["mix_output"]) + weights["mix_bias"])
        paper = OCBAG(self.initial, self.batch).shares(state)
        return mix * paper + (1 - mix) * _network_shares(weights, both, own)


def _network_shares(weights: dict[str, Array], inputs: Array, direct: Array) -> Float[Array, " k"]:
    hidden = jnp.tanh(dot(inputs, weights["hidden"]) + weights["bias"][None])
    return jax.nn.softmax(dot(hidden, weights["output"]) + dot(direct, weights["direct"]))
