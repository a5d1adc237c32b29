"""Programs kept between runs of the command. The library itself never writes a cache."""

import contextlib
import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib

from ocbag_jax._src.base import checks
from ocbag_jax._src.compiler.options import wrap_decisions
from ocbag_jax._src.storage.atomic import replace_file

_CHECKSUM_BYTES = 32


def use_cache() -> None:
    """Keep programs in the user's cache folder, unless JAX has been given another."""
    settings = jax.config.values
    try:
        folder = settings["jax_compilation_cache_dir"] or _make_own_folder()
    except (OSError, RuntimeError):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if settings["jax_enable_compilation_cache"]:
        wrap_decisions(functools.partial(traced_once, Path(folder)))


def traced_once(folder: Path, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, from a stored trace. JAX's cache saves the compiling, but not the tracing."""

    @functools.wraps(function)
    def stored(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        identity = repr((function.__qualname__, structure, shapes, *_circumstances()))
        path = folder / f"ocbag-{hashlib.sha256(identity.encode()).hexdigest()}-trace"
        content = _read(path)
        if content is None:
            flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
            content = bytes(jax.export.export(flat)(*shapes).serialize())
            with contextlib.suppress(OSError):
                replace_file(path, hashlib.sha256(content).digest() + content)
        return jax.export.deserialize(bytearray(content)).call(*leaves)

    return stored


def _make_own_folder() -> Path:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ocbag_jax"
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    return folder


def _read(path: Path) -> bytes | None:
    """None for a file that is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return content if hashlib.sha256(content).digest() == checksum else None


def _circumstances() -> tuple[Any, ...]:
    """All else that a trace depends on."""
    versions = jax.__version__, jaxlib.__version__, _source_digest()
    return *versions, jax.default_backend(), checks.float_dtype()


@functools.cache
def _source_digest() -> str:
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
