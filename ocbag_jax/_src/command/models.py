"""From a name on the command line to a problem: a built-in one, or `model.py:simulate`."""

import dataclasses
import functools
import importlib.util
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ocbag_jax import problems
from ocbag_jax._src.command import parsing
from ocbag_jax._src.problems.problem import Problem, TrueMeans
from ocbag_jax._src.problems.python_simulator import PythonSimulator, replicate
from ocbag_jax._src.selection.log.log_format import has_gradient

BUILT_IN: dict[str, Callable[..., Problem]] = {
    "mm1": problems.mm1_queue,
    "quadratic": problems.random_quadratic,
    "three-minima": problems.three_minima,
    "asymmetric": problems.asymmetric,
    "bowl": problems.random_bowl,
    "camel": problems.camel,
    "hartmann3": problems.hartmann3,
}
_ALIASES = {"mm1-queue": "mm1", "random-quadratic": "quadratic"}
_BUILT_IN_FLAGS = {"variance_ratio", "num_designs", "customers", "gradient_cost"}
_FILE_FLAGS = {"designs", "true_means", "finite_difference", "kind", "name"}
_PROBLEM_FLAGS = _BUILT_IN_FLAGS | _FILE_FLAGS | {"maximize", "objective", "constraint"}


def load_problem(name: str, flags: dict[str, Any]) -> Problem:
    """The problem, built from the command's `flags`. Those left out are None or False."""
    given = {key: flags.get(key) for key in _PROBLEM_FLAGS}
    given = {key: x for key, x in given.items() if x not in (None, []) and x is not False}
    plain = name.lower().replace("_", "-")
    build = BUILT_IN.get(_ALIASES.get(plain, plain)) or _builder(name)
    for key in sorted(given.keys() - inspect.signature(build).parameters.keys()):
        raise ValueError(f"--{key.replace('_', '-')} does not apply to {name}")
    return build(**given)


def gives_gradients(problem: Problem) -> bool:
    """Whether the simulator gives gradients. A Python one shows that only by a run."""
    if isinstance(problem.simulator, PythonSimulator) and problem.has_gradients:
        return bool(has_gradient(replicate(problem.simulator.job(0, 0, (0,), True)).gradient))
    return problem.has_gradients


@dataclasses.dataclass(frozen=True)
class _FileFunction:
    """A function in a file, which worker processes can load for themselves."""

    path: str
    name: str

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        function = getattr(_load_module(self.path), self.name, None)
        if not callable(function):
            raise ValueError(f"{Path(self.path).name} has no function named {self.name}")
        return function

    def __call__(self, *arguments: Any) -> Any:
        return self.__wrapped__(*arguments)

    def __setstate__(self, state: dict[str, str]) -> None:
        """A worker loads the file on arrival, so that the import is no part of a timed run."""
        vars(self).update(state)
        _load_module(self.path)


def _builder(target: str) -> Callable[..., Problem]:
    path, _, function = (target + ":simulate" * target.endswith(".py")).rpartition(":")
    if not path.endswith(".py"):
        raise ValueError(
            f"the problem must be one of {', '.join(BUILT_IN)}, or a function such as "
            f"model.py:simulate; got {target!r}"
        )
    if not Path(path).is_file():
        raise ValueError(f"there is no file {path}")
    simulate = _FileFunction(str(Path(path).resolve()), function)

    def build(
        designs: list[str] | None = None,
        maximize: bool = False,
        gradient_cost: float = 0.0,
        true_means: list[str] | None = None,
        finite_difference: bool = False,
        kind: str | None = None,
        name: str | None = None,
        objective: list[str] | None = None,
        constraint: list[str] | None = None,
    ) -> Problem:
        if designs is None:
            raise ValueError(f"{target} needs --designs, such as --designs 0.5:2.5:60")
        named = parsing.parse_objectives(objective or ())
        directions = [maximize if said is None else said for said in named.values()] or [maximize]
        choices = parsing.parse_designs(designs)
        arguments = simulate, choices, directions, gradient_cost, _true_means(true_means)
        outputs: Any = {"objective": list(named) or None}
        outputs["constraints"] = parsing.parse_constraints(constraint)
        third = list(inspect.signature(simulate.__wrapped__).parameters.values())[2:3]
        vectorized = any(p.name == "count" and p.default is p.empty for p in third)
        if vectorized or (kind or _kind_of(simulate.__wrapped__)) == "python":
            outputs["vectorized"] = vectorized
            gradient = "finite_difference" if finite_difference else "auto"
            return Problem.from_callable(*arguments, gradient=gradient, name=name, **outputs)
        if finite_difference or name:
            flag = "--name" if name else "--finite-difference"
            raise ValueError(f"{flag} is for Python simulators, and {target} is written in JAX")
        return Problem.from_simulator(*arguments, **outputs)

    return build


def _true_means(texts: list[str] | None) -> TrueMeans:
    """One list, or `name=list` for each output."""
    if not texts or "=" not in texts[0]:
        return parsing.parse_numbers("--true-means", texts[-1]) if texts else None
    pairs = (text.partition("=") for text in texts)
    return {
        name.strip(): parsing.parse_numbers("--true-means", listed) for name, _, listed in pairs
    }


def _kind_of(function: Callable[..., Any]) -> str:
    """`jax` or `python`: by the second argument's name, or else by whether its file uses JAX."""
    try:
        inspect.signature(function).bind(0.0, None)
    except TypeError:
        raise ValueError(
            "the simulator must take two arguments: (x, rng) or, in JAX, (x, key). A vectorised "
            "one takes (x, rng, count)"
        ) from None
    second = "".join(list(inspect.signature(function).parameters)[1:2]).lower()
    if "key" in second:
        return "jax"
    names = getattr(inspect.unwrap(function), "__globals__", {}).values()
    uses_jax = any(inspect.ismodule(x) and x.__name__.partition(".")[0] == "jax" for x in names)
    return "jax" if uses_jax and second != "rng" else "python"


@functools.cache
def _load_module(path: str) -> Any:
    name = Path(path).stem
    spec: Any = importlib.util.spec_from_file_location(name, path)
    module = importlib.util.module_from_spec(spec)
    sys.path.append(str(Path(path).parent))  # so that the model can import its neighbours
    sys.modules.setdefault(name, module)
    try:
        spec.loader.exec_module(module)
    except ModuleNotFoundError as error:
        raise ValueError(
            f"{Path(path).name} needs the package {error.name}, which is not installed here"
        ) from None
    except Exception as error:
        error.add_note(f"The simulator raised this while {Path(path).name} was loaded.")
        raise
    return module
