"""Lists of numbers and policies, as they are typed on a command line."""

import ast
import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ocbag_jax import policies
from ocbag_jax._src.base import checks
from ocbag_jax._src.policies.protocol import Policy

POLICIES: dict[str, Callable[..., Policy]] = {
    "spline": policies.SplineOCBAG,
    "ocbag": policies.OCBAG,
    "osd": policies.OSD,
    "ocba": policies.OCBA,
    "ea": policies.EqualAllocation,
    "ea-rs": policies.EqualRegression,
    "d-optimal": policies.DOptimal,
    "learned": policies.LearnedPolicy,
    **{
        v.lower(): functools.partial(policies.GradientBaseline, v) for v in ("Ba", "Bb", "Bc", "Bd")
    },
}


def parse_numbers(flag: str, text: str) -> np.ndarray:
    """`from:to:count`, or a list separated by commas or spaces."""
    try:
        if ":" not in text:
            return np.array([float(item) for item in re.split(r"[,\s]+", text.strip("[], "))])
        start, stop, count = map(float, text.split(":"))
    except ValueError:
        raise ValueError(
            f"{flag} must be from:to:count, as in 0.5:2.5:60, or a list, as in 1,2,5; got {text!r}"
        ) from None
    size = checks.whole_number(f"the count in {flag}", count, 1, checks.MAX_DESIGNS)
    # Rounded, so that 0:1:11 holds 0.3 and not 0.30000000000000004.
    checks.finite(flag, [start, stop])
    points = np.linspace(start, stop, size)
    return np.array([float(f"{x:.15g}") for x in points])


def parse_policy(text: str, values_only: bool = False) -> Policy:
    """`name`, or `name:argument=value,...`, where `groups=6` partitions the policy."""
    name, _, listed = text.partition(":")
    name = name.strip().lower().replace("splineocbag", "spline")
    if name not in POLICIES:
        raise ValueError(f"--policy must be one of {', '.join(POLICIES)}; got {name!r}")
    arguments: dict[str, Any] = {}
    for item in filter(None, listed.split(",")):
        key, equals, value = map(str.strip, item.partition("="))
        if not equals:
            raise ValueError(
                f"--policy takes arguments as in ocbag:batch=20,initial=5; got {item!r}"
            )
        try:
            arguments[key] = ast.literal_eval(
                value.title() if value in ("true", "false") else value
            )
        except (SyntaxError, ValueError):
            arguments[key] = value
    groups = arguments.pop("groups", None)
    if values_only and name == "spline":
        arguments["use_gradients"] = False
    policy = POLICIES[name](**arguments)
    if values_only and policy.uses_gradients:
        raise ValueError(f"{name} needs gradients: with --values-only use spline, osd or ocba")
    return policy if groups is None else policies.Partitioned(policy, groups)
