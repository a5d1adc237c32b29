"""The prior probability of each model's hypotheses.

`python -m experiments.fit_prior` finds them, by the log score on random simulators and real models.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ocbag_jax._src.base.arrays import AnyArray, namespace
from ocbag_jax._src.compiler import joining

Weights = Mapping[str, Mapping[str, float]]
WEIGHTS: dict[str, dict[str, float]] = {
    "spline": {
        "quadratic": 0.06,
        "gentle": 0.068,
        "wavy": 0.193,
        "steep": 0.106,
        "kinked": 0.14,
        "rough": 0.105,
        "offsets": 0.328,
    },
    # A simulator that gives gradients is likelier to be smooth.
    "spline with gradients": {
        "quadratic": 0.189,
        "gentle": 0.148,
        "wavy": 0.184,
        "steep": 0.108,
        "kinked": 0.129,
        "rough": 0.176,
        "offsets": 0.066,
    },
    "kriging": {"quadratic": 0.099, "smooth": 0.387, "wavy": 0.136, "offsets": 0.377},
    "independent": {"tied": 0.655, "scattered": 0.345},
}
# Set, and not fitted: that a variable whose values are spaced by ratios acts by ratios.
LOG_SCALE = 0.8
# Set too: the odds of biased gradients. A fit would only return how often the random simulators'
# are.
BIASED = 0.75


class Component(NamedTuple):
    """A component of a model's mixture: the hypothesis that it stands for, in the prior's terms."""

    model: str
    kinds: tuple[str, ...]  # of that model's weights
    biased: bool = False
    part: float = 1.0  # of those weights, when several hypotheses share them


def log_prior(components: Sequence[Component], weights: Weights = WEIGHTS) -> AnyArray:
    """Up to a constant. The `weights` may be traced, to be fitted."""
    shares = [
        component.part
        * sum(weights[component.model][kind] for kind in component.kinds)
        * BIASED**component.biased
        for component in components
    ]
    xp = namespace(*shares)
    return xp.log(np.array(shares) if xp is np else joining.stack(shares))
