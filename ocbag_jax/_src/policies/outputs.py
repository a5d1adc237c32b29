"""What a model makes of a state's other outputs: the constraints, and the further objectives."""

import jax
import jax.numpy as jnp

from ocbag_jax._src.allocation.feasibility import Bounded, Feasibility
from ocbag_jax._src.base.pytree import take
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.fits.models import Model, sample_means
from ocbag_jax._src.fits.posterior import Posterior
from ocbag_jax._src.fits.two_outcomes import TwoOutcomes
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.samples.summary import Summary

SURELY_FEASIBLE = 0.9  # unless a confidence is given


def feasibility_of(state: State, model: Model) -> Feasibility | None:
    """None if every design may be selected."""
    if state.bounds is None:
        allowed = None if state.allowed is None else jnp.asarray(state.allowed)
        return None if allowed is None else Feasibility(allowed.astype(float), allowed, allowed)
    bounds, has_runs = jnp.asarray(state.bounds), state.table.seen
    # Models expect the far side to be the high one, so a lone lower bound is turned over.
    signs = jnp.where(jnp.isinf(bounds[:, 1]), -1, 1).astype(bounds.dtype)

    def bounded(row: tuple[Summary, jax.Array, jax.Array]) -> tuple[Bounded, jax.Array]:
        table, sign, ends = row
        table = table.rescaled(0, sign, 1)
        output = Bounded(model(state.grid, table), jnp.min(sign * ends), jnp.max(sign * ends))
        own = sample_means(state.grid, table).chance_between(output.lower, output.upper)
        if table.tails is not None:
            two = TwoOutcomes.of(table)
            # No runs could show that a rate is exactly 0 or 1, so such a bound is left to the rest.
            inner = two.chance_between(output.lower, output.upper)
            own = jnp.where(two.fits & jnp.any(inner > 0), inner, own)
        return output, output.chance(jnp.where(has_runs, own, 0))

    found, chances = jax.lax.map(
        bounded, (take(_outputs(state), slice(len(bounds))), signs, bounds)
    )
    allowed = jnp.ones_like(has_runs) if state.allowed is None else jnp.asarray(state.allowed)
    chance = jnp.where(allowed, jnp.prod(chances, axis=0), 0)
    level = jnp.asarray(SURELY_FEASIBLE if state.confidence is None else state.confidence)
    outputs = tuple(take(found, row) for row in range(len(bounds)))
    return Feasibility.at_level(level, chance, allowed, has_runs, outputs)


def further_objectives(state: State, model: Model) -> tuple[Posterior, ...]:
    """The objectives after the first, turned so that lower is better."""
    if state.objectives is None:
        return ()
    index, scales = map(jnp.asarray, state.objectives)

    def posterior(row: tuple[Summary, jax.Array]) -> Posterior:
        table, scale = row
        return model(state.grid, table.rescaled(0, jnp.sign(scale), 1)).scaled(jnp.abs(scale))

    found = jax.lax.map(posterior, (take(_outputs(state), index), scales))
    return tuple(take(found, row) for row in range(len(scales)))


def _outputs(state: State) -> Summary:
    """With a leading axis, so that one copy of a model serves them all. They have no gradients."""
    tables = [output.with_partials().values_only() for output in state.table.outputs]
    return jax.tree.map(lambda *leaves: joining.stack(leaves), *tables)
