"""The goal that a state sets."""

import jax
import jax.numpy as jnp

from ocbag_jax._src.allocation.goal import Bounded, Goal
from ocbag_jax._src.base.pytree import take
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.fits.models import Model, sample_means
from ocbag_jax._src.policies.state import State

SURELY_FEASIBLE = 0.9  # unless a confidence is given


def goal_of(state: State, model: Model) -> Goal:
    """`model` serves each constrained output, from its values alone."""
    if state.bounds is None and state.allowed is None:
        return Goal(state.tolerance)
    allowed = (
        jnp.ones(state.grid.size, bool) if state.allowed is None else jnp.asarray(state.allowed)
    )
    level = SURELY_FEASIBLE if state.confidence is None else state.confidence
    outputs = () if state.bounds is None else _bounded(state, model)
    return Goal.within(state.tolerance, outputs, allowed, state.table.count > 0, jnp.asarray(level))


def _bounded(state: State, model: Model) -> tuple[Bounded, ...]:
    bounds = jnp.asarray(state.bounds)
    # Models expect the far side to be the high one, so a lone lower bound is turned over.
    signs = jnp.where(jnp.isinf(bounds[:, 1]), -1, 1).astype(bounds.dtype)
    ends = signs[:, None] * bounds
    tables = [
        output.rescaled(0, sign, 1).with_partials().values_only()
        for output, sign in zip(state.table.outputs, signs, strict=False)
    ]
    stacked = jax.tree.map(lambda *leaves: joining.stack(leaves), *tables)
    found, alone = jax.lax.map(
        lambda table: (model(state.grid, table), sample_means(state.grid, table)), stacked
    )
    return tuple(
        Bounded(take(found, n), jnp.min(ends[n]), jnp.max(ends[n]), take(alone, n))
        for n in range(len(tables))
    )
