"""Objects as designs: the text that shows and identifies them, and the values of a category."""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import inspect
import re
from collections.abc import Hashable, Iterable, Mapping, Set
from types import CodeType, FunctionType
from typing import Any, Self

import numpy as np

_ADDRESS = re.compile(r"0x[0-9a-fA-F]{6,}")
_DEEPEST = 8  # an object may hold itself


class Nameless(ValueError):
    """An object that nothing but its address in memory tells from others of its type."""


def name_of(value: object) -> str:
    """How a result or a message shows the value."""
    if isinstance(value, enum.Enum) and not isinstance(value, enum.StrEnum):
        return lasting_name(value)
    text = str(value)
    if not isinstance(value, str) and (inspect.isclass(value) or _ADDRESS.search(text)):
        with contextlib.suppress(Nameless):
            return lasting_name(value)
    return text


def lasting_name(value: Any, depth: int = _DEEPEST) -> str:
    """Text that is the same in every process that builds the same value. May raise `Nameless`."""
    if depth < 0:
        raise Nameless
    inner = functools.partial(lasting_name, depth=depth - 1)
    if isinstance(value, np.ndarray | np.generic):
        return inner(value.tolist())
    if isinstance(value, enum.Enum):
        return f"{type(value).__name__}.{value.name or value.value}"
    if isinstance(value, str | bytes):
        return repr(value)
    if isinstance(value, Set):
        return "{" + ", ".join(sorted(map(inner, value))) + "}"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{inner(key)}: {inner(value[key])}" for key in value) + "}"
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        items = ", ".join(map(inner, value))
        return f"[{items}]" if isinstance(value, list) else f"({items})"
    if isinstance(value, functools.partial):
        return _call(inner(value.func), value.args, value.keywords, depth)
    if inspect.ismethod(value):
        return f"{inner(value.__self__)}.{value.__name__}"
    if inspect.isfunction(value):
        return _function_name(value, depth)
    if inspect.isclass(value) or inspect.isroutine(value) or inspect.ismodule(value):
        return str(getattr(value, "__name__", None) or type(value).__name__)
    if (fields := _fields(value)) is not None:
        return _call(type(value).__name__, (), fields, depth)
    if _ADDRESS.search(repr(value)):
        raise Nameless
    return repr(value)


def _fields(value: Any) -> Mapping[str, object] | None:
    """What an object holds; None if its own repr is the better name."""
    if dataclasses.is_dataclass(value):
        compared = (field.name for field in dataclasses.fields(value) if field.compare)
        return {name: getattr(value, name, None) for name in compared}
    if isinstance(value, tuple):
        return value._asdict()  # type: ignore[attr-defined]
    held = getattr(value, "__dict__", None)
    if held is None:
        return None
    # A set prints in another order in each process, and an array as the print options say.
    prints_unevenly = any(isinstance(item, Set | np.ndarray) for item in held.values())
    return held if prints_unevenly or _ADDRESS.search(repr(value)) else None


def _function_name(function: FunctionType, depth: int) -> str:
    """With what tells apart the functions that one definition makes."""
    name = function.__name__
    code = function.__code__
    if name == "<lambda>":
        name = f"<lambda {hashlib.sha256(_code_text(code).encode()).hexdigest()[:8]}>"
    elif "<locals>" not in function.__qualname__:
        return function.__qualname__
    bound = dict(function.__kwdefaults__ or {})
    for variable, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a cell that is still empty
            bound[variable] = cell.cell_contents
    bound = {variable: held for variable, held in bound.items() if held is not function}
    defaults = function.__defaults__ or ()
    return _call(name, defaults, bound, depth) if bound or defaults else name


def _code_text(code: CodeType) -> str:
    constants = [
        _code_text(constant) if isinstance(constant, CodeType) else lasting_name(constant)
        for constant in code.co_consts
    ]
    return repr((code.co_code, code.co_names, constants))


def _call(name: str, values: Iterable[object], named: Mapping[str, object], depth: int) -> str:
    arguments = [lasting_name(value, depth - 1) for value in values]
    arguments += [f"{key}={lasting_name(value, depth - 1)}" for key, value in named.items()]
    return f"{name}({', '.join(arguments)})"


class Labels(tuple):
    """Distinct objects. It is hashable whatever it holds, as a pytree's static part must be."""

    @classmethod
    def of(cls, values: Iterable[object]) -> tuple[Self, list[int]]:
        """The distinct values, and the place of each value among them."""
        first: dict[Hashable, tuple[int, object]] = {}  # the place, and the value first seen
        codes = [first.setdefault(_key(value), (len(first), value))[0] for value in values]
        return cls(value for _, value in first.values()), codes

    def code_of(self, value: object) -> int | None:
        """The place of this very object, or else of one that equals it."""
        code = self._by_identity.get(id(value))
        return self._by_value.get(_key(value)) if code is None else code

    def stored(self) -> list[object]:
        """As JSON holds them, in a form by which another process knows them again."""
        forms = [_stored(value) for value in self]
        first: dict[str, int] = {}
        for code, form in enumerate(forms):
            if first.setdefault(repr(form), code) != code:
                raise ValueError(_cannot_store(self[code], f"another is also known as {form}"))
        return forms

    @functools.cached_property
    def _by_identity(self) -> dict[int, int]:
        return {id(value): code for code, value in enumerate(self)}

    @functools.cached_property
    def _by_value(self) -> dict[Hashable, int]:
        return {_key(value): code for code, value in enumerate(self)}

    def __hash__(self) -> int:
        return len(self)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, tuple) or len(other) != len(self):
            return False
        return self is other or all(map(_same, self, other))

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __deepcopy__(self, memo: object) -> Self:
        return self  # a result holds the caller's objects too

    def __reduce__(self) -> tuple[Any, ...]:
        return Labels, (tuple(self),)  # without the addresses of this process


class _Unhashable:
    """A dictionary's key for an object, such as a plain dataclass, that cannot be one."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return hash(name_of(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Unhashable) and _same(self.value, other.value)


def _key(value: object) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return _Unhashable(value)
    return value


def _same(first: object, second: object) -> bool:
    try:
        return first is second or (type(first) is type(second) and bool(first == second))
    except (TypeError, ValueError):  # objects that hold arrays compare to no single truth
        return False


def _stored(value: object) -> object:
    if isinstance(value, str) or type(value) in (bool, int, float, type(None)):
        return value
    try:
        return lasting_name(value)
    except Nameless:
        raise ValueError(_cannot_store(value, "only an address in memory identifies it")) from None


def _cannot_store(value: object, cause: str) -> str:
    return (
        f"a stored file could not know the design {name_of(value):.80} again in another process: "
        f"{cause}. Give each a __repr__ of its own, or list names and look the objects up in "
        "the simulator"
    )
