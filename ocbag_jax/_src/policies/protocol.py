"""The protocol that every policy follows, ours and yours."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from ocbag_jax._src.allocation.goals.goals import Goal, Top
from ocbag_jax._src.allocation.rules.rounding import apportion, fill_in_order
from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import masked
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.fusion import total
from ocbag_jax._src.designs.geometry import Space
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.policies.estimate import Estimate, by_sample_means
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.summary import Plan

Method = TypeVar("Method", bound=Callable)


def declares(**facts: object) -> Callable[[Method], Method]:
    """Mark a method with what is true of it. A subclass's own method makes no such promise."""

    def mark(method: Method) -> Method:
        vars(method).update(facts)
        return method

    return mark


class Answers(NamedTuple):
    """A policy's answers for one state. Each is worked out only if it is called."""

    estimate: Callable[[], Estimate]
    allocate: Callable[[Array], Plan]  # of the size


class Policy:
    """A rule for where to simulate next and what to select: pure functions of the state.

    Subclass it and write `shares` or `allocate`; the rest has defaults. A policy is a pytree.
    The attributes named in `traced` hold its weights, as any pytree. The others must be hashable.
    """

    traced: ClassVar[tuple[str, ...]] = ()
    initial: int = 2
    batch: Any = 14
    schedules: ClassVar[tuple[str | None, ...]] = (None,)  # what `batch` may be, but for a number
    # Whether runs are spent on confirming the selection even when no `confidence` is given.
    confirms_unasked: ClassVar[bool] = False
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
        if self.batch not in self.schedules:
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
    def uses_budget(self) -> bool:
        """Whether it reads `state.budget`. A study then plays each budget on its own."""
        return False

    @property
    def reads_table(self) -> bool:
        """If False, a study keeps `state.moments` alone, and a round's work is constant."""
        return True

    def check_designs(self, grid: Geometry) -> None:
        """Raise if the policy cannot serve designs of this kind. By default it serves all."""

    def serves(self, goal: Goal) -> bool:
        """Whether it can select this set. The default `estimate` can, whatever the allocation."""
        return getattr(self.estimate, "selects_sets", False)

    def start(self, grid: Geometry) -> Plan:
        """The first batch. By default, `initial` replications at every design."""
        return Plan.over_all(masked(grid.present, jnp.full(grid.size, self.initial, jnp.int32), 0))

    def batch_size(self, spent: Int[Array, ""], num_designs: int) -> Int[Array, ""]:
        """The size of the next batch, when the budget allows it."""
        if self.batch is None:
            raise ValueError(f"batch must be a whole number for {type(self).__name__}, not None")
        return jnp.full_like(spent, self.batch)

    def round_size(self, state: State) -> Int[Array, ""]:
        """The size of this state's next batch. In a single selection it may depend on the data."""
        if state.next_batch is not None:
            return state.next_batch
        return self.batch_size(state.spent, state.grid.count)

    def shares(self, state: State) -> Float[Array, " k"]:
        """Each design's share of the next batch. A relaxed rollout needs this form."""
        raise NotImplementedError(f"{type(self).__name__} does not define shares(state)")

    def allocate(self, state: State, size: Int[Array, ""]) -> Plan:
        """Exactly `size` replications. By default, `shares` in whole numbers."""
        shares = checked_shares(self, self.shares(state), state)
        sound = jnp.all(jnp.isfinite(shares) & (shares >= 0)) & jnp.any(shares > 0)
        # Negative counts make the status BAD_PLAN.
        return Plan.over_all(jnp.where(sound, apportion(shares, size, state.spent), -1))

    @declares(selects_sets=True)
    def estimate(self, state: State) -> Estimate:
        """By default the lowest sample mean, with Slepian's lower bound on its PCS."""
        return by_sample_means(state)

    # What follows is for the drivers. A policy seldom needs to change it.

    @property
    def as_named(self) -> "Policy":
        """The policy that the user gave."""
        return self

    @property
    def has_guarantee(self) -> bool:
        """Whether it stops by itself, with a guarantee that rests on its own order of runs."""
        return False

    @property
    def needs_every_design(self) -> bool:
        """Whether it is lost when a design always fails."""
        return self.has_guarantee

    @property
    def weighs_gradients(self) -> bool:
        """Whether its estimate's posterior allows for gradients that are wrong."""
        return False

    def at_confidence(self, confidence: ArrayLike | None, tolerance: ArrayLike) -> "Policy":
        """The policy for a run that may stop at this confidence."""
        return self

    def coarse_size(self, state: State, pcs: Array | None) -> Int[Array, ""] | None:
        """A larger batch that a rollout may take to save rounds. It has `pcs` if it may stop."""
        return None

    def without_gradients(self) -> "Policy":
        """The same decisions for data that have no gradients, perhaps from a smaller program."""
        return self

    def serves_constraints(self) -> bool:
        """Whether it heeds `state.bounds` and `state.allowed` itself."""
        return getattr(self.estimate, "heeds_bounds", False)

    def fitted_to(self, state: State) -> "Answers":
        """`estimate` and `allocate` for this state, in a form that lets the two share a fit."""
        return Answers(lambda: self.estimate(state), lambda size: self.allocate(state, size))

    def lacking_of_start(self, state: State) -> Plan | None:
        """What the data lack of the first batch, or None if `allocate` copes with any data."""
        start = self.start(state.grid)
        return Plan(start.index, jnp.maximum(start.counts - state.table.count[start.index], 0))

    def after_start(self, state: State, size: Array, allocate: Callable[[Array], Plan]) -> Plan:
        """Exactly `size` replications: what the data lack of the start, and then `allocate`'s."""
        lacking = self.lacking_of_start(state)
        if lacking is None:
            return allocate(size)
        first = fill_in_order(lacking.counts, size)
        # With no data there is nothing to allocate by, so a large first batch is all start.
        first += apportion(lacking.counts, jnp.where(state.spent == 0, size - total(first), 0))
        rest = size - total(first)
        later = allocate(rest)
        ranks = joining.concatenate([lacking.index, later.index.astype(jnp.int32)])
        counts = jnp.where(rest > 0, later.counts, 0).astype(jnp.int32)
        return Plan(ranks, joining.concatenate([first, counts]))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Fixed:
    """A function among a policy's weights, such as a network's activation. It is no leaf."""

    function: Callable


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
    weights = [getattr(policy, name) for name in policy.traced]
    return jax.tree.map(lambda leaf: Fixed(leaf) if callable(leaf) else leaf, weights), fixed


