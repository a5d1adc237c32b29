"""This project's policies for numbers and for points, and two Bayesian ones for names."""

import copy
import dataclasses
from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array, Int

from ocbag_jax._src.allocation.goals.goals import Goal
from ocbag_jax._src.allocation.goals.standing import Standing
from ocbag_jax._src.allocation.rules.greedy import exploring_runs, greedy
from ocbag_jax._src.allocation.rules.own_runs import knowledge_gradient, top_two
from ocbag_jax._src.allocation.rules.rounding import Counts, Shares, Size
from ocbag_jax._src.base.arrays import masked
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.fits import models
from ocbag_jax._src.fits.points import Points
from ocbag_jax._src.fits.posterior import Posterior
from ocbag_jax._src.policies import protocol
from ocbag_jax._src.policies.modelled import ModelPolicy
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import State, confidence_or
from ocbag_jax._src.samples.summary import Plan, Summary

SURVEY = 17  # designs, in one variable
SURVEY_WITH_GRADIENTS = 6  # designs for each variable
SURVEY_WITH_VALUES = 9
LEAST_COARSE = 8  # runs, to which a coarse batch adds a part of those spent


class GreedyPolicy(ModelPolicy):
    """A policy that surveys the range, keeps some runs to explore, and places the rest greedily."""

    weighs_gradients = True
    needs_gradients = False
    confirms_unasked = True
    schedules = None, "fine"
    use_gradients: bool = True

    @property
    def uses_gradients(self) -> bool:
        return self.use_gradients

    def without_gradients(self) -> Policy:
        plain = copy.copy(self)
        vars(plain)["use_gradients"] = False
        return plain

    def survey(self, state: State) -> Int[Array, ""] | int:
        """How many designs are seen before the model is trusted to allocate."""
        raise NotImplementedError

    def fine_size(self, spent: Int[Array, ""], num_designs: int) -> Int[Array, ""]:
        """The default batch of a single selection."""
        raise NotImplementedError

    def coarsest(self, grid: Geometry) -> float:
        """The largest batch of a study, as a fraction of the runs spent."""
        raise NotImplementedError

    def batch_size(self, spent: Int[Array, ""], num_designs: int) -> Int[Array, ""]:
        if self.batch in self.schedules:
            return self.fine_size(spent, num_designs)
        return super().batch_size(spent, num_designs)

    def coarse_size(self, state: State, pcs: Array | None) -> Int[Array, ""] | None:
        """At most a third of the runs that a stop still needs, if the risk falls exponentially."""
        if self.batch is not None or type(self).batch_size is not GreedyPolicy.batch_size:
            return None
        growth: Array | float = self.coarsest(state.grid)
        if pcs is not None:
            allowed = jnp.maximum(1 - confidence_or(state, 1.0), 1e-30)
            needed = jnp.log(allowed) / jnp.log(jnp.clip(1 - pcs, 1e-7, 0.99)) - 1
            growth = jnp.minimum(needed / 3, growth)
        return LEAST_COARSE + (growth * state.spent.astype(float)).astype(jnp.int32)

    def lacking_of_start(self, state: State) -> None:
        """None, since the survey sees to the start."""

    def reserved(self, state: State, size: Array) -> Array:
        # A design that may not be run lacks nothing.
        counts = masked(state.allowed, state.table.count, state.spent + size)
        order = jnp.asarray(state.grid.spread_order)
        designs = jnp.minimum(state.grid.count, len(order))
        survey = jnp.minimum(self.survey(state), designs)
        spread = exploring_runs(counts[order], designs, state.spent, size, survey, self.initial)
        return jnp.zeros_like(counts).at[order].set(spread)


