"""The prior probability of each model's hypotheses.

`python -m experiments.fit_prior` finds them, by the log score on random simulators and real models.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ocbag_jax._src.base.arrays import AnyArray, namespace
from ocbag_jax._src.compiler import joining

WEIGHTS: dict[str, dict[str, float]] = {
    "spline": {
        "quadratic": 0.068,
        "gentle": 0.068,
        "wavy": 0.18,
        "steep": 0.13,
        "kinked": 0.124,
        "rough": 0.158,
        "offsets": 0.272,
    },
    # A simulator that gives gradients is likelier to be smooth.
    "spline with gradients": {
        "quadratic": 0.208,
        "gentle": 0.138,
        "wavy": 0.179,
        "steep": 0.11,
        "kinked": 0.146,
        "rough": 0.131,
        "offsets": 0.088,
    },
    "kriging": {"quadratic": 0.092, "smooth": 0.303, "wavy": 0.107, "offsets": 0.498},
    "independent": {
        "tied": 0.452,
        "tight": 0.134,
        "narrow": 0.13,
        "even": 0.112,
        "unrelated": 0.172,
    },
    "gradients": {"sound": 0.584, "biased": 0.416},
}
# Set, and not fitted: that a variable whose values are spaced by ratios acts by ratios.
LOG_SCALE = 0.8


class Claim(NamedTuple):
    """What a hypothesis stands for."""

    kinds: tuple[str, ...]  # of its model's weights
    biased: bool = False
    part: float = 1.0  # of those weights, when several hypotheses share them


def log_prior(
    model: str, claims: Sequence[Claim], weights: Mapping[str, Mapping[str, float]] = WEIGHTS
) -> AnyArray:
    """Up to a constant. The `weights` may be traced, to be fitted."""
    odds = weights["gradients"]["biased"] / weights["gradients"]["sound"]
    shares = [
        claim.part * sum(weights[model][kind] for kind in claim.kinds) * odds**claim.biased
        for claim in claims
    ]
    xp = namespace(*shares)
    return xp.log(np.array(shares) if xp is np else joining.stack(shares))
