"""A problem: designs, a way to draw replications, and the question that is put to it."""

import dataclasses
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ocbag_jax._src.allocation.goals.goals import Goal, checked_goal
from ocbag_jax._src.base import checks
from ocbag_jax._src.base.arrays import AnyArray, namespace, pytree, rounded_outward, static
from ocbag_jax._src.compiler import joining
from ocbag_jax._src.designs import listing
from ocbag_jax._src.designs.listing import Designs, Geometry
from ocbag_jax._src.problems import stored
from ocbag_jax._src.problems.identity import Identity, identify
from ocbag_jax._src.problems.jax_simulator import JaxSimulator, warn_if_unresolved
from ocbag_jax._src.problems.outputs import Reader, checked_constraints, checked_objectives
from ocbag_jax._src.problems.python_simulator import Differences, PythonSimulator, Step
from ocbag_jax._src.problems.simulator import Simulator, check_function, regrets_of
from ocbag_jax._src.problems.test_function import TabulatedFunction, offset_for, tabulate
from ocbag_jax._src.problems.tracing import means_and_slopes
from ocbag_jax._src.samples.summary import Batch, Plan
from ocbag_jax._src.samples.variates import Stream

Constraints = Mapping[str, tuple[float | None, float | None]] | None
Objective = str | Sequence[str] | None
Maximize = bool | Sequence[bool] | Mapping[str, bool]
TrueMeans = ArrayLike | Mapping[str, ArrayLike] | None


class Truth(NamedTuple):
    """What else scores a set, where there are several outputs."""

    further: Float[ArrayLike, "objectives k"]  # the later objectives' means, less their least
    feasible: Bool[ArrayLike, " k"] | None