def _unflatten(cls: type[Policy], fixed: Any, leaves: Any) -> Policy:
    policy = object.__new__(cls)
    vars(policy).update(fixed)
    weights = jax.tree.map(
        lambda leaf: leaf.function if isinstance(leaf, Fixed) else leaf,
        list(leaves),
        is_leaf=lambda node: isinstance(node, Fixed | Policy),
    )
    vars(policy).update(zip(cls.traced, weights, strict=True))
    return policy


class Wrapper(Policy):
    """A policy that runs another, and needs of a problem what that one needs."""

    traced = ("policy",)
    policy: Policy

    @property
    def uses_gradients(self) -> bool:
        return self.policy.uses_gradients

    @property
    def needs_gradients(self) -> bool:
        return self.policy.needs_gradients

    @property
    def uses_budget(self) -> bool:
        return self.policy.uses_budget


def checked_shares(policy: Policy, shares: ArrayLike, state: State) -> Float[Array, " k"]:
    found = jnp.asarray(shares, float)
    if found.shape != (state.grid.size,):
        raise ValueError(
            f"{type(policy).__name__}.shares must give one number for each of the "
            f"{state.grid.size} designs, not shape {found.shape}"
        )
    return found


def check_goal(policy: Policy, goal: Goal | None) -> None:
    if goal is None or policy.serves(goal):
        return
    asked = f"the top {goal.size}" if isinstance(goal, Top) else f"a {type(goal).__name__} set"
    baseline = "OCBAm" if isinstance(goal, Top) else "EqualAllocation"
    raise ValueError(
        f"{type(policy.as_named).__name__} cannot select {asked}: use the default policy, or "
        f"{baseline}"
    )


def start_on(grid: Geometry, ranks: ArrayLike, initial: int) -> Plan:
    """A plan of `initial` replications at each of these designs."""
    index = jnp.asarray(ranks, jnp.int32)
    return Plan(index, jnp.where(index < grid.count, jnp.int32(initial), 0))


def require_variables(policy: Policy, grid: Geometry) -> None:
    if not grid.ordered:
        raise ValueError(
            f"{type(policy).__name__} fits a model over the designs' variables, and names have "
            "none: use the default policy"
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
