"""Tables written as text, and what is read from them in a form that is easy to compare."""

import pytest

from ocbag_jax._src.command.parsing import parse_designs
from ocbag_jax._src.designs.listing import label
from ocbag_jax._src.tables.layouts import Columns
from ocbag_jax._src.tables.runs import read_runs


def read(path, *designs, sheet=None, decimal=None, **names):
    asked = parse_designs(designs) if designs else None
    return read_runs(
        path, asked, Columns(**names), sheet=sheet, decimal=decimal, others_allowed=True
    )


def values_of(runs):
    found = {}
    for index, value in zip(runs.index.tolist(), runs.value.tolist(), strict=True):
        found.setdefault(label(runs.designs, index), []).append(value)
    return found


def notes_of(runs):
    return " ".join(runs.notes)


def cases(**named):
    return [pytest.param(*case, id=name) for name, case in named.items()]