@pytree
class Problem:
    """Designs, and a way to draw replications. Build one with a `from_` method.

    A problem is a pytree whose designs, noise levels and costs are leaves, so a sweep over them
    compiles once. On the host they are float64.

    | `designs`                            | the simulator's `x`, and a gradient |
    |--------------------------------------|-------------------------------------|
    | numbers                              | a float                             |
    | an array of shape (k, d)             | an array of d                       |
    | `grid(...)`, dictionaries, a frame   | a dictionary                        |
    | strings, or any other objects        | that object; there is no gradient   |

    Args of the `from_` methods:
        designs: Distinct designs of any kind, in any order.
        maximize: Whether higher is better: one answer, or one for each objective.
        gradient_cost: κ. A replication with its gradient costs 1 + κ.
        objective: Of named outputs (a dictionary or a named tuple), the one to optimise. A list of
            them asks for their Pareto set.
        constraints: (lower, upper) bounds on the means of other outputs; None is no bound.
        true_means: One for each design, if known; with several outputs, a dictionary of those for
            each. Only studies read them, to score.
        value_sd: σ: one number, or one for each design. With several outputs it may be a
            dictionary of those.
        correlation: Between the noise of a value and that of each partial derivative.
    """

    designs: Designs
    grid: Geometry
    gradient_cost: Float[ArrayLike, ""]  # κ
    offset: Float[ArrayLike, ""]  # taken from every value in float64, to spare float32's digits
    regrets: Float[ArrayLike, " k"] | None  # how much worse than the best; only for scoring
    simulator: Simulator
    maximize: bool = static()
    has_gradients: bool = static()
    bounds: Float[ArrayLike, "constraints 2"] | None = None  # lower and upper, perhaps infinite
    objective: str | None = static(default=None)
    constrained: tuple[str, ...] = static(default=())  # the outputs that `bounds` apply to
    # The objectives after the first, and what turns each so that lower is better and the first's
    # tolerance applies to it.
    further: tuple[str, ...] = static(default=())
    scales: Float[ArrayLike, " further"] | None = None
    goal: Goal | None = None  # None for a single best
    truth: Truth | None = None  # only for scoring
    # `bounds` less the simulator's `output_offsets`, worked out in float64. None if those are 0.
    centred_bounds: Float[ArrayLike, "constraints 2"] | None = None

    @staticmethod
    def from_function(
        mean: Callable[..., object],
        designs: object,
        value_sd: ArrayLike | Mapping[str, ArrayLike] = 1.0,
        gradient_sd: ArrayLike | Mapping[str, float] | None = 1.0,
        maximize: Maximize = False,
        gradient_cost: ArrayLike = 0.0,
        *,
        correlation: ArrayLike | None = None,
        objective: Objective = None,
        constraints: Constraints = None,
    ) -> "Problem":
        """A test function: `mean(x)` and its autodiff gradient, plus Gaussian noise.

        Args, besides those that `Problem` explains:
            mean: A JAX function of a design. It is evaluated once a design, in float64.
            gradient_sd: σg: one number, one for each variable, or one for each design. None gives
                a problem without gradients.
        """
        problem, reader = described(designs, maximize, gradient_cost, objective, constraints)
        check_function("mean", mean)
        gradients = gradient_sd is not None and bool(reader.real.any())
        evaluated = means, _, others = means_and_slopes(mean, problem.designs, reader, gradients)
        problem = _scored(problem, means, others)
        regrets = cast(AnyArray, problem.regrets)
        noise = value_sd, gradient_sd, correlation
        problem, offsets = _with_offsets(problem, others)
        simulator = tabulate(evaluated, regrets, problem.designs, reader, noise, offsets)
        return simulated_by(problem, simulator, gradients, offset=simulator.offset)

    @staticmethod
    def from_simulator(
        simulate: Callable[..., object],
        designs: object,
        maximize: Maximize = False,
        gradient_cost: ArrayLike = 0.0,
        true_means: TrueMeans = None,
        *,
        gradient: str | None = "auto",
        objective: Objective = None,
        constraints: Constraints = None,
    ) -> "Problem":
        """A simulator written in JAX. It is traced now, so a later edit needs a new problem.

        Args, besides those that `Problem` explains:
            simulate: `simulate(x, key)` gives a value, which JAX differentiates along the path,
                or a pair (value, gradient). In place of the value it may give named outputs.
            gradient: None gives a problem without gradients.
        """
        checks.one_of("gradient", gradient, "auto", None)
        problem, reader = described(designs, maximize, gradient_cost, objective, constraints)
        means, problem = _scored_by(problem, true_means)
        gradients = gradient is not None and bool(reader.sloped)
        simulator = JaxSimulator.of(simulate, problem.designs, reader, gradients)
        warn_if_unresolved(means, cast(AnyArray | None, problem.regrets))
        return simulated_by(problem, simulator, gradients and simulator.sloped)

    @staticmethod
    def from_callable(
        simulate: Callable[..., object],
        designs: object,
        maximize: Maximize = False,
        gradient_cost: ArrayLike = 0.0,
        true_means: TrueMeans = None,
        *,
        gradient: str | None = "auto",
        step: Step = None,
        name: str | None = None,
        objective: Objective = None,
        constraints: Constraints = None,
        vectorized: bool = False,
    ) -> "Problem":
        """Any Python function.

        Args, besides those that `Problem` explains:
            simulate: `simulate(x, rng)` gives a value or a pair (value, gradient). In place of the
                value it may give named outputs. It should draw all its random numbers from `rng`,
                a NumPy generator. A gradient that is a dictionary may leave out variables.
            gradient: "auto" takes a gradient when `simulate` gives one, and None never does.
                "finite_difference" makes two more runs for each real variable, with the same
                random numbers and inside the range of the designs, and raises κ to pay for them.
            step: The step of the differences: one number, or one for each variable. By default a
                tenth of the way to the variable's nearest other value.
            name: Identifies the simulator in a run log or a checkpoint. By default that is its
                module, its name and its parameters.
            vectorized: `simulate(x, rng, count)` makes `count` replications in one call. It gives
                an array, with a row for each, wherever it would give one number or gradient.
        """
        checks.one_of("gradient", gradient, "auto", "finite_difference", None)
        problem, reader = described(designs, maximize, gradient_cost, objective, constraints)
        differences = None
        cost = problem.gradient_cost
        gradients = gradient is not None and bool(reader.sloped)
        if gradient == "finite_difference":
            differences = Differences.of(problem.designs, reader, step)
            # One design has no range to take differences in, and needs none.
            gradients = differences.runs > 0 and len(problem.designs) > 1
            cost = np.maximum(cost, differences.runs)
        elif step is not None:
            raise ValueError('step is for finite differences: add gradient="finite_difference"')
        _, problem = _scored_by(problem, true_means)
        check_function("simulate", simulate)
        identity = identify(simulate) if name is None else Identity(str(name))
        simulator = PythonSimulator(
            problem.designs, differences, simulate, reader, identity, bool(vectorized)
        )
        return simulated_by(problem, simulator, gradients, gradient_cost=cost)

    @staticmethod
    def from_runs(
        designs: object,
        values: ArrayLike | Mapping[str, ArrayLike],
        gradients: ArrayLike | None = None,
        *,
        maximize: Maximize = False,
        gradient_cost: ArrayLike = 0.0,
        objective: Objective = None,
        constraints: Constraints = None,
    ) -> "Problem":
        """Stored replications, replayed: each run draws a row, so the column means are the truth.

        Args, besides those that `Problem` explains:
            values: Shape (n, k), with a row for each stream of random numbers. With common random
                numbers, all designs draw the same rows. For several outputs, a dictionary of those.
                A frame whose headings are the designs may have them in any order.
            gradients: Shape (n, k), or (n, k, d) with d variables.
        """
        problem, reader = described(designs, maximize, gradient_cost, objective, constraints)
        tables = stored.checked_columns(values, reader, problem.designs)
        table = tables[problem.objective]
        rest = (name for name in tables if name != problem.objective)
        others = {name: tables[name] for name in (*reader.required, *rest)}
        means = {str(name): column.mean(axis=0) for name, column in others.items()}
        problem = _scored(problem, table.mean(axis=0), means)
        regrets = cast(AnyArray, problem.regrets)
        offset = np.zeros(()) if checks.is_traced(regrets) else offset_for(table.mean(0), regrets)
        slopes = None
        if gradients is not None:
            given = checks.finite("gradients", stored.in_order_of(problem.designs, gradients))
            slopes = stored.kept_partials(given, table.shape, reader)
        problem, offsets = _with_offsets(problem, means)
        outputs = tuple(map(operator.sub, others.values(), offsets.values()))
        described_by = tuple(offsets.values()), tuple(offsets), reader.gradient_shape
        simulator = stored.StoredRuns(table - offset, slopes, outputs, *described_by)
        return simulated_by(problem, simulator, slopes is not None, offset=offset)

    @staticmethod
    def from_prior(
        draw: Callable[..., object],
        designs: object,
        value_sd: ArrayLike | Mapping[str, ArrayLike] | Callable[..., object] = 1.0,
        *,
        gradient_sd: ArrayLike | Mapping[str, float] | Callable[..., object] = 1.0,
        maximize: Maximize = False,
        gradient_cost: ArrayLike = 0.0,
        correlation: ArrayLike | None = None,
        objective: Objective = None,
        constraints: Constraints = None,
    ) -> "Problem":
        """A random problem: each selection faces new means, plus Gaussian noise.

        Args, besides those that `Problem` explains:
            draw: A JAX function. `draw(key)` gives a mean for each design, or a pair (means,
                gradients). In place of the means it may give a dictionary of those for each
                output. It is traced now, so a later edit needs a new problem.
            gradient_sd: σg: one number, one for each variable, or one for each design. This and
                `value_sd` may be JAX functions that draw those from a key, which is their own.
        """
        problem, reader = described(designs, maximize, gradient_cost, objective, constraints)
        size = problem.grid.size
        # Zeros stand in for the means until a selection draws its own.
        blank = np.zeros(size)
        others: dict[str, AnyArray] = dict.fromkeys(reader.required, blank)
        evaluated = blank, np.zeros((size, len(reader.sloped))), others
        offsets = dict.fromkeys(others, np.zeros(()))
        levels = value_sd, gradient_sd
        draws_noise = any(map(callable, levels))

        def with_noise(value_sd: object, gradient_sd: object) -> TabulatedFunction:
            noise = value_sd, gradient_sd, correlation
            return tabulate(evaluated, blank, problem.designs, reader, noise, offsets)

        def drawn_noise(key: PRNGKeyArray) -> list[Array]:
            # `draw` may split or fold its key by small numbers.
            pairs = zip(levels, jax.random.split(jax.random.fold_in(key, 2**31 - 1)), strict=True)
            drawn = with_noise(*(level(own) if callable(level) else level for level, own in pairs))
            found = drawn.value_sd, drawn.gradient_sd, *(output.sds for output in drawn.outputs)
            return [jnp.abs(jnp.asarray(level, float)) for level in found]

        prior = draw, size, reader, drawn_noise if draws_noise else lambda _: []
        (program, numbers), sloped = stored.traced_prior(*prior)
        given = value_sd, gradient_sd if sloped else None
        fixed = with_noise(1.0, 1.0) if draws_noise else with_noise(*given)
        fields: dict[str, Any] = vars(fixed) | {"draws_noise": draws_noise}
        partials = (True,) * reader.gradient_shape[0] if reader.gradient_shape else None
        fields = fields | {"partials": partials, "maximize": problem.maximize}
        simulator = stored.DrawnFunction(**fields, numbers=numbers, program=program)
        return simulated_by(_scored(problem, blank, others), simulator, sloped)

    def instance(self, key: PRNGKeyArray) -> "Problem":
        """The problem that one selection faces. Only a random problem differs from itself."""
        drawn = self.simulator.instance(key)
        if drawn is None:
            return self
        simulator, regrets = drawn
        faced = dataclasses.replace(self, simulator=simulator, regrets=regrets)
        if not isinstance(simulator, stored.DrawnFunction):
            return faced
        faced = dataclasses.replace(faced, offset=simulator.offset)
        if self.bounds is not None:
            offsets = joining.stack(simulator.output_offsets[: len(self.constrained)])
            faced = dataclasses.replace(faced, centred_bounds=self.bounds - offsets[:, None])
        means = (jnp.add(output.means, output.offset) for output in simulator.outputs)
        others = dict(zip(simulator.output_names, means, strict=True))
        return _scored(faced, -regrets if self.maximize else regrets, others) if others else faced

    def sample(self, plan: Plan, key: PRNGKeyArray, gradients: bool = True) -> Batch:
        """Simulate `plan`. The values are less `offset`."""
        gradients = gradients and self.has_gradients
        summary = self.simulator.draw(plan, Stream.of(key), gradients, vectorise=True)
        return Batch(plan.index, summary.with_offsets(self.simulator.output_offsets))


