"""The protocol that every policy follows, ours and yours."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ocbag_jax._src.allocation.rounding import apportion
from ocbag_jax._src.base import checks
from ocbag_jax._src.base.pytree import pytree
from ocbag_jax._src.designs.grid import Grid
from ocbag_jax._src.fits.heavy_tails import missed_event_variance, variance_worth
from ocbag_jax._src.fits.sample_means import sample_variances
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples import normal
from ocbag_jax._src.samples.plan import Plan
from ocbag_jax._src.samples.summary import degrees_of_freedom

Z_95 = 1.959964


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

    def start(self, grid: Grid) -> Plan:
        """The first batch. By default, `initial` replications at every design."""
        return Plan.over_all(jnp.full(grid.size, self.initial, jnp.int32))

    def batch_size(self, spent: Int[Array, ""], num_designs: int) -> Int[Array, ""]:
        """The size of the next batch, when the budget allows it."""
        if self.batch is None:
            raise ValueError(f"batch must be a whole number for {type(self).__name__}, not None")
        return jnp.full_like(spent, self.batch)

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
        table = state.table
        dtype, seen = table.value_mean.dtype, table.count > 0
        noise_var = sample_variances(table) + missed_event_variance(table)
        variance = noise_var / jnp.maximum(table.count, 1).astype(dtype)
        dof = degrees_of_freedom(table.count).astype(dtype) * variance_worth(table)
        best = jnp.argmin(jnp.where(seen, table.value_mean, jnp.inf)).astype(jnp.int32)
        gaps, gap_variance = table.value_mean - table.value_mean[best], variance + variance[best]
        own = variance / gap_variance
        welch = 1 / (own**2 / jnp.maximum(dof, 0.5) + (1 - own) ** 2 / jnp.maximum(dof[best], 0.5))
        scores = normal.from_student((gaps + state.tolerance) / jnp.sqrt(gap_variance), welch)
        beaten = jnp.where(seen, 1 - normal.tail(scores), 0.5).at[best].set(1)
        stderr = jnp.sqrt(variance) * normal.student_quantile(Z_95, dof) / Z_95
        return Estimate(best, jnp.prod(beaten), table.value_mean, jnp.where(seen, stderr, jnp.inf))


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
