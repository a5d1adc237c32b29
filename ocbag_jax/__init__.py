"""Pick the best of k simulated designs on a fixed budget, from values and gradients."""

from ocbag_jax import allocation, policies, problems
from ocbag_jax._errors import SelectionWarning, SimulationError
from ocbag_jax._select import select
from ocbag_jax._studies import estimate_pcs, sweep
from ocbag_jax.fits.quadratic import QuadraticFit, fit_quadratic
from ocbag_jax.policies import OCBA, OCBAG, OSD, Partitioned, SplineOCBAG
from ocbag_jax.policies._protocol import Estimate, Policy
from ocbag_jax.policies._state import State, Status
from ocbag_jax.problems._problem import Problem
from ocbag_jax.running.curves import Curve, Sweep, budget_to_match
from ocbag_jax.running.relaxed import relaxed_rollout
from ocbag_jax.running.result import Result
from ocbag_jax.running.rollout import rollout
from ocbag_jax.running.selector import Selector
from ocbag_jax.running.steps import Recommendation, ask, init, recommend, tell
from ocbag_jax.statistics.plan import Plan
from ocbag_jax.statistics.summary import Batch

__version__ = "1.0.0"

__all__ = [
    "OCBA",
    "OCBAG",
    "OSD",
    "Batch",
    "Curve",
    "Estimate",
    "Partitioned",
    "Plan",
    "Policy",
    "Problem",
    "QuadraticFit",
    "Recommendation",
    "Result",
    "SelectionWarning",
    "Selector",
    "SimulationError",
    "SplineOCBAG",
    "State",
    "Status",
    "Sweep",
    "allocation",
    "ask",
    "budget_to_match",
    "estimate_pcs",
    "fit_quadratic",
    "init",
    "policies",
    "problems",
    "recommend",
    "relaxed_rollout",
    "rollout",
    "select",
    "sweep",
    "tell",
]