def described(
    designs: object,
    maximize: Maximize,
    gradient_cost: ArrayLike,
    objective: Objective = None,
    constraints: Constraints = None,
) -> tuple[Problem, Reader]:
    """The checked problem, as yet with no simulator, and the reader of its outputs."""
    names, (first, *others) = checked_objectives(objective, maximize)
    listed = listing.checked_designs(designs)
    constrained, bounds = checked_constraints(constraints)
    if constrained and objective is None:
        raise ValueError("with constraints, say which output to optimise: give objective=")
    geometry = listing.geometry_of(listed)
    cost = checks.scalar("gradient_cost", checks.non_negative("gradient_cost", gradient_cost))
    problem = Problem(
        designs=listed,
        grid=geometry,
        gradient_cost=cost,
        offset=np.zeros(()),
        regrets=None,
        simulator=Simulator(),
        maximize=first,
        has_gradients=False,
        bounds=bounds,
        objective=names[0] if names else None,
        constrained=constrained,
        further=names[1:],
        scales=np.where(others, -1.0, 1.0) if others else None,
        goal=checked_goal(None, None, len(listed), len(names)),
    )
    return problem, reader_of(problem)


def simulated_by(problem: Problem, simulator: Simulator, gradients: bool, **fields: Any) -> Problem:
    return dataclasses.replace(problem, simulator=simulator, has_gradients=gradients, **fields)


