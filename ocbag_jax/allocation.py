"""The paper's mathematics and the rules, as pure functions for `jit`, `vmap` and `grad`."""

from ocbag_jax._src.allocation.exact.all_designs import DesignAllocation, over_all_designs
from ocbag_jax._src.allocation.exact.comparison import (
    Comparison,
    apcs,
    compare,
    gap_variances,
    log_error,
)
from ocbag_jax._src.allocation.exact.independent import exact_independent, ocba
from ocbag_jax._src.allocation.exact.rates import decay_rate, rate_optimal
from ocbag_jax._src.allocation.exact.two_supports import ExactAllocation, exact
from ocbag_jax._src.allocation.goals.standing import Standing
from ocbag_jax._src.allocation.goals.verdict import verdicts
from ocbag_jax._src.allocation.rules.greedy import greedy
from ocbag_jax._src.allocation.rules.own_runs import top_two
from ocbag_jax._src.allocation.rules.rounding import apportion, shares_toward
from ocbag_jax._src.allocation.rules.supports import closed_form, mirror_supports, optimal_supports

__all__ = [
    "Comparison",
    "DesignAllocation",
    "ExactAllocation",
    "Standing",
    "apcs",
    "apportion",
    "closed_form",
    "compare",
    "decay_rate",
    "exact",
    "exact_independent",
    "gap_variances",
    "greedy",
    "log_error",
    "mirror_supports",
    "ocba",
    "optimal_supports",
    "over_all_designs",
    "rate_optimal",
    "shares_toward",
    "top_two",
    "verdicts",
]
