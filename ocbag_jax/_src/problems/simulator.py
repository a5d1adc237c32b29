"""What the drivers need from the thing that makes replications."""

from typing import ClassVar, Self

from jaxtyping import Array, Float, PRNGKeyArray

from ocbag_jax._src.problems.identity import Identity
from ocbag_jax._src.samples.plan import Plan
from ocbag_jax._src.samples.summary import Summary
from ocbag_jax._src.samples.variates import Stream


class Simulator:
    """The interface of a problem's `simulator`. Each kind is a pytree."""

    # True when the noise is Gaussian and the gradients are right by construction.
    is_test_function: ClassVar[bool] = False

    def identity(self) -> Identity:
        """What a run log or a checkpoint knows this simulator by."""
        raise NotImplementedError

    def draw(self, plan: Plan, stream: Stream, gradients: bool, vectorise: bool) -> Summary:
        """Summarise the replications of each slot of `plan`.

        With `vectorise`, several run side by side. That pays unless a `vmap` surrounds the call.
        """
        raise NotImplementedError

    def draw_pooled(self, plan: Plan, stream: Stream, gradients: bool) -> Summary:
        """`draw` under `vmap`, for a caller that reads only the sum of the slots' scatters."""
        return self.draw(plan, stream, gradients, vectorise=False)

    def instance(self, key: PRNGKeyArray) -> tuple[Self, Float[Array, " k"]] | None:
        """For a random problem, the simulator that one selection faces and its regrets."""
        return None


def check_function(name: str, function: object) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {function!r:.80}; it comes before designs")