def reader_of(problem: Problem) -> Reader:
    return Reader(
        objective=problem.objective,
        constrained=problem.constrained,
        further=problem.further,
        variables=listing.variables_of(problem.designs),
        sloped=tuple(listing.varying_columns(problem.designs)[0]),
        gradient_shape=problem.grid.gradient_shape,
        one_number=listing.are_numbers(problem.designs),
        named=listing.are_names(problem.designs),
    )


def required_outputs(problem: Problem) -> tuple[str, ...]:
    """As `Reader.required`: the first of a summary's `outputs`."""
    return tuple(dict.fromkeys(problem.constrained + problem.further))


def bounds_of(problem: Problem) -> dict[str, tuple[float | None, float | None]]:
    """The constraints, as the caller gives them."""
    rows = np.asarray(problem.bounds, object).tolist() or ()
    ends: Any = (tuple(None if np.isinf(end) else float(end) for end in row) for row in rows)
    return dict(zip(problem.constrained, ends, strict=True))


def _with_offsets(
    problem: Problem, means: Mapping[str, AnyArray]
) -> tuple[Problem, dict[str, np.ndarray]]:
    """The problem with its `centred_bounds`, and an offset for each other output's true means."""
    offsets = dict.fromkeys(means, np.zeros(()))
    if checks.is_traced(means) or not all(np.isfinite(column).all() for column in means.values()):
        return problem, offsets
    bounds = np.zeros((0, 2)) if problem.bounds is None else np.asarray(problem.bounds)
    levels = dict(zip(problem.constrained, bounds, strict=True))
    for name, column in means.items():
        distances = np.abs(column[:, None] - levels.get(name, column.min())).min(axis=1)
        offsets[name] = offset_for(column, distances)
    taken = np.array([offsets[name] for name in problem.constrained])
    if taken.any():
        centred = np.transpose(rounded_outward(*bounds.T)) - taken[:, None]
        problem = dataclasses.replace(problem, centred_bounds=centred)
    return problem, offsets


