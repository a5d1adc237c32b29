"""Penalties: means so far above the rest that they would leave no digits for the others."""

import dataclasses

from jaxtyping import Array, Bool, Float

from ocbag_jax._src.base.arrays import namespace, ratio, root
from ocbag_jax._src.samples.summary import Summary, degrees_of_freedom

# A mean is a penalty when it is this many times further from the best than all below it.
PENALTY_RATIO = 30.0
REGIME_RATIO = 5.0  # of two neighbours' standard deviations, beyond which the mean may jump
# float32 resolves the gap between the best two designs beside a mean this many times further off.
_RESOLVED_RATIO = 1e6
_STEADY = 10.0  # standard deviations from the best, beyond which a penalty is no rare event
_STEEPEST = 1e3  # ceilings over half the range; a steeper finite difference has crossed a penalty


def lowest_mean(table: Summary) -> Float[Array, ""]:
    """Of the designs with data; 0 when there are none."""
    xp, seen = namespace(table.value_mean), table.count > 0
    return xp.where(xp.any(seen), xp.min(xp.where(seen, table.value_mean, xp.inf)), 0)


def penalty_ceiling(table: Summary) -> Float[Array, ""]:
    """How far above the lowest mean a mean may lie without being a penalty. It may be infinite."""
    xp, seen = namespace(table.value_mean), table.count > 0
    height = xp.where(seen, table.value_mean - lowest_mean(table), 0)
    sd = root(ratio(table.value_scatter, degrees_of_freedom(table.count)))
    others, reach = seen & (height > 0), height + sd
    nearest = xp.min(xp.where(others, reach, xp.inf)) + xp.max(xp.where(height == 0, sd, 0))
    typical = xp.exp(ratio(xp.sum(xp.log(xp.where(others, reach, 1))), xp.sum(others)))
    # Widen twice from a typical height, so that a wall which rises by steps stays in the fit.
    scale = xp.maximum(xp.minimum(typical / 1e3, nearest) * 1e3, nearest)
    for _ in range(2):
        scale = xp.max(xp.where(height / PENALTY_RATIO <= scale, reach, 0))
    ceiling = xp.minimum(scale * PENALTY_RATIO, nearest * _RESOLVED_RATIO)
    return xp.where(xp.any(others), ceiling, xp.inf)


def capped(table: Summary, ceiling: Float[Array, ""]) -> tuple[Summary, Bool[Array, " k"]]:
    """The table with its penalties lowered to the ceiling, and which designs those are.

    A penalty's scatter shrinks with its height, so a rare huge loss stays a rare large one. Its
    gradients are left out.
    """
    xp, lowest = namespace(table.value_mean), lowest_mean(table)
    height = xp.where(table.count > 0, table.value_mean - lowest, 0)
    penalised = height > ceiling
    shrink = xp.where(penalised, ceiling, 1) / xp.where(penalised, height, 1)
    sd = root(ratio(table.value_scatter, degrees_of_freedom(table.count)))
    steady = penalised & (height / _STEADY > sd)
    steepness = xp.abs(table.gradient_mean) + xp.sqrt(
        ratio(table.gradient_scatter, table.gradient_count)
    )
    lowered = dataclasses.replace(
        table.keeping_gradients(table.per_partial(~penalised) & (steepness / _STEEPEST <= ceiling)),
        value_mean=xp.where(penalised, lowest + ceiling, table.value_mean),
        value_scatter=xp.where(steady, 0, table.value_scatter * shrink * shrink),
    )
    return lowered, penalised
