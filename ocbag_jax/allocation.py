"""The paper's mathematics as pure functions, for `jit`, `vmap` and `grad`."""

from ocbag_jax._src.allocation.all_designs import DesignAllocation, over_all_designs
from ocbag_jax._src.allocation.comparison import (
    Comparison,
    apcs,
    compare,
    gap_variances,
    log_error,
)
from ocbag_jax._src.allocation.exact import ExactAllocation, exact
from ocbag_jax._src.allocation.rounding import apportion
from ocbag_jax._src.allocation.supports import closed_form, mirror_supports, optimal_supports

__all__ = [
    "Comparison",
    "DesignAllocation",
    "ExactAllocation",
    "apcs",
    "apportion",
    "closed_form",
    "compare",
    "exact",
    "gap_variances",
    "log_error",
    "mirror_supports",
    "optimal_supports",
    "over_all_designs",
]