def _scored(problem: Problem, means: AnyArray, others: Mapping[str, AnyArray]) -> Problem:
    """With its regrets, from the true means of the first objective and of the other outputs."""
    if not required_outputs(problem):
        return dataclasses.replace(problem, regrets=regrets_of(means, problem.maximize))
    feasible = None
    if problem.bounds is not None:
        bounds = cast(np.ndarray, problem.bounds)
        for name, ends in zip(problem.constrained, bounds, strict=True):
            lower, upper = rounded_outward(*ends)
            meets = (lower <= others[name]) & (others[name] <= upper)
            feasible = meets if feasible is None else feasible & meets
    further = [others[name] - others[name].min() for name in problem.further]
    in_jax = further and namespace(means, *others.values()) is jnp
    rows = joining.stack(further) if in_jax else np.reshape(further, (-1, len(means)))
    regrets = regrets_of(means, problem.maximize, feasible)
    return dataclasses.replace(problem, regrets=regrets, truth=Truth(rows, feasible))


def _scored_by(problem: Problem, true_means: TrueMeans) -> tuple[AnyArray | None, Problem]:
    """The first objective's true means, if they are given, and the problem with its regrets."""
    if true_means is None:
        return None, problem
    names = problem.objective, *required_outputs(problem)
    by_name = true_means if isinstance(true_means, Mapping) else {problem.objective: true_means}
    if not by_name.keys() >= set(names):
        each = f"a dictionary with an entry for each of {names}"
        needed = each if problem.objective else "a list"
        raise ValueError(f"true_means must be {needed}, with a mean for each design")
    means, *others = columns = [checks.finite("true_means", by_name[name]) for name in names]  # type: ignore[index]
    size = len(problem.designs)
    for column in columns:
        if column.shape != (size,):
            raise ValueError(f"true_means has shape {column.shape}, but there are {size} designs")
    return means, _scored(problem, means, dict(zip(required_outputs(problem), others, strict=True)))


