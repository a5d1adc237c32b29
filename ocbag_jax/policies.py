"""Policies: where to simulate next, and what to select."""

from ocbag_jax._src.policies.bayesian import KnowledgeGradient, KrigingOCBAG, SplineOCBAG, TopTwo
from ocbag_jax._src.policies.kn import KN
from ocbag_jax._src.policies.learned import LearnedPolicy
from ocbag_jax._src.policies.learned_independent import LearnedIndependent
from ocbag_jax._src.policies.modelled import ModelPolicy
from ocbag_jax._src.policies.paper import (
    OCBAG,
    OSD,
    DOptimal,
    EqualAllocation,
    EqualRegression,
    GradientBaseline,
)
from ocbag_jax._src.policies.partitioned import Partitioned
from ocbag_jax._src.policies.published.aoap import AOAP
from ocbag_jax._src.policies.published.budget_adaptive import BudgetAdaptiveOCBA
from ocbag_jax._src.policies.published.gcei import GCEI
from ocbag_jax._src.policies.published.halving import SequentialHalving
from ocbag_jax._src.policies.published.mcei import MCEI
from ocbag_jax._src.policies.published.thompson import TopTwoThompson
from ocbag_jax._src.policies.regression import QuadraticPolicy
from ocbag_jax._src.policies.sample_means import OCBA, ExploreFirstGreedy, OCBAm

__all__ = [
    "AOAP",
    "GCEI",
    "KN",
    "MCEI",
    "OCBA",
    "OCBAG",
    "OSD",
    "BudgetAdaptiveOCBA",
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
    "SequentialHalving",
    "SplineOCBAG",
    "TopTwo",
    "TopTwoThompson",
]
