"""A small neural policy, to be trained through a relaxed rollout."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ocbag_jax._src.compiler import joining
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.fits.linalg import dot
from ocbag_jax._src.policies import learned_features
from ocbag_jax._src.policies.learned_features import OF_A_DESIGN, OF_THE_STATE
from ocbag_jax._src.policies.learned_weights import TRAINED
from ocbag_jax._src.policies.ocbag import OCBAG
from ocbag_jax._src.policies.protocol import require_one_variable, require_variables
from ocbag_jax._src.policies.regression import QuadraticPolicy, first_designs, start_on
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.plan import Plan

_NETWORK = {"hidden", "bias", "output", "direct"}  # all that release 1.0 had
_MIXING = {"mix_hidden", "mix_output", "mix_bias"}


def _trained() -> dict[str, ArrayLike]:
    return {name: np.array(values) for name, values in TRAINED.items()}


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
        shapes = {
            "hidden": (OF_A_DESIGN + OF_THE_STATE, width),
            "mix_hidden": (OF_THE_STATE + 1, width),
        }
        pairs = zip(shapes.items(), jax.random.split(key), strict=True)
        drawn = {
            name: jax.random.normal(own, shape) * shape[0] ** -0.5 for (name, shape), own in pairs
        }
        zeros = {"bias": width, "output": width, "direct": OF_A_DESIGN, "mix_output": width}
        drawn["mix_bias"] = jnp.array(-20.0, float)  # none of OCBAG's shares
        return LearnedPolicy(drawn | {name: jnp.zeros(n) for name, n in zeros.items()})

    @property
    def uses_gradients(self) -> bool:
        return True

    def check_designs(self, grid: Geometry) -> None:
        (require_variables if self.parameters.keys() >= _MIXING else require_one_variable)(
            self, grid
        )

    def start(self, grid: Geometry) -> Plan:
        return start_on(first_designs(grid), self.initial)

    def shares(self, state: State) -> Float[Array, " k"]:
        if state.grid.size == 1:
            return jnp.ones(1)
        weights = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), self.parameters)
        if not weights.keys() >= _MIXING:
            own = learned_features.one_variable_features(state)
            return _network_shares(weights, own, own)
        own, shared = learned_features.features(state, self.batch)
        both = joining.concatenate([own, jnp.broadcast_to(shared, (len(own), len(shared)))], axis=1)
        hidden = jnp.tanh(dot(jnp.pad(shared, (0, 1), constant_values=1), weights["mix_hidden"]))
        mix = jax.nn.sigmoid(dot(hidden, weights["mix_output"]) + weights["mix_bias"])
        paper = OCBAG(self.initial, self.batch).shares(state)
        return mix * paper + (1 - mix) * _network_shares(weights, both, own)


def _network_shares(weights: dict[str, Array], inputs: Array, direct: Array) -> Float[Array, " k"]:
    hidden = jnp.tanh(dot(inputs, weights["hidden"]) + weights["bias"][None])
    return jax.nn.softmax(dot(hidden, weights["output"]) + dot(direct, weights["direct"]))
