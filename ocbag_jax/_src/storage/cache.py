"""A bounded folder of compiled programs. Any trouble with it only means compiling again."""

import contextlib
import functools
import hashlib
import logging
import os
import stat
from pathlib import Path

from ocbag_jax._src.storage.files import replace_file

MOST_BYTES = 256 * 2**20
_CHECKSUM_BYTES = 32
_SUFFIX = ".program"


def cache_folder() -> Path | None:
    """`OCBAG_CACHE`, or `ocbag_jax` in the user's cache folder. None if it is off or unusable."""
    chosen = os.environ.get("OCBAG_CACHE", "")
    if chosen.lower() in ("0", "off", "false"):
        return None
    try:
        default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "ocbag_jax"
        folder = Path(chosen or default).expanduser()
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if _is_private(folder.stat()):
            return folder
    except (OSError, RuntimeError):
        return None
    _say_unused(folder)
    return None


def _is_private(status: os.stat_result) -> bool:
    """An entry is code that will be run, so nobody else may be able to write one."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@functools.cache
def _say_unused(folder: Path) -> None:
    logging.getLogger("ocbag_jax").warning(
        "The cache of programs is off, because others can write to %s. Make the folder yours alone "
        "(chmod go-w), or set OCBAG_CACHE to another folder or to off.",
        folder,
    )


def read_entry(folder: Path, key: str) -> bytes | None:
    """None for an entry that is missing or torn, or that someone else could have written."""
    path = folder / f"{key}{_SUFFIX}"
    try:
        with path.open("rb") as file:
            # Asked of the open file, since the folder may have been swapped or shared before.
            if not _is_private(os.fstat(file.fileno())):
                return None
            stored = file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # the entries used least lately are the first to go
    checksum = stored[:_CHECKSUM_BYTES]
    content = stored[_CHECKSUM_BYTES:]
    return content if hashlib.sha256(key.encode() + content).digest() == checksum else None


def write_entry(folder: Path, key: str, content: bytes) -> None:
    with contextlib.suppress(OSError):
        checksum = hashlib.sha256(key.encode() + content).digest()
        replace_file(folder / f"{key}{_SUFFIX}", checksum + content, mode=0o600)
        entries = [(path.stat(), path) for path in folder.glob(f"*{_SUFFIX}")]
        kept = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            kept += status.st_size
            if kept > MOST_BYTES:
                path.unlink()
