"""A bounded folder of compiled programs. Any trouble with it only means compiling again."""

import contextlib
import hashlib
import os
from pathlib import Path

from ocbag_jax._src.storage.atomic import replace_file

MOST_BYTES = 256 * 2**20
_CHECKSUM_BYTES = 32
_SUFFIX = ".program"


def cache_folder() -> Path | None:
    """`OCBAG_CACHE`, or `ocbag_jax` in the user's cache folder. None if it is off or unusable."""
    chosen = os.environ.get("OCBAG_CACHE", "")
    if chosen.lower() in ("0", "off", "false"):
        return None
    try:
        folder = Path(
            chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ocbag_jax"
        )
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        # An entry is code that will be run, so nobody else may be able to write one.
        status = folder.stat()
        own = not hasattr(os, "getuid") or (
            status.st_uid == os.getuid() and not status.st_mode & 0o002
        )
    except (OSError, RuntimeError):
        return None
    return folder if own else None


def read_entry(folder: Path, key: str) -> bytes | None:
    """None for an entry that is missing or torn."""
    path = folder / f"{key}{_SUFFIX}"
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # the entries used least lately are the first to go
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return content if hashlib.sha256(key.encode() + content).digest() == checksum else None


def write_entry(folder: Path, key: str, content: bytes) -> None:
    with contextlib.suppress(OSError):
        replace_file(
            folder / f"{key}{_SUFFIX}", hashlib.sha256(key.encode() + content).digest() + content
        )
        entries, kept = [(path.stat(), path) for path in folder.glob(f"*{_SUFFIX}")], 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            kept += status.st_size
            if kept > MOST_BYTES:
                path.unlink()