def checked_problem(problem: object) -> Problem:
    if isinstance(problem, Problem):
        return problem
    if callable(problem):
        raise TypeError(
            "problem must be a Problem, not a function. For a simulator, write "
            "Problem.from_callable(simulate, designs); for a built-in problem, call it"
        )
    raise TypeError(
        "problem must be a Problem, from Problem.from_callable, from_simulator or "
        f"from_function, or from a call such as problems.mm1_queue(); got {problem!r:.80}"
    )


def replication_cost(problem: Problem, with_gradient: bool) -> float:
    return 1 + float(np.asarray(problem.gradient_cost)) * (with_gradient and problem.has_gradients)


def affordable(budget: int, cost: float, paid: float = 0.0) -> int:
    """How many more replications of this cost the budget buys, after `paid` of it is spent."""
    # The nudge keeps 110 / 1.1 at 100.
    return math.floor((budget * (1 + 1e-14) - paid) / cost)


def posed(
    problem: Problem, top: object, goal: object, tolerance: ArrayLike
) -> tuple[Problem, Float[ArrayLike, ""]]:
    """The problem with its goal, and the one tolerance that then applies to all its objectives."""
    objectives = 1 + len(problem.further)
    if top is not None or goal is not None:
        goal = checked_goal(top, goal, problem.grid.size, objectives)
        problem = dataclasses.replace(problem, goal=goal)
    sizes = checks.non_negative("tolerance", tolerance)
    if not (problem.further and sizes.ndim):
        return problem, checks.tolerance_size(tolerance)
    if sizes.shape != (objectives,):
        raise ValueError(
            f"tolerance must be one number, or one for each of {objectives} objectives"
        )
    if not checks.is_traced(sizes) and not sizes.all():
        if sizes.any():
            raise ValueError(
                f"tolerance must be above 0 in every objective or in none: {tolerance}"
            )
        return problem, np.zeros(())
    return dataclasses.replace(problem, scales=problem.scales * sizes[0] / sizes[1:]), sizes[0]


def regret_of_design(problem: Problem, index: Any, tolerance: Any) -> Any:
    """For a single best. An infeasible design's is beyond any tolerance."""
    xp = namespace(problem.regrets, index)
    regret = xp.asarray(problem.regrets, float)[index]
    if problem.truth is None or problem.truth.feasible is None:
        return regret
    return xp.where(xp.asarray(problem.truth.feasible)[index], regret, regret + 2 * tolerance)


def regret_of(problem: Problem, best: Any, selected: Any, tolerance: Any) -> Float[Array, ""]:
    """The least tolerance at which the selection is right. `selected` is for a set, by index."""
    if problem.goal is None:
        return regret_of_design(problem, best, tolerance)
    regrets = jnp.asarray(problem.regrets, float)
    means = regrets[None]
    feasible = None
    order = problem.grid.index_of(jnp.arange(len(regrets)))
    if problem.truth is not None and problem.truth.feasible is not None:
        feasible = jnp.asarray(problem.truth.feasible)[order]
    if problem.truth is not None and problem.further:
        scales = jnp.asarray(problem.scales, float)[:, None]
        means = joining.concatenate([means, scales * jnp.asarray(problem.truth.further, float)])
    chosen = jnp.asarray(selected)[order]
    return problem.goal.regret(means[:, order], chosen, feasible, jnp.asarray(tolerance, float))
