"""The policy that serves each kind of designs unless another is named."""

from ocbag_jax._src.designs.grid import Grid
from ocbag_jax._src.fits.gradient_odds import GradientCheck
from ocbag_jax._src.fits.spline import gradient_check
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.spline import SplineOCBAG
from ocbag_jax._src.policies.state import State


def default_policy(grid: Grid) -> Policy:
    return SplineOCBAG()


def values_policy(policy: Policy, grid: Grid) -> Policy:
    """The policy that takes over from `policy` when the gradients are left out."""
    return default_policy(grid) if policy.needs_gradients else policy


def check_gradients(state: State) -> GradientCheck:
    """Weigh the gradients against the values, under the default policy's model."""
    return gradient_check.check_gradients(state.grid, state.table)
