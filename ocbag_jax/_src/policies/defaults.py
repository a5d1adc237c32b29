"""The policy that serves each kind of designs unless another is named."""

from jaxtyping import ArrayLike, Float

from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.designs.space import Space
from ocbag_jax._src.fits.gradient_odds import GradientCheck
from ocbag_jax._src.fits.kriging import gradient_check as kriging_check
from ocbag_jax._src.fits.spline import gradient_check as spline_check
from ocbag_jax._src.policies.bayesian import TopTwo
from ocbag_jax._src.policies.constrained import Constrained
from ocbag_jax._src.policies.kn import KN
from ocbag_jax._src.policies.kriging import KrigingOCBAG, kriging_data
from ocbag_jax._src.policies.paired_race import PairedRace
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.spline import SplineOCBAG
from ocbag_jax._src.policies.state import State

MAX_PAIRED_DESIGNS = 10_000


def default_policy(grid: Geometry) -> Policy:
    if isinstance(grid, Space):
        return KrigingOCBAG()
    return SplineOCBAG() if grid.ordered else TopTwo()


def values_policy(policy: Policy, grid: Geometry) -> Policy:
    """The policy that takes over from `policy` when the gradients are left out."""
    if not policy.needs_gradients:
        return policy
    fallback = default_policy(grid)
    return Constrained(fallback) if isinstance(policy, Constrained) else fallback


def check_gradients(state: State) -> GradientCheck:
    """Weigh the gradients against the values, under the default policy's model."""
    if isinstance(state.grid, Space):
        return kriging_check.check_gradients(kriging_data(state))
    return spline_check.check_gradients(state.grid, state.table)


def prepared(
    policy: Policy,
    grid: Geometry,
    constrained: bool = False,
    common_random_numbers: bool = False,
    confidence: Float[ArrayLike, ""] | None = None,
    tolerance: Float[ArrayLike, ""] = 0.0,
) -> Policy:
    """The policy as a driver runs it: checked against the designs, and adapted to the problem."""
    policy.check_designs(grid)
    if (common_random_numbers or isinstance(policy, KN)) and grid.size > MAX_PAIRED_DESIGNS:
        raise ValueError(
            f"pairing replications takes at most {MAX_PAIRED_DESIGNS:,} designs (the limit), "
            f"not {grid.size:,}"
        )
    if isinstance(policy, KN):
        if constrained:
            raise ValueError("KN's guarantee does not cover constraints: use the default policy")
        return policy.at_confidence(confidence, tolerance)
    if common_random_numbers and policy.races_in_pairs:
        policy = PairedRace(policy)
    return Constrained(policy) if constrained else policy


def as_named(policy: Policy) -> Policy:
    """The policy that `prepared` was given."""
    return as_named(policy.policy) if isinstance(policy, Constrained | PairedRace) else policy
