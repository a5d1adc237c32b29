"""Pick the best of k simulated designs on a fixed budget, from values and gradients."""

from ocbag_jax import allocation, models, policies, problems
from ocbag_jax._src.allocation.goals.goals import Goal
from ocbag_jax._src.base.checks import SelectionWarning, SimulationError
from ocbag_jax._src.compiler.options import compiler_options
from ocbag_jax._src.designs.table import grid
from ocbag_jax._src.fits.quadratic.gls import QuadraticFit, fit_quadratic
from ocbag_jax._src.fits.quadratic.surface import SurfaceFit
from ocbag_jax._src.loop.likelihood import differentiable_pcs
from ocbag_jax._src.loop.pure import Recommendation, ask, init, recommend, tell
from ocbag_jax._src.loop.relaxed import relaxed_rollout
from ocbag_jax._src.loop.rollout import rollout
from ocbag_jax._src.loop.training import train
from ocbag_jax._src.policies.bayesian import KrigingOCBAG
from ocbag_jax._src.policies.estimate import Estimate
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import State, Status
from ocbag_jax._src.problems.problem import Problem
from ocbag_jax._src.samples.summary import Batch, Plan
from ocbag_jax._src.selection.reporting.result import Result
from ocbag_jax._src.selection.select import select
from ocbag_jax._src.selection.selector import Selector
from ocbag_jax._src.studies.curves import Curve, Sweep, budget_to_match
from ocbag_jax._src.studies.rare import TailCurve, estimate_pfs
from ocbag_jax._src.studies.sweep import estimate_pcs, sweep
from ocbag_jax.policies import OCBA, OCBAG, OSD, Partitioned, SplineOCBAG

__version__ = "1.1.0"

__all__ = [
    "OCBA",
    "OCBAG",
    "OSD",
    "Batch",
    "Curve",
    "Estimate",
    "Goal",
    "KrigingOCBAG",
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
    "SurfaceFit",
    "Sweep",
    "TailCurve",
    "allocation",
    "ask",
    "budget_to_match",
    "compiler_options",
    "differentiable_pcs",
    "estimate_pcs",
    "estimate_pfs",
    "fit_quadratic",
    "grid",
    "init",
    "models",
    "policies",
    "problems",
    "recommend",
    "relaxed_rollout",
    "rollout",
    "select",
    "sweep",
    "tell",
    "train",
]
