"""Two Bayesian policies with no model of the mean: each design has its own normal posterior."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ocbag_jax._src.allocation.goals import Goal
from ocbag_jax._src.allocation.own_runs import knowledge_gradient, top_two
from ocbag_jax._src.allocation.standing import Standing
from ocbag_jax._src.fits import models
from ocbag_jax._src.policies.modelled import ModelPolicy

BATCH_ONE_IN, SMALLEST_BATCH = 10, 5


class IndependentPolicy(ModelPolicy):
    """A policy that assumes no order among the designs, and whose batches grow with the runs."""

    revision = 3

    @property
    def model_for_rule(self) -> models.Model | None:
        """Each design's own runs, so that one with an unlucky start is not written off."""
        return models.sample_means if type(self).model is ModelPolicy.model else None

    def batch_size(self, spent: Int[Array, ""], num_designs: int) -> Int[Array, ""]:
        if self.batch is not None:
            return super().batch_size(spent, num_designs)
        return jnp.maximum(spent // BATCH_ONE_IN, SMALLEST_BATCH)


@dataclasses.dataclass(frozen=True)
class KnowledgeGradient(IndependentPolicy):
    """Run the design whose next replications most raise the expected value of the selection.

        KG_i = s_i f(−Δ_i / s_i)        f(z) = z Φ(z) + φ(z)

    Δ_i is the distance from design i's mean to the best of the others, and s_i the standard
    deviation of the change in its mean (Frazier, Powell and Dayanik, 2008).

    Args:
        initial: The replications at every design to start with.
        batch: The replications in a round. By default a tenth of those spent, and at least 5.
    """

    initial: int = 5
    batch: int | None = None

    def serves(self, goal: Goal) -> bool:
        return False

    def rule(
        self, standing: Standing, counts: Float[Array, " k"], size: Float[Array, ""]
    ) -> Float[Array, " k"]:
        return knowledge_gradient(standing, counts, size)


@dataclasses.dataclass(frozen=True)
class TopTwo(IndependentPolicy):
    """Top-two Thompson sampling (Russo, 2020), the default policy for fewer than 64 names.

    A leader is drawn by its chance of being the best, and then a challenger among the others. The
    batch is shared out by the chances that this gives, so no random numbers are needed. A pair's
    runs are split as their standard deviations call for (You, Qin, Wang and Yang, 2023), and
    the challengers' chances are sharpened, with a bonus for those that have few runs.

    Args:
        initial: The replications at every design to start with.
        batch: The replications in a round. By default a tenth of those spent, and at least 5.
    """

    confirms_unasked = True
    initial: int = 4
    batch: int | None = None

    def rule(
        self, standing: Standing, counts: Float[Array, " k"], size: Float[Array, ""]
    ) -> Float[Array, " k"]:
        return top_two(standing, counts, size)
