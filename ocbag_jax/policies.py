"""Policies: where to simulate next, and what to select."""

from ocbag_jax._src.policies.baselines import (
    DOptimal,
    EqualAllocation,
    EqualRegression,
    GradientBaseline,
)
from ocbag_jax._src.policies.bayesian import KnowledgeGradient, TopTwo
from ocbag_jax._src.policies.explore_first import ExploreFirstGreedy
from ocbag_jax._src.policies.kn import KN
from ocbag_jax._src.policies.kriging import KrigingOCBAG
from ocbag_jax._src.policies.learned import LearnedPolicy
from ocbag_jax._src.policies.learned_independent import LearnedIndependent
from ocbag_jax._src.policies.modelled import ModelPolicy
from ocbag_jax._src.policies.ocba import OCBA, OCBAm
from ocbag_jax._src.policies.ocbag import OCBAG
from ocbag_jax._src.policies.osd import OSD
from ocbag_jax._src.policies.partitioned import Partitioned
from ocbag_jax._src.policies.regression import QuadraticPolicy
from ocbag_jax._src.policies.spline import SplineOCBAG

__all__ = [
    "KN",
    "OCBA",
    "OCBAG",
    "OSD",
    "DOptimal",
    "EqualAllocation",
    "EqualRegression",
    "ExploreFirstGreedy",
    "GradientBaseline",
    "KnowledgeGradient",
    "KrigingOCBAG",
    "LearnedIndependent",
    "LearnedPolicy",
    "ModelPolicy",
    "OCBAm",
    "Partitioned",
    "QuadraticPolicy",
    "SplineOCBAG",
    "TopTwo",
]
