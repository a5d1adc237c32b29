"""The default policy for many named designs, and the file that its weights are saved in."""

import dataclasses
import json
import os
from collections.abc import Mapping
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from ocbag_jax._src.allocation.goals.goals import Best
from ocbag_jax._src.allocation.goals.standing import Standing, standings_of
from ocbag_jax._src.allocation.rules import own_runs
from ocbag_jax._src.allocation.rules.rounding import Counts, Shares, Size
from ocbag_jax._src.base import checks
from ocbag_jax._src.fits import models
from ocbag_jax._src.fits.hypotheses import LowRank
from ocbag_jax._src.policies.bayesian import IndependentPolicy
from ocbag_jax._src.policies.state import State
from ocbag_jax._src.storage.files import refuse_if_newer, replace_file

FORMAT = "ocbag learned policy"
VERSION = 1
SHIPPED = Path(__file__).with_suffix(".json")  # from `python -m experiments.train_independent`


def _shipped() -> dict[str, ArrayLike]:
    return LearnedIndependent.load(SHIPPED).parameters


@dataclasses.dataclass(frozen=True, eq=False)
class LearnedIndependent(IndependentPolicy):
    """The default policy for many named designs. A small network allocates and selects.

    One set of weights serves any number of designs, and needs no budget. The PCS and the intervals
    come from the posterior. For a set, and with common random numbers, it is `TopTwo`.

    Args:
        parameters: The weights, which are the pytree's leaves. By default the shipped ones.
        initial: The replications at every design to start with.
        batch: The replications in a round. By default a tenth of those spent, and at least 5.
    """

    traced = ("parameters",)
    confirms_unasked = True
    revision = 2
    parameters: dict[str, ArrayLike] = dataclasses.field(default_factory=_shipped, repr=False)
    initial: int = 3
    batch: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.parameters if isinstance(self.parameters, Mapping) else {}
        shapes = {name: np.shape(weights) for name, weights in given.items()}
        wanted = own_runs.weight_shapes(int(np.size(given.get("bias", ()))))
        if shapes != wanted:
            raise ValueError(
                "parameters must be a dictionary like LearnedIndependent().parameters, with shapes "
                f"{wanted}, not {shapes or self.parameters!r:.200}"
            )
        for name, weights in given.items():
            checks.finite(f"parameters[{name!r}]", weights)

    @staticmethod
    def untrained(key: PRNGKeyArray, width: int = 16) -> "LearnedIndependent":
        """A network with two layers of `width` units, for `train` to start from."""
        weights = own_runs.random_weights(key, checks.whole_number("width", width, 1, 4096))
        return LearnedIndependent(dict(weights))

    def rule(self, standing: Standing, counts: Counts, size: Size) -> Shares:
        if not _is_plain(standing):
            return own_runs.top_two(standing, counts, size)
        return own_runs.learned(self._weights, standing, counts, size)

    def standings(self, state: State) -> tuple[Standing, ...]:
        first, *others = super().standings(state)
        if state.grid.size == 1 or not _is_plain(first):
            return first, *others
        own = models.sample_means(state.grid, state.table)
        (alone,) = standings_of([own], Best(), state.tolerance, first.feasibility)
        counts = state.table.count.astype(float)
        log_odds = own_runs.selection_log_odds(self._weights, alone, counts)
        best = jnp.argmax(log_odds).astype(jnp.int32)
        selected = jnp.arange(state.grid.size, dtype=jnp.int32) == best
        return (first._replace(selected=selected, best=best, log_odds=log_odds),)

    @property
    def _weights(self) -> own_runs.Weights:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), self.parameters)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the weights and the settings, as JSON."""
        weights = {name: np.asarray(leaf).tolist() for name, leaf in self.parameters.items()}
        content = {"format": FORMAT, "version": VERSION, "initial": self.initial}
        content |= {"batch": self.batch, "parameters": weights}
        replace_file(Path(path), f"{json.dumps(content)}\n".encode())

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "LearnedIndependent":
        """The policy that `save` wrote."""
        content = Path(path).read_bytes()
        fault = f"{path} is damaged, or is not a saved policy"
        try:
            stored = dict(json.loads(content))
        except (TypeError, ValueError):
            raise ValueError(fault) from None
        refuse_if_newer(path, stored.get("version"), VERSION)
        if (stored.get("format"), stored.get("version")) != (FORMAT, VERSION):
            raise ValueError(fault)
        try:
            weights = {name: np.array(w, np.float64) for name, w in stored["parameters"].items()}
            return LearnedIndependent(dict(weights), stored["initial"], stored["batch"])
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{fault}: {error}") from None


def _is_plain(standing: Standing) -> bool:
    """Whether it is for a single best among independent designs, as the network's training was."""
    return standing.partners.shape[1] == 1 and isinstance(standing.posterior.gaussians, LowRank)
