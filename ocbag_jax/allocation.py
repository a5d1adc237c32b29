"""The paper's mathematics and the rules, as pure functions for `jit`, `vmap` and `grad`."""

from ocbag_jax._src.allocation.all_designs import DesignAllocation, over_all_designs
from ocbag_jax._src.allocation.comparison import (
    Comparison,
    apcs,
    compare,
    gap_variances,
    log_error,
)
from ocbag_jax._src.allocation.exact import ExactAllocation, exact
from ocbag_jax._src.allocation.greedy import greedy
from ocbag_jax._src.allocation.independent import exact_independent, ocba
from ocbag_jax._src.allocation.own_runs import top_two
from ocbag_jax._src.allocation.rounding import apportion, shares_toward
from ocbag_jax._src.allocation.standing import Standing
from ocbag_jax._src.allocation.supports import closed_form, mirror_supports, optimal_supports
from ocbag_jax._src.allocation.verdict import verdicts

__all__ = [
    "Comparison",
    "DesignAllocation",
    "ExactAllocation",
    "Standing",
    "apcs",
    "apportion",
    "closed_form",
    "compare",
    "exact",
    "exact_independent",
    "gap_variances",
    "greedy",
    "log_error",
    "mirror_supports",
    "ocba",
    "optimal_supports",
    "over_all_designs",
    "shares_toward",
    "top_two",
    "verdicts",
]
