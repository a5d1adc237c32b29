"""Which part of a simulator's output is the value, and which the gradient."""

import re

_GRADIENT = re.compile(
    r"gradient|derivative|jacobian|(^|_)(g|grads?|deriv|slope|jac|sensitivity|ipa|d_?x)($|_)"
    r"|^d_?[fjvy](_?dx)?$|^[fy]_?prime$"
)


def split_output(output: object) -> tuple[object, object | None]:
    """The value, and the gradient or None.

    A plain pair is (value, gradient). In a named pair the names decide, since its second field is
    as often another measure of performance.
    """
    if not isinstance(output, tuple | list) or len(output) != 2:
        return output, None
    first, second = getattr(output, "_fields", ("value", "gradient"))
    if _names_gradient(second, of=first):
        return output[0], output[1]
    if _names_gradient(first, of=second):
        return output[1], output[0]
    return output[0], None


def _names_gradient(name: str, of: str) -> bool:
    name, of = name.lower(), of.lower()
    return bool(_GRADIENT.search(name)) or name.startswith((f"d{of}", f"d_{of}"))
