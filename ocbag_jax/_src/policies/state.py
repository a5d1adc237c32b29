"""The state of a selection: everything that a policy may know."""

import dataclasses
import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from ocbag_jax._src.allocation.goals.goals import Goal
from ocbag_jax._src.base.arrays import Flag, pytree
from ocbag_jax._src.designs.listing import Geometry
from ocbag_jax._src.fits.quadratic.gls import Moments
from ocbag_jax._src.samples.summary import Summary


class Status(enum.IntEnum):
    """How trouble travels inside `jit`. With any status but OK, nothing is selected."""

    OK = 0
    NO_DATA = 1  # tell some replications first
    NOT_FINITE = 2  # a replication was NaN or infinite: mend the simulator at `failed_index`
    BAD_PLAN = 3  # an index was out of range, or the counts were negative or missed the batch size
    BAD_ESTIMATE = 4  # the policy's estimate was not finite: rescale the values, or use float64
    OVER_BUDGET = 5  # the budget is less than the policy's start: raise it


class NoTable(TypeError):
    """The table was read, in a study that kept only moments."""


class Objectives(NamedTuple):
    """The objectives after the first, for a Pareto set."""

    outputs: Int[Array, " n"]  # their places in `table.outputs`
    # Times this, an output is better when lower, and the state's tolerance applies to it.
    scale: Float[Array, " n"]


@pytree
class State:
    """The data so far, in the form that policies want.

    Designs are sorted and scaled to [-1, 1], gradients are with respect to those positions, and
    values are centred and turned so that lower is better.
    """

    grid: Geometry
    data: Summary | Moments  # Moments only in the study of a policy that never reads the table
    spent: Int[Array, ""]  # replications
    origin: Float[Array, ""]  # the caller's value is `origin + sign * value`
    sign: Float[Array, ""]
    tolerance: Float[Array, ""]  # a design this close to the best counts as correct
    seed: UInt32[Array, ""]  # for a policy that draws random numbers
    status: Int[Array, ""]
    failed_index: Int[Array, ""]  # -1 when there is none
    # Lower and upper bounds on the means of the first of `table.outputs`.
    bounds: Float[Array, "constraints 2"] | None = None
    # The designs that may be selected and run, if not all may. It leaves out those that the user
    # has ruled out, those that always fail, and any padding.
    allowed: Bool[Array, " k"] | None = None
    confidence: Float[Array, ""] | None = None  # at which the run may stop; None or 0 if it may not
    goal: Goal | None = None  # None for a single best
    objectives: Objectives | None = None
    budget: Int[Array, ""] | None = None  # all the replications, for a policy that `uses_budget`
    next_batch: Float[Array, ""] | None = None  # its size, where that is already settled
    unit: Float[Array, ""] | float = 1.0  # of a value, in the caller's units; `select` rescales

    @property
    def table(self) -> Summary:
        """Each design's counts, means and scatter, shape (k,)."""
        if not isinstance(self.data, Summary):
            raise NoTable("this policy reads state.table, so its reads_table must be True")
        return self.data

    def known_budget(self, policy: object) -> Int[Array, ""]:
        if self.budget is None:
            name = type(policy).__name__
            raise ValueError(f"{name} must know the budget: give budget= (or --budget)")
        return jnp.asarray(self.budget)

    def keeping_gradients(self, keep: Flag | bool) -> "State":
        return dataclasses.replace(self, data=self.table.keeping_gradients(keep))

    @property
    def moments(self) -> Moments:
        if isinstance(self.data, Moments):
            return self.data
        return Moments.of(self.grid.positions, self.data)


def confidence_or(state: State, default: float) -> Float[Array, ""] | float:
    """The confidence at which the run may stop, or `default` if it has none."""
    if state.confidence is None:
        return default
    return jnp.where(state.confidence > 0, state.confidence, default)
