"""The library's errors, and its checks of arguments. Traced values pass, as they cannot be read."""

import numbers
import secrets
from typing import Any

import jax
import numpy as np

MAX_DESIGNS = 100_000
MAX_VARIABLES = 32
MAX_BUDGET = 1_000_000_000  # counts are int32
MAX_BUDGETS = 10_000
MAX_MACRO_REPS = 1_000_000_000

X64_ADVICE = 'turn on float64 with jax.config.update("jax_enable_x64", True) or JAX_ENABLE_X64=1'


class SimulationError(ValueError):
    """A simulator returned something unusable. The message names the design."""


class SelectionWarning(UserWarning):
    """There is a reason to doubt a result. The message names the remedy."""


def float_dtype() -> np.dtype:
    """float32, or float64 when the user has turned it on."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def whole_number(name: str, value: Any, least: int, most: int = MAX_BUDGET) -> int:
    """`value` as an int. Whole floats such as 1e4 are welcome."""
    is_array = isinstance(value, np.ndarray | jax.Array)
    if is_array and value.ndim == 0 and jax.dtypes.issubdtype(value.dtype, np.number):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if value % 1 != 0:
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    whole = int(value)  # type: ignore[call-overload]
    if whole < least:
        raise ValueError(f"{name} must be at least {least:,}, not {whole:,}")
    if whole > most:
        raise ValueError(f"{name} must be at most {most:,} (the limit), not {whole:,}")
    return whole


def has_masked(value: object) -> bool:
    """Whether `value` is, or lists, a NumPy masked array with something masked."""
    items = value if isinstance(value, list | tuple) else [value]
    return any(isinstance(item, np.ma.MaskedArray) and np.ma.is_masked(item) for item in items)


def refuse_masked(name: str, value: object) -> None:
    if has_masked(value):
        raise ValueError(f"{name} has masked entries, which are not data: leave them out")


def is_missing(value: object) -> bool:
    """Whether `value` is one NaN, NaT or NA, of Python, NumPy or pandas."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, float | np.floating | np.datetime64 | np.timedelta64):
        return bool(value != value)
    return value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType")


def floats(value: Any) -> np.ndarray:
    """A new float64 array, with NaN for each missing value. A plain cast makes NaT -9.2e18."""
    array = np.asarray(value)
    if array.dtype.kind in "mM":
        return np.where(np.isnat(array), np.nan, array.astype(np.float64))
    if array.dtype.kind == "O":
        present = [np.nan if is_missing(item) else item for item in array.flat]
        return np.array(present, np.float64).reshape(array.shape)
    return np.array(array, np.float64)


def finite(name: str, value: Any) -> Any:
    """`value` as a float64 array with no NaN or infinity."""
    if is_traced(value):
        return jax.numpy.asarray(value, float)
    refuse_masked(name, value)
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        array = floats(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be real numbers, not {value!r:.80}") from None
    bad = np.flatnonzero(~np.isfinite(array))
    if bad.size:
        index = ", ".join(map(str, np.unravel_index(bad[0], array.shape)))
        where = f" at index {index}" if array.ndim else ""
        raise ValueError(f"{name} must be finite, but is {array.flat[bad[0]]}{where}")
    return array


def non_negative(name: str, value: Any) -> Any:
    array = finite(name, value)
    if not is_traced(array) and np.any(array < 0):
        raise ValueError(f"{name} must be zero or more, not {array.min():g}")
    return array


def positive(name: str, value: Any) -> Any:
    array = finite(name, value)
    if not is_traced(array) and np.any(array <= 0):
        raise ValueError(f"{name} must be above zero, not {array.min():g}")
    return array


def scalar(name: str, array: Any) -> Any:
    if array.ndim:
        raise ValueError(f"{name} must be one number, not an array of shape {array.shape}")
    return array


def positive_scalar(name: str, value: Any) -> Any:
    return scalar(name, positive(name, value))


def one_of(name: str, value: Any, *choices: Any) -> None:
    if value not in choices:
        listed = " or ".join(map(repr, choices))
        raise ValueError(f"{name} must be {listed}, not {value!r}")


def confidence_level(confidence: Any) -> Any:
    if confidence is None or is_traced(confidence):
        return confidence
    level = float(scalar("confidence", finite("confidence", confidence)))
    if not 0 < level < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, not {level:g}")
    return level


def tolerance_size(tolerance: Any) -> Any:
    return scalar("tolerance", non_negative("tolerance", tolerance))


def seed_number(seed: Any) -> int:
    """None draws a fresh seed from the operating system."""
    if seed is None:
        return secrets.randbits(63)
    return whole_number("seed", seed, 0, 2**63 - 1)


def random_key(key: Any) -> Any:
    if key is None or isinstance(key, numbers.Real):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}")
    return key


def design_array(designs: Any) -> Any:
    """Distinct, finite scalars, as float64."""
    sized = hasattr(designs, "__len__") and getattr(designs, "ndim", None) != 0
    if sized and len(designs) > MAX_DESIGNS:
        raise ValueError(f"designs holds {len(designs):,} designs; the limit is {MAX_DESIGNS:,}")
    array = finite("designs", designs)
    if array.ndim != 1:
        raise ValueError(f"designs must be a flat list of numbers, not of shape {array.shape}")
    if array.size == 0:
        raise ValueError("designs is empty; give at least one design")
    if not is_traced(array):
        ordered = np.sort(array)
        repeated = ordered[1:][np.diff(ordered) == 0]
        if repeated.size:
            raise ValueError(f"designs holds the duplicate {repeated[0]:g}; list each design once")
    return array


def resolvable(designs: Any) -> None:
    """Refuse designs whose rounding, if cast without centring, is not small beside their gaps."""
    if is_traced(designs):
        return
    ordered = np.sort(designs)
    dtype = float_dtype()
    error = np.abs(ordered.astype(dtype) - ordered)
    for rank in np.flatnonzero(error[1:] + error[:-1] > 0.02 * np.diff(ordered))[:1]:
        raise ValueError(
            f"{dtype} cannot resolve designs {ordered[rank]:.12g} and {ordered[rank + 1]:.12g}: "
            f"shift the designs toward 0, or {X64_ADVICE}"
        )
