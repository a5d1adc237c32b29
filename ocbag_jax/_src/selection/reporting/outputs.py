"""The posterior of each of a result's outputs: estimates, differences and draws."""

import dataclasses
import pickle
from collections.abc import Iterator
from typing import Any, NamedTuple

import cloudpickle
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ocbag_jax._src.allocation.goals.standing import Feasibility
from ocbag_jax._src.allocation.goals.verdict import draw_objectives
from ocbag_jax._src.compiler.options import outside_any_mesh
from ocbag_jax._src.fits.posterior import Posterior
from ocbag_jax._src.policies.bayesian import TopTwo
from ocbag_jax._src.policies.modelled import ModelPolicy, fit_objective
from ocbag_jax._src.samples.normal import Z_95
from ocbag_jax._src.samples.summary import Summary
from ocbag_jax._src.samples.variates import Stream
from ocbag_jax._src.selection.assessment import Assessment
from ocbag_jax._src.selection.decisions import Asked
from ocbag_jax._src.selection.scaling import Scale


class Estimated(NamedTuple):
    """An estimate for each design, and its 95% interval."""

    means: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @staticmethod
    def of(means: np.ndarray, stderr: np.ndarray) -> "Estimated":
        return Estimated(means, means - Z_95 * stderr, means + Z_95 * stderr)


@dataclasses.dataclass(frozen=True, eq=False)
class Output:
    """An output's runs, as a model takes them. It fits them when asked, so a result stays small."""

    asked: Asked
    scale: Scale
    decided: tuple[np.ndarray, np.ndarray] | None  # for an objective: the step's means and errors
    is_first: bool = False  # whether it is the first objective, whose posterior the step gives
    ends: tuple[float, float] = -np.inf, np.inf  # between which its means must lie

    @staticmethod
    def all_of(assessment: Assessment) -> "dict[str, Output]":
        """By name, the objective first. Under a policy with no model, designs are independent."""
        record = assessment.record
        problem = record.problem
        first, *further = assessment.objectives
        decided = dict(zip(problem.further, further, strict=True))
        objective = Output(assessment.asked, record.scaled.scales[0], first, is_first=True)
        found = {problem.objective or "value": objective}
        policy = assessment.rules.policy
        policy = policy if isinstance(policy, ModelPolicy) else TopTwo()
        for name in record.output_names:
            if (alone := record.of_output(name)).replications:
                scale = alone.scaled.scales[0]
                # No model should guess an output that a design has run without giving.
                scale = scale._replace(own=scale.own | (record.table.seen & ~alone.table.seen))
                ends = (0.0, 1.0) if _is_binary(alone.table) else (-np.inf, np.inf)
                found[name] = Output(Asked.of(policy, alone), scale, decided.get(name), ends=ends)
        return found

    def estimated(self) -> Estimated:
        return Estimated(*np.clip(Estimated.of(*self.estimate()), *self.ends))

    def estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """Each design's mean and its standard error."""
        return self.decided or self.scale.estimates(*self._summary(0)[:2])

    def versus(self, index: int) -> Estimated:
        means, stderr = self.estimate()
        if not np.isfinite(means[index] + stderr[index]):
            raise ValueError("that design has no runs to compare with")
        fitted, _, gap_stderr = self._summary(index)
        gap_stderr = np.where(np.isinf(stderr), np.inf, gap_stderr)
        if self.decided and not self.is_first:  # the step does not pair further objectives
            means = self.scale.estimates(fitted, stderr)[0]
        return Estimated.of(means - means[index], self.scale.gap_stderr(gap_stderr, stderr, index))

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        drawn = np.vstack([means for means, _ in self._chunks(count, rng)])[:count]
        found = self.scale.origin + self.scale.unit * drawn.astype(np.float64)
        capped = np.flatnonzero(self.scale.own)
        means, stderr = self.estimate()
        found[:, capped] = means[capped] + stderr[capped] * rng.normal(size=(count, len(capped)))
        return found.clip(*self.ends)

    def good_designs(self, count: int) -> np.ndarray:
        """In each draw, the feasible designs that are within the tolerance of the best such."""
        return np.vstack([good for _, good in self._chunks(count, np.random.default_rng(0))])

    def _posterior(self) -> tuple[Posterior, Feasibility | None]:
        policy, state, _ = self.asked
        with outside_any_mesh():
            if not self.is_first:
                return self._run(fit_objective, policy, state.grid, state.table), None
            found: Any = self.asked.step()[0].estimate
        return found.posterior, found.feasibility

    def _summary(self, index: int) -> tuple[np.ndarray, ...]:
        rank = np.int32(self.asked.in_callers_order(np.arange(self.asked.state.grid.size))[index])
        return self.asked.in_callers_order(self._run(_summarise, self._posterior()[0], rank))

    def _chunks(self, count: int, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, ...]]:
        arguments = *self._posterior(), self.asked.state.tolerance
        while count > 0:
            words = rng.integers(2**32, size=2, dtype=np.uint32)
            means, good = self.asked.in_callers_order(self._run(_draw, *arguments, words))
            count -= good.shape[1]
            yield means.T, good.T

    def _run(self, *program: Any) -> Any:
        with outside_any_mesh():
            return self.asked.run(*program)

    def __reduce__(self) -> tuple:
        """So that a result pickles even when its policy's class is local."""
        return _restored, (cloudpickle.dumps(vars(self)),)


def _is_binary(table: Summary) -> bool:
    """Whether every run gave 0 or 1, as then the scatter is n p (1 − p)."""
    rates = table.value_mean
    return bool(np.allclose(table.value_scatter, table.count * rates * (1 - rates), 0, 1e-6))


def _restored(fields: bytes) -> Output:
    return Output(**pickle.loads(fields))


def _summarise(posterior: Posterior, reference: Array) -> tuple[Array, Array, Array]:
    gap_stderr = posterior.gap_stderr(reference, posterior.gap_variances(reference))
    return posterior.means(), posterior.stderr(), gap_stderr


def _draw(
    posterior: Posterior, feasibility: Feasibility | None, tolerance: Array, words: Array
) -> tuple[Float[Array, "k count"], Bool[Array, "k count"]]:
    """Some draws, and the good designs in each. Their number is fixed, so one program serves."""
    count = int(np.clip(2**21 // len(posterior.dof), 16, 1000))
    stream = Stream(words[0], words[1], 0 * words[0])
    means = drawn = draw_objectives([posterior], stream, count)[0]
    if feasibility is not None:
        means = jnp.where(feasibility.in_draws(stream, count), means, jnp.inf)
    return drawn, jnp.isfinite(means) & (means <= jnp.min(means, axis=0, keepdims=True) + tolerance)
