"""The models. Each answers "what are the means, given the runs?" with a posterior."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ocbag_jax._src.base.arrays import choose, ratio
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.compiler.fusion import map_where
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.fits import independent as independent_model
from ocbag_jax._src.fits import prior
from ocbag_jax._src.fits.hypotheses import CERTAIN, Hypotheses, Outliers
from ocbag_jax._src.fits.kriging import model as kriging_model
from ocbag_jax._src.fits.points import Points
from ocbag_jax._src.fits.posterior import Posterior
from ocbag_jax._src.fits.readings import SPREAD, Readings
from ocbag_jax._src.fits.spline import model as spline_model
from ocbag_jax._src.samples.summary import Summary, degrees_of_freedom

# The table has a column for each partial derivative.
Model = Callable[[Geometry, Summary], Posterior]
Fit = Callable[[Readings], Hypotheses]


@jax.jit
def spline(grid: Geometry, table: Summary) -> Posterior:
    """For one variable. Noise that designs share breaks its chain, so kriging then stands in."""
    if table.numbered is not None:
        return kriging(grid, table)
    return _on_each_scale(spline_model.fit, grid, table)


@jax.jit
def kriging(grid: Geometry, table: Summary) -> Posterior:
    """For any number of variables."""
    return _on_each_scale(kriging_model.fit, grid, table)


@jax.jit
def independent(grid: Geometry, table: Summary) -> Posterior:
    """For designs of any kind, whose order it ignores."""
    readings = Readings.of(grid, table.with_partials().values_only(), ordered=False)
    fit = independent_model.fit if table.numbered is None else kriging_model.fit_scattered
    return _mixture(fit(readings), readings, table)


@jax.jit
def sample_means(grid: Geometry, table: Summary) -> Posterior:
    """Each design is left to its own runs."""
    readings = Readings.of(grid, table.with_partials().values_only(), ordered=False)
    if table.numbered is None:
        unrelated = independent_model.unrelated(readings)
    else:
        unrelated = kriging_model.fit_scattered(readings, unrelated=True)
    zeros = jnp.zeros_like(unrelated.gaussians.mean)
    none_odd = dataclasses.replace(unrelated, odd=Outliers(zeros - CERTAIN, zeros, zeros))
    return _mixture(none_odd, readings, table)


def _on_each_scale(fit: Fit, grid: Geometry, table: Summary) -> Posterior:
    """The hypotheses on the designs' log scale, if they have one, and then on the plain one."""
    readings = Readings.of(grid, table)
    if grid.log_scale is None:
        return _mixture(fit(readings), readings, table)
    stretch = jnp.asarray(grid.log_scale.stretch)[:, : len(readings.means) - 1]
    positions = joining.stack([readings.points.positions, Points.of(grid).positions])
    factors = joining.stack([jnp.ones_like(stretch), 1 / stretch])
    differs = grid.log_scale.differs
    wanted = None if differs is None else joining.stack([True, differs])
    found = map_where(lambda scale: fit(readings.on_scale(*scale)), (positions, factors), wanted)
    used = True if wanted is None else jnp.repeat(wanted, len(found.components))
    components = tuple(
        component._replace(part=component.part * part)
        for part in (prior.LOG_SCALE, 1 - prior.LOG_SCALE)
        for component in found.components
    )
    flat = jax.tree.map(lambda x: x.reshape(len(components), *x.shape[2:]), found)
    evidence = jnp.where(used, flat.log_evidence, -jnp.inf)
    return _mixture(Hypotheses(flat.gaussians, flat.odd, evidence, components), readings, table)


def _mixture(found: Hypotheses, readings: Readings, table: Summary) -> Posterior:
    """The hypotheses, weighed by their prior and their evidence."""
    gaussians = found.gaussians
    odd = found.odd
    components = found.components
    log_weights = found.log_evidence + prior.log_prior(components).astype(readings.unit.dtype)
    finite = jnp.isfinite(log_weights + jnp.sum(gaussians.mean + gaussians.variance, axis=1))
    unbiased = np.array([not component.biased for component in components])
    possible = finite & (readings.has_gradients | unbiased)
    log_weights = jnp.maximum(jax.nn.log_softmax(jnp.where(possible, log_weights, -1e30)), -1e30)
    if len(components) > 1:
        # A hypothesis that rounding has spoilt has no weight, and must not spread its NaNs.
        spoilt = (~finite & jnp.any(finite))[:, None]
        numbers = gaussians.mean, gaussians.variance, odd
        mean, variance, odd = jax.tree.map(lambda x: jnp.where(spoilt, 1, x), numbers)
        gaussians = dataclasses.replace(gaussians, mean=mean, variance=variance)
    else:  # so its evidence is never worked out
        log_weights = jnp.zeros_like(log_weights)
    dof = jnp.where(readings.penalised, degrees_of_freedom(readings.counts[0]), readings.noise.dof)
    if table.numbered is not None:  # designs that share their streams repeat each other's scatter
        dof = jnp.minimum(dof, jnp.max(readings.counts[0]) - 1)
    return Posterior(
        log_weights,
        gaussians,
        _with_penalties(odd, gaussians.mean, readings, table),
        readings.noise.variance[0],
        jnp.maximum(dof, 1),
        readings.origin,
        readings.unit,
        _bias_log_odds(log_weights, found, readings) if len(readings.means) > 1 else None,
        jnp.any(readings.counts[1:] > 0, axis=1),
        components,
        readings.points.present,
    )


def _with_penalties(odd: Outliers, fitted: Array, readings: Readings, table: Summary) -> Outliers:
    """The outliers, with each design whose mean was capped a certain one, at its own mean."""
    runs = readings.counts[0]
    mean = jnp.minimum((table.value_mean - readings.origin) / readings.unit, 1e17)
    variance = ratio(table.value_scatter / readings.unit / readings.unit, runs * (runs - 1))
    certain = jnp.full_like(fitted, CERTAIN)
    own = Outliers(certain, mean[None] - fitted, jnp.minimum(variance, 1e34)[None])
    return choose(readings.penalised[None], own, odd)


def _bias_log_odds(log_weights: Array, found: Hypotheses, readings: Readings) -> Array:
    """That the values change in a way that the gradients do not show.

    A few designs can seldom tell a bias from a rough walk, and either way the gradients mislead.
    But while the range has gaps, a wave between the designs that have runs may be what seems rough.
    """
    counts = readings.counts[0]
    covered = jnp.all((counts > 0) | (readings.spread_rank >= SPREAD))
    biased, rough = np.array([(c.biased, "rough" in c.kinds) for c in found.components]).T
    misleading = biased | (covered & rough)
    against, sound = (
        jax.nn.logsumexp(jnp.where(side, log_weights, -1e30)) for side in (misleading, ~misleading)
    )
    # Few runs can understate the noise, which would raise an alarm.
    dof = jnp.sum(degrees_of_freedom(counts))
    return (against - sound) * dof / (dof + 20)
