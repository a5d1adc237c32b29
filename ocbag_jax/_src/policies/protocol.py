"""The protocol that every policy follows, ours and yours."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ocbag_jax._src.allocation.rounding import apportion
from ocbag_jax._src.allocation.sample_means import compare_sample_means
from ocbag_jax._src.base import checks
from ocbag_jax._src.base.pytree import pytree
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.designs.space import Space
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.plan import Plan


@pytree
class Estimate:
    """What a policy believes, in the state's order and units."""

    best: Int[Array, ""]  # a rank
    pcs: Float[Array, ""]
    means: Float[Array, " k"]
    stderr: Float[Array, " k"]  # widened so that mean ± 1.96 stderr is a 95% interval
    fit_p_value: Float[Array, ""] | float = 1.0  # near 0 when the data reject the policy's model
    # What `confidence` is compared with, if stopping calls for more caution than `pcs` has.
    stopping_pcs: Float[Array, ""] | None = None
    gap_stderr: Float[Array, " k"] | None = None  # of each mean less the best's, if they correlate
    feasible: Float[Array, " k"] | None = None  # with constraints, the chance that each design is

    @property
    def gap_errors(self) -> Float[Array, " k"]:
        """`gap_stderr`, or what it is for independent means."""
        if self.gap_stderr is None:
            return jnp.hypot(self.stderr, self.stderr[self.best])
        return self.gap_stderr

    def completed(self) -> "Estimate":
        """With every field an array of a set type, so that estimates can be chosen between."""
        stopping = self.pcs if self.stopping_pcs is None else self.stopping_pcs
        gap = self.gap_errors
        feasible = jnp.ones_like(self.means) if self.feasible is None else self.feasible
        numbers = self.pcs, self.means, self.stderr, self.fit_p_value, stopping, gap, feasible
        dtype = jnp.result_type(float)
        return Estimate(
            jnp.asarray(self.best, jnp.int32), *(jnp.asarray(n, dtype) for n in numbers)
        )

    def reaches(self, confidence: Float[Array, ""] | float) -> Bool[Array, ""]:
        return (self.pcs if self.stopping_pcs is None else self.stopping_pcs) >= confidence


class Policy:
    """A rule for where to simulate next and what to select: pure functions of the state.

    Subclass it and write `shares` or `allocate`; the rest has defaults. A policy is a pytree.
    The attributes named in `traced` are its leaves, and the others must be hashable.
    """

    traced: ClassVar[tuple[str, ...]] = ()
    initial: int = 2
    batch: int | None = 14
    # Whether `allocate` copes with any data, or none, so that `ask` need not see to the start.
    starts_itself: ClassVar[bool] = False
    # Whether runs are spent on confirming the selection even when no `confidence` is given.
    confirms_unasked: ClassVar[bool] = False
    # Whether, on common random numbers, it gives way to a paired race among its contenders.
    races_in_pairs: ClassVar[bool] = False
    # Whether, under constraints, its runs may be sent to wherever the doubt is largest.
    steers_by_doubt: ClassVar[bool] = True
    # Raise it when the policy's decisions change, so that no checkpoint blends old and new.
    revision: ClassVar[int] = 1

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        jax.tree_util.register_pytree_node(cls, _flatten, lambda *parts: _unflatten(cls, *parts))

    def __post_init__(self) -> None:
        # Two replications are the fewest that show the noise.
        object.__setattr__(self, "initial", checks.whole_number("initial", self.initial, 2, 10**6))
        if self.batch is not None:
            object.__setattr__(self, "batch", checks.whole_number("batch", self.batch, 1, 10**8))

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in _flatten(self)[1])
        return f"{type(self).__name__}({settings})"

    @property
    def uses_gradients(self) -> bool:
        """Whether gradients are simulated and paid for."""
        return False

    @property
    def needs_gradients(self) -> bool:
        """Whether the policy is lost without them."""
        return self.uses_gradients

    @property
    def reads_table(self) -> bool:
        """If False, a study keeps `state.moments` alone, and a round's work is constant."""
        return True

    def check_designs(self, grid: Geometry) -> None:
        """Raise if the policy cannot serve designs of this kind. By default it serves all."""

    def start(self, grid: Geometry) -> Plan:
        """The first batch. By default, `initial` replications at every design."""
        return Plan.over_all(jnp.full(grid.size, self.initial, jnp.int32))

    def batch_size(self, spent: Int[Array, ""], num_designs: int) -> Int[Array, ""]:
        """The size of the next batch, when the budget allows it."""
        if self.batch is None:
            raise ValueError(f"batch must be a whole number for {type(self).__name__}, not None")
        return jnp.full_like(spent, self.batch)

    def round_size(self, state: State) -> Int[Array, ""]:
        """`batch_size`, for a single selection, in which it may also depend on the data."""
        return self.batch_size(state.spent, state.grid.size)

    def shares(self, state: State) -> Float[Array, " k"]:
        """Each design's share of the next batch. A relaxed rollout needs this form."""
        raise NotImplementedError(f"{type(self).__name__} does not define shares(state)")

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        """Exactly `size` replications. By default, `shares` in whole numbers."""
        shares = jnp.asarray(self.shares(state), float)
        if shares.shape != (state.grid.size,):
            raise ValueError(
                f"{type(self).__name__}.shares must give one number for each of the "
                f"{state.grid.size} designs, not shape {shares.shape}"
            )
        sound = jnp.all(jnp.isfinite(shares) & (shares >= 0)) & jnp.any(shares > 0)
        # Negative counts make the status BAD_PLAN.
        return Plan.over_all(jnp.where(sound, apportion(shares, size, state.spent), -1))

    def estimate(self, state: State) -> Estimate:
        """By default the lowest sample mean, with Slepian's lower bound on its PCS."""
        found = compare_sample_means(state.table, state.tolerance)
        return Estimate(
            found.best, found.pcs, found.means, found.stderr, gap_stderr=found.gap_stderr
        )


def require_variables(policy: Policy, grid: Geometry) -> None:
    if not grid.ordered:
        raise ValueError(
            f"{type(policy).__name__} fits a model over the designs' variables, and names have "
            "none: use the default policy, or OCBA"
        )


def require_one_variable(policy: Policy, grid: Geometry) -> None:
    require_variables(policy, grid)
    if isinstance(grid, Space):
        raise ValueError(
            f"{type(policy).__name__} needs designs with one numeric variable, and these have "
            f"{grid.dimension} variables: use KrigingOCBAG, OCBAG or OCBA"
        )


def checked_policy(policy: Any) -> Policy:
    if isinstance(policy, type) and issubclass(policy, Policy):
        raise TypeError(f"policy must be an instance: write {policy.__name__}()")
    if not isinstance(policy, Policy) or type(policy) is Policy:
        raise TypeError(
            f"policy must be a Policy, such as OCBAG() or SplineOCBAG(), not {policy!r}"
        )
    return policy


def _flatten(policy: Policy) -> tuple[list[Any], tuple[tuple[str, Any], ...]]:
    fixed = tuple(item for item in vars(policy).items() if item[0] not in policy.traced)
    for name, value in fixed:
        try:
            hash(value)
        except TypeError:
            raise TypeError(
                f"{type(policy).__name__}.{name} is not hashable; if it holds arrays, declare "
                f"traced = ({name!r},) in the class"
            ) from None
    return [getattr(policy, name) for name in policy.traced], fixed


def _unflatten(cls: type[Policy], fixed: Any, leaves: Any) -> Policy:
    policy = object.__new__(cls)
    vars(policy).update(fixed)
    vars(policy).update(zip(cls.traced, leaves, strict=True))
    return policy
