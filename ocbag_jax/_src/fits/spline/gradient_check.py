"""Do the gradients belong to the values?"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ocbag_jax._src.base.arrays import ratio
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.designs.grid import Grid
from ocbag_jax._src.fits.gradient_odds import GradientCheck
from ocbag_jax._src.fits.spline.model import SplineData, filter_all
from ocbag_jax._src.fits.spline.noise import Noise
from ocbag_jax._src.samples.summary import Summary

FACTORS = (-1.0, 0.5, 2.0)
_PRIOR_WIDTH = 3.0  # Bayes factors need a proper prior
_OFFSET = 3.0  # the offset that is tried, in standard errors of the values' overall slope


def check_gradients(grid: Grid, table: Summary) -> GradientCheck:
    return GradientCheck.of(log_odds_against(grid, table), jnp.all(table.count > 0))


def log_odds_against(grid: Grid, table: Summary) -> Float[Array, ""]:
    """The log Bayes factor of "the gradients are wrong" over "they are the mean's derivative".

    Wrong means off by one of `FACTORS`, off by a constant, or the derivative of an unrelated
    curve. Each hypothesis has its own roughness, so a rough mean is not taken for a wrong gradient.
    """
    data = SplineData.of(grid, table)
    data = data._replace(noise=_cautious(data.noise))
    joint = data.evidence()
    alone = data._replace(table=data.table.values_only()).evidence()
    candidates = [
        joint._replace(
            coupling=joint.coupling * factor,
            gradient=joint.gradient / factor,
            gradient_weight=joint.gradient_weight * factor**2,
        )
        for factor in (1.0, *FACTORS)
    ]
    offset = _OFFSET * _slope_stderr(grid.positions, alone.value_weight, joint.gradient_weight)
    candidates += [
        joint._replace(gradient=joint.gradient - shift, value=joint.value + joint.coupling * shift)
        for shift in (-offset, offset)
    ]
    candidates += [alone, joint._replace(value_weight=jnp.zeros_like(joint.value_weight))]
    stacked = jax.tree.map(lambda *rows: joining.stack(rows), *candidates)
    models = data.models()
    scores = jax.vmap(lambda evidence: filter_all(evidence, models, _PRIOR_WIDTH)[1])(stacked)
    evidence = jax.nn.logsumexp(scores, axis=1)

    # The filter leaves out the readings' constants, and one of the prior's for each curve.
    seen = table.count > 0
    readings = 0.5 * jnp.sum(jnp.log(jnp.where(seen, alone.value_weight / joint.value_weight, 1)))
    unrelated = evidence[-2] + evidence[-1] + readings - float(np.log(1000 * _PRIOR_WIDTH**3))
    wrong = jax.nn.logsumexp(joining.append(evidence[1:-2], unrelated)) - float(
        np.log(len(candidates) - 2)
    )
    return jnp.where(data.has_gradients, wrong - evidence[0], 0)


def _slope_stderr(x: Array, value_weight: Array, gradient_weight: Array) -> Float[Array, ""]:
    """Of the difference between a line's slope through the values and the mean gradient."""
    centred = x - ratio(jnp.sum(value_weight * x), jnp.sum(value_weight))
    information = joining.stack([jnp.sum(value_weight * centred**2), jnp.sum(gradient_weight)])
    return jnp.sqrt(jnp.sum(1 / jnp.maximum(information, 1e-6)))


def _cautious(noise: Noise) -> Noise:
    """Wider noise with the same covariance, since a variance that is too low raises an alarm."""
    value_var, gradient_var = (
        1.25 * jnp.maximum(var, jnp.exp(jnp.mean(jnp.log(var))))
        for var in (noise.value_var, noise.gradient_var)
    )
    kept = jnp.sqrt(noise.value_var / value_var) * jnp.sqrt(noise.gradient_var / gradient_var)
    return Noise(value_var, gradient_var, noise.correlation * kept, noise.dof, noise.seen_var)
