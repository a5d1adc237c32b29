"""The policy that serves each kind of designs unless another is named."""

from jaxtyping import ArrayLike, Float

from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.designs.space import Space
from ocbag_jax._src.policies.bayesian import TopTwo
from ocbag_jax._src.policies.constrained import Constrained
from ocbag_jax._src.policies.kriging import KrigingOCBAG
from ocbag_jax._src.policies.learned_independent import LearnedIndependent
from ocbag_jax._src.policies.modelled import ModelPolicy
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.spline import SplineOCBAG

MAX_PAIRED_DESIGNS = 10_000
MANY_NAMES = 64  # from about here the learned rule wins; among fewer the two are level


def default_policy(grid: Geometry) -> ModelPolicy:
    if isinstance(grid, Space):
        return KrigingOCBAG()
    if grid.ordered:
        return SplineOCBAG()
    return TopTwo() if grid.size < MANY_NAMES else LearnedIndependent()


def values_policy(policy: Policy, grid: Geometry) -> Policy:
    """The policy that takes over from `policy` when the gradients are left out."""
    return default_policy(grid) if policy.needs_gradients else policy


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
    if (common_random_numbers or policy.has_guarantee) and grid.size > MAX_PAIRED_DESIGNS:
        raise ValueError(
            f"pairing replications takes at most {MAX_PAIRED_DESIGNS:,} designs (the limit), "
            f"not {grid.size:,}"
        )
    if constrained and not policy.serves_constraints():
        policy = Constrained(policy)
    return policy.at_confidence(confidence, tolerance)
