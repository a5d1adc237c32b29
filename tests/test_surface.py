"""The public surface is released: programs written against it must keep working."""

import dataclasses
import inspect
import re

import typer.main

import ocbag_jax
from ocbag_jax import plots
from ocbag_jax._src.command.app import app
from tests.support import ROOT, output_of, start_python

MODULES = [ocbag_jax, ocbag_jax.allocation, ocbag_jax.policies, ocbag_jax.problems, plots]
MODULES.append(ocbag_jax.models)
BUILT_BY_THE_LIBRARY = {
    "Curve",
    "Posterior",
    "Standing",
    "Problem",
    "QuadraticFit",
    "Recommendation",
    "Result",
    "State",
    "Sweep",
    "TailCurve",
    "ExactAllocation",
    "DesignAllocation",
}


def signature(function):
    whole = inspect.signature(function)
    bare = [
        parameter.replace(annotation=parameter.empty) for parameter in whole.parameters.values()
    ]
    return str(whole.replace(parameters=bare, return_annotation=whole.empty))


def describe(name, thing):
    if not callable(thing):
        yield name
    elif not inspect.isclass(thing):
        yield name + signature(thing)
    elif issubclass(thing, Exception):
        yield f"{name}: {thing.__base__.__name__}"
    elif issubclass(thing, int):
        yield from (f"{name}.{member.name} = {member.value}" for member in thing)
    else:
        if thing.__name__ not in BUILT_BY_THE_LIBRARY:
            yield name + signature(thing)
        elif dataclasses.is_dataclass(thing):
            yield from (
                f"{name}.{field.name}"
                for field in dataclasses.fields(thing)
                if field.name[0] != "_"
            )
        overrides = issubclass(thing, ocbag_jax.Policy) and thing is not ocbag_jax.Policy
        for member, value in vars(thing).items():
            if not member.startswith(("_", "tree_")) and not (
                overrides and hasattr(ocbag_jax.Policy, member)
            ):
                if isinstance(value, property):
                    yield f"{name}.{member}"
                elif callable(value):
                    yield f"{name}.{member}{signature(getattr(thing, member))}"


def surface():
    for module in MODULES:
        for name in module.__all__:
            if not inspect.ismodule(getattr(module, name)):
                yield from describe(f"{module.__name__}.{name}", getattr(module, name))
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"ocbag {name} {flag.opts[0]} = {flag.default}" for flag in command.params)


def test_the_public_names_and_signatures():
    """Add to the fixture freely. Change a line only if every call that it allowed still works."""
    assert sorted(surface()) == (ROOT / "tests/fixtures/surface.txt").read_text().splitlines()


def test_the_api_page_names_everything():
    words = set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text()))
    assert {name for module in MODULES for name in module.__all__} <= words


def test_the_api_pages_signatures_are_the_real_ones():
    block = (ROOT / "docs/api.md").read_text().split("```")[-2].removeprefix("text")
    shown = {f"ocbag_jax.{line}" for line in block.replace("\n    ", " ").splitlines() if line}
    assert len(shown) > 40
    assert shown <= {re.sub(r"\(self(, )?", "(", line) for line in surface()}


def test_the_api_page_explains_every_field_of_a_result_and_a_curve():
    quoted = set(re.findall(r"`(\w+)`", (ROOT / "docs/api.md").read_text()))
    for kind in ocbag_jax.Result, ocbag_jax.Curve:
        assert {field.name for field in dataclasses.fields(kind) if field.name[0] != "_"} <= quoted


def test_importing_changes_no_setting_starts_no_backend_and_loads_nothing_heavy():
    script = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import ocbag_jax
assert before == ({name: jax.config.values[name] for name in before[0]}, dict(os.environ))
jax.config.update("jax_num_cpu_devices", 3)
print(jax.device_count(), sorted({"matplotlib", "optax", "typer"} & set(sys.modules)))
"""
    assert output_of(start_python("-c", script)).strip() == "3 []"
