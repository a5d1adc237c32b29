"""What the default policies for numbers share: they explore the range, and are otherwise greedy."""

import copy

import jax.numpy as jnp
from jaxtyping import Array, Int

from ocbag_jax._src.allocation.exploring import exploring_runs
from ocbag_jax._src.policies.modelled import ModelPolicy
from ocbag_jax._src.policies.protocol import Policy
from ocbag_jax._src.policies.state import State

EXPLORING = 2.0  # times the root of the replications: spread evenly, to find what the model missed


class GreedyPolicy(ModelPolicy):
    """It surveys the range, keeps a few runs for exploring, and places the rest greedily."""

    confirms_unasked = True
    use_gradients: bool = True

    @property
    def uses_gradients(self) -> bool:
        return self.use_gradients

    @property
    def needs_gradients(self) -> bool:
        return False

    @property
    def weighs_gradients(self) -> bool:
        return True

    def without_gradients(self) -> Policy:
        plain = copy.copy(self)
        vars(plain)["use_gradients"] = False
        return plain

    def survey(self, state: State) -> Int[Array, ""] | int:
        """How many designs are seen before the model is trusted to allocate."""
        raise NotImplementedError

    def lacking_of_start(self, state: State) -> None:
        """The survey sees to the start."""

    def reserved(self, state: State, size: Array) -> Array:
        counts, order = state.table.count, jnp.asarray(state.grid.spread_order)
        survey = jnp.minimum(self.survey(state), len(order))
        spread = exploring_runs(counts[order], state.spent, size, survey, self.initial, EXPLORING)
        return jnp.zeros_like(counts).at[order].set(spread)