@dataclasses.dataclass(frozen=True)
class SplineOCBAG(GreedyPolicy):
    """The default policy. It learns how far the mean is from a quadratic, and how the noise varies.

    It starts on three designs and widens to seventeen. After that about 2√T of T replications are
    spread over the designs, and the rest go where they most raise the PCS.

    Args:
        initial: The replications at each design that it visits to explore.
        batch: The replications in a round. By default an eighth of those spent, and at least 10. A
            study takes up to 0.6 while a stop is far off, unless this is "fine".
        use_gradients: False ignores gradients, and does not pay for them.
    """

    revision = 5
    initial: int = 2
    batch: int | Literal["fine"] | None = None
    use_gradients: bool = True

    def check_designs(self, grid: Geometry) -> None:
        protocol.require_one_variable(self, grid)

    def model(self, grid: Geometry, table: Summary) -> Posterior:
        return models.spline(grid, table)

    def start(self, grid: Geometry) -> Plan:
        return protocol.start_on(grid, grid.spread_order[:3], self.initial)

    def survey(self, state: State) -> int:
        return SURVEY

    def fine_size(self, spent: Int[Array, ""], num_designs: int) -> Int[Array, ""]:
        survey_left = self.initial * jnp.minimum(SURVEY, num_designs) - spent
        growing = jnp.maximum(spent // 8, 10)
        return jnp.where(survey_left > 0, survey_left, growing)

    def coarsest(self, grid: Geometry) -> float:
        return 0.6


@dataclasses.dataclass(frozen=True)
class KrigingOCBAG(GreedyPolicy):
    """The default policy for designs with several variables.

    Its model is a quadratic plus a Matérn 5/2 Gaussian process, fitted to values and any partial
    derivatives. It learns a length for each variable, and how the noise varies. It first surveys
    the range, and then spends most of each batch where it most raises the PCS.

    Args:
        initial: The replications at each design that it visits to explore.
        batch: The replications in a round. By default a fifth of those spent, and at least 12. A
            study takes up to half, or 2 / d in d variables if that is less, while a stop is far
            off and unless this is "fine".
        use_gradients: False ignores gradients, and does not pay for them.
    """

    revision = 4
    initial: int = 2
    batch: int | Literal["fine"] | None = None
    use_gradients: bool = True

    def check_designs(self, grid: Geometry) -> None:
        protocol.require_variables(self, grid)

    def model(self, grid: Geometry, table: Summary) -> Posterior:
        return models.kriging(grid, table)

    def rule(self, standing: Standing, counts: Counts, size: Size) -> Shares:
        # A surface needs runs at more designs than a curve does.
        return greedy(standing, counts, size, parts=5)

    def start(self, grid: Geometry) -> Plan:
        return protocol.start_on(grid, grid.spread_order[:6], self.initial)

    def survey(self, state: State) -> Int[Array, ""]:
        sloped = self.use_gradients & jnp.any(state.table.gradient_count > 0)
        each = jnp.where(sloped, SURVEY_WITH_GRADIENTS, SURVEY_WITH_VALUES)
        return (each * max(Points.of(state.grid).dimension, 2)).astype(jnp.int32)

    def fine_size(self, spent: Int[Array, ""], num_designs: int) -> Int[Array, ""]:
        return jnp.maximum(spent // 5, 12)

    def coarsest(self, grid: Geometry) -> float:
        # The more variables there are, the more rounds it takes to find which designs contend.
        return 2 / max(Points.of(grid).dimension, 4)


class IndependentPolicy(ModelPolicy):
    """A policy that assumes no order among the designs, and whose batches grow with the runs."""

    revision = 4

    # This model pools the designs, and would write off one with an unlucky start. So the rule reads
    # each design's own runs.
    @protocol.declares(for_rule=models.sample_means)
    def model(self, grid: Geometry, table: Summary) -> Posterior:
        return models.independent(grid, table)

    @property
    def model_for_rule(self) -> models.Model | None:
        return getattr(self.model, "for_rule", None)

    def batch_size(self, spent: Int[Array, ""], num_designs: int) -> Int[Array, ""]:
        if self.batch is not None:
            return super().batch_size(spent, num_designs)
        return jnp.maximum(spent // 10, 5)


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

    def rule(self, standing: Standing, counts: Counts, size: Size) -> Shares:
        return knowledge_gradient(standing, counts, size)


@dataclasses.dataclass(frozen=True)
class TopTwo(IndependentPolicy):
    """The default policy for fewer than 64 names: a variant of `TopTwoThompson`, for batches.

    The leader is the lowest mean, and is not drawn. The batch is shared out by each challenger's
    chance of beating it, so no random numbers are needed. Those chances are sharpened, with a bonus
    for few runs and for much noise. A pair's runs are split as their standard deviations call for
    (You, Qin, Wang and Yang, 2023).

    Args:
        initial: The replications at every design to start with.
        batch: The replications in a round. By default a tenth of those spent, and at least 5.
    """

    confirms_unasked = True
    initial: int = 4
    batch: int | None = None

    def rule(self, standing: Standing, counts: Counts, size: Size) -> Shares:
        return top_two(standing, counts, size)
