"""The models: each turns a state's `grid` and `table` into a posterior of the designs' means."""

import types

from ocbag_jax._src.fits import prior
from ocbag_jax._src.fits.models import independent, kriging, sample_means, spline
from ocbag_jax._src.fits.posterior import Posterior

# The prior probability of each model's hypotheses. `Posterior.with_prior` tries others.
PRIOR = types.MappingProxyType(
    {model: types.MappingProxyType(weights) for model, weights in prior.WEIGHTS.items()}
)

__all__ = ["PRIOR", "Posterior", "independent", "kriging", "sample_means", "spline"]
