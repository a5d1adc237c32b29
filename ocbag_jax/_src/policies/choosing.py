"""Which policy runs: the default for each kind of designs, one by name, and how it is adapted."""

import ast
import functools
from collections.abc import Callable

from jaxtyping import ArrayLike, Float

from ocbag_jax._src.designs.geometry import Grid, Space
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.policies.bayesian import KnowledgeGradient, KrigingOCBAG, SplineOCBAG, TopTwo
from ocbag_jax._src.policies.kn import KN
from ocbag_jax._src.policies.learned import LearnedPolicy
from ocbag_jax._src.policies.learned_independent import LearnedIndependent
from ocbag_jax._src.policies.modelled import Constrained, ModelPolicy
from ocbag_jax._src.policies.paper import (
    OCBAG,
    OSD,
    DOptimal,
    EqualAllocation,
    EqualRegression,
    GradientBaseline,
)
from ocbag_jax._src.policies.partitioned import Partitioned
from ocbag_jax._src.policies.protocol import Policy, checked_policy
from ocbag_jax._src.policies.published.aoap import AOAP
from ocbag_jax._src.policies.published.budget_adaptive import BudgetAdaptiveOCBA
from ocbag_jax._src.policies.published.gcei import GCEI
from ocbag_jax._src.policies.published.halving import SequentialHalving
from ocbag_jax._src.policies.published.mcei import MCEI
from ocbag_jax._src.policies.published.thompson import TopTwoThompson
from ocbag_jax._src.policies.sample_means import OCBA, ExploreFirstGreedy, OCBAm

MAX_PAIRED_DESIGNS = 10_000
MANY_NAMES = 64  # from about here the learned rule wins; among fewer the two are level
POLICIES: dict[str, Callable[..., Policy]] = {
    "spline": SplineOCBAG,
    "kriging": KrigingOCBAG,
    "learned-independent": LearnedIndependent,
    "top-two": TopTwo,
    "ocbag": OCBAG,
    "osd": OSD,
    "ocba": OCBA,
    "ocba-m": OCBAm,
    "ocba-adaptive": BudgetAdaptiveOCBA,
    "aoap": AOAP,
    "mcei": MCEI,
    "gcei": GCEI,
    "halving": SequentialHalving,
    "ttts": TopTwoThompson,
    "efg": ExploreFirstGreedy,
    "kg": KnowledgeGradient,
    "kn": KN,
    "ea": EqualAllocation,
    "ea-rs": EqualRegression,
    "d-optimal": DOptimal,
    "learned": LearnedPolicy,
    **{v.lower(): functools.partial(GradientBaseline, v) for v in ("Ba", "Bb", "Bc", "Bd")},
}
_CLASSES = {made.__name__.lower(): made for made in POLICIES.values() if isinstance(made, type)}


def default_policy(grid: Geometry) -> ModelPolicy:
    if isinstance(grid, Space):
        return KrigingOCBAG()
    if grid.ordered:
        return SplineOCBAG()
    return TopTwo() if grid.size < MANY_NAMES else LearnedIndependent()


def values_policy(policy: Policy, grid: Geometry) -> Policy:
    """The policy that takes over from `policy` when the gradients are left out."""
    return default_policy(grid) if policy.needs_gradients else policy


def takes_padding(policy: Policy, grid: Geometry) -> bool:
    """Whether its decisions on padded designs are those that it makes on the designs themselves."""
    kind = type(policy.as_named)
    if kind in (OCBAG, OSD, DOptimal, EqualRegression, GradientBaseline):
        return isinstance(grid, Grid) and grid.size > 2
    modelled = SplineOCBAG, KrigingOCBAG, TopTwo, LearnedIndependent, KnowledgeGradient
    return kind in (*modelled, OCBA, OCBAm, EqualAllocation) and grid.size > 1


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


def resolved(policy: object, grid: Geometry, values_only: bool = False) -> Policy:
    """The policy itself, the one that a string names, or for None the default for the designs.

    A string is `name` or `name:argument=value,...`, where `groups=6` partitions the policy.
    """
    if not isinstance(policy, str | None):
        return checked_policy(policy)
    name, _, listed = ("default" if policy is None else policy).partition(":")
    name = name.strip().lower()
    known = POLICIES | {"default": type(default_policy(grid))}
    made = known.get(name) or _CLASSES.get(name)
    if made is None:
        raise ValueError(f"policy (or --policy) must be one of {', '.join(known)}; got {name!r}")
    arguments = dict(map(_argument, filter(None, listed.split(","))))
    groups = arguments.pop("groups", None)
    if values_only and made in (SplineOCBAG, KrigingOCBAG):
        arguments["use_gradients"] = False
    chosen = made(**arguments)
    if values_only and chosen.uses_gradients:
        raise ValueError(f"{name} needs gradients: with --values-only use the default, osd or ocba")
    return chosen if groups is None else Partitioned(chosen, groups)  # type: ignore[arg-type]


def _argument(item: str) -> tuple[str, object]:
    key, equals, value = map(str.strip, item.partition("="))
    if not equals:
        raise ValueError(f"a policy takes arguments as in ocbag:batch=20,initial=5; got {item!r}")
    try:
        return key, ast.literal_eval(value.title() if value in ("true", "false") else value)
    except (SyntaxError, ValueError):
        return key, value
