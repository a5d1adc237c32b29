"""The values of a category: the caller's own objects, which need not be hashable."""

import functools
from collections.abc import Hashable, Iterable
from typing import Any, Self

from ocbag_jax._src.designs.naming import Nameless, lasting_name, name_of


class Labels(tuple):
    """Distinct objects. It is hashable whatever it holds, as a pytree's static part must be."""

    @classmethod
    def of(cls, values: Iterable[object]) -> tuple[Self, list[int]]:
        """The distinct values, and the place of each value among them."""
        places: dict[Hashable, int] = {}
        distinct: list[object] = []
        codes = []
        for value in values:
            codes.append(places.setdefault(_key(value), len(distinct)))
            if codes[-1] == len(distinct):
                distinct.append(value)
        return cls(distinct), codes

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
