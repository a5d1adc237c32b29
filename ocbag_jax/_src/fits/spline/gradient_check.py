"""Do the gradients belong to the values?"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ocbag_jax._src.designs.grid import Grid
from ocbag_jax._src.fits.spline.model import SplineData, filter_all
from ocbag_jax._src.fits.spline.noise import Noise
from ocbag_jax._src.samples.summary import Summary

FACTORS = (-1.0, 0.5, 2.0)
_PRIOR_WIDTH = 3.0  # Bayes factors need a proper prior
# A dip or a wave between the designs that have data can pass for a wrong gradient.
ODDS_WITH_ALL_SEEN, ODDS_WITH_GAPS = 200.0, 1e5


def raises_alarm(grid: Grid, table: Summary) -> Bool[Array, ""]:
    odds = jnp.where(jnp.all(table.count > 0), ODDS_WITH_ALL_SEEN, ODDS_WITH_GAPS)
    return log_odds_against(grid, table) > jnp.log(odds)


def log_odds_against(grid: Grid, table: Summary) -> Float[Array, ""]:
    """The log Bayes factor of "the gradients are wrong" over "they are the mean's derivative".

    Wrong means off by one of `FACTORS`, or the derivative of some unrelated curve. Every
    hypothesis chooses its own roughness, so a rough mean is not mistaken for a wrong gradient.
    """
    data = SplineData.of(grid, table)
    data = data._replace(noise=_cautious(data.noise))
    joint = data.evidence()
    alone = data._replace(table=data.table.values_only()).evidence()
    candidates = [
        joint._replace(
            lean=joint.lean * factor,
            gradient=joint.gradient / factor,
            gradient_weight=joint.gradient_weight * factor**2,
        )
        for factor in (1.0, *FACTORS)
    ]
    candidates += [alone, joint._replace(value_weight=jnp.zeros_like(joint.value_weight))]
    stacked = jax.tree.map(lambda *rows: jnp.stack(rows), *candidates)
    models = data.models()
    scores = jax.vmap(lambda evidence: filter_all(evidence, models, _PRIOR_WIDTH)[1])(stacked)
    evidence = jax.nn.logsumexp(scores, axis=1)

    # The filter leaves out the readings' constants, and one of the prior's for each curve.
    seen = table.count > 0
    readings = 0.5 * jnp.sum(jnp.log(jnp.where(seen, alone.value_weight / joint.value_weight, 1)))
    unrelated = evidence[-2] + evidence[-1] + readings - float(np.log(1000 * _PRIOR_WIDTH**3))
    wrong = jax.nn.logsumexp(jnp.append(evidence[1:-2], unrelated)) - float(
        np.log(len(FACTORS) + 1)
    )
    return jnp.where(data.has_gradients, wrong - evidence[0], 0)


def _cautious(noise: Noise) -> Noise:
    """Wider noise with the same covariance, since a variance that is too low raises an alarm."""
    value_var, gradient_var = (
        1.25 * jnp.maximum(var, jnp.exp(jnp.mean(jnp.log(var))))
        for var in (noise.value_var, noise.gradient_var)
    )
    kept = jnp.sqrt(noise.value_var / value_var) * jnp.sqrt(noise.gradient_var / gradient_var)
    return Noise(value_var, gradient_var, noise.correlation * kept, noise.dof)
