"""One way to drive any optax optimiser, whatever extra arguments it asks for."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

Optimizer = object  # an `optax.GradientTransformation`; optax is imported only when it is used


class Descent(NamedTuple):
    """Parameters and the optimiser's state. With `optax.lookahead` the parameters are a pair."""

    parameters: PyTree
    state: PyTree

    @staticmethod
    def start(optimizer: Optimizer, point: Array) -> "Descent":
        import optax  # slow to import, and most runs never need it

        if not (callable(getattr(optimizer, "init", None)) and hasattr(optimizer, "update")):
            raise TypeError(
                f"optimizer must be one of optax's, such as optax.adam(0.1), not {optimizer!r:.80}"
            )
        parameters = point
        if "lookahead" in optimizer.init.__qualname__:  # type: ignore[attr-defined]
            parameters = optax.LookaheadParams.init_synced(point)
        return Descent(parameters, optimizer.init(parameters))  # type: ignore[attr-defined]

    @property
    def point(self) -> Array:
        return getattr(self.parameters, "fast", self.parameters)

    def step(
        self,
        optimizer: Optimizer,
        direction: Array,
        value: Array,
        loss: Callable[[Array], Array],
        tidy: Callable[[Array], Array] = lambda point: point,
    ) -> "Descent":
        """`direction` stands for the gradient. `tidy` is applied to the new point."""
        import optax

        extra = {"value": value, "grad": direction, "value_fn": loss}
        if "Sophia" in str(jax.tree.structure(self.state)):
            extra = {"obj_fn": loss}
        try:
            with jax.numpy_dtype_promotion("standard"):  # optax mixes its step count with floats
                update = optax.with_extra_args_support(optimizer).update
                change, state = update(direction, self.state, self.parameters, **extra)
                moved = optax.apply_updates(self.parameters, change)
        except (AttributeError, IndexError, TypeError, ValueError) as error:
            raise TypeError(
                "the optimiser must work on one flat array, from its gradient and at most the "
                f"arguments value, grad, value_fn or obj_fn. This one raised: {error}"
            ) from error
        kept = jax.tree.map(
            lambda new, old: tidy(jnp.where(jnp.isfinite(new), new, old)), moved, self.parameters
        )
        return Descent(
            kept,
            jax.tree.map(
                lambda new, old: (
                    new.astype(old.dtype)
                    if hasattr(old, "dtype") and new.dtype != old.dtype
                    else new
                ),
                state,
                self.state,
            ),
        )
