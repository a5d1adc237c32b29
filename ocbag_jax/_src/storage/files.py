"""What all stored files share: atomic writes, locks, versions and the wording of a mismatch."""

import logging
import os
import sys
import weakref
from pathlib import Path
from typing import Any, BinaryIO

LOG_MARK = "# ocbag run log "
LOG_VERSION = 2  # in which a log begins
GROWN_VERSION = 3  # of the line from which it goes on with more designs
_locked: "weakref.WeakSet[BinaryIO]" = weakref.WeakSet()


def replace_file(path: Path, content: bytes, mode: int = 0o666) -> None:
    """The file gets the permissions `mode`, less the umask."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)


def try_lock(file: BinaryIO) -> bool:
    """Lock an unbuffered `file` until it is closed. False if another holds the lock."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(2**31 - 2)  # a byte past the data, which readers do not touch
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError as error:
        # Some network and container file systems have no locks. The log still works.
        logging.getLogger("ocbag_jax").warning(
            "%s cannot be locked (%s), so see that no other run writes to it.", file.name, error
        )
    _locked.add(file)
    return True


def _release_in_child() -> None:
    # A forked worker shares the lock, and would keep it after its parent was killed.
    for file in list(_locked):
        file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_release_in_child)


def refuse_if_newer(path: Any, stored: Any, newest: int) -> None:
    """Anything but a higher whole number is left to the reader, since no upgrade would mend it."""
    if isinstance(stored, int) and stored > newest:
        raise ValueError(
            f"{path} has format version {stored}, and this release reads version {newest}: "
            "upgrade ocbag_jax"
        )


def contrast(stored: Any, present: Any) -> str:
    """The two, narrowed to the first place where they differ, so that none is too long to read."""
    if isinstance(stored, dict) and isinstance(present, dict):
        for key in present:
            if stored.get(key) != present[key]:
                return f"with {key} {contrast(stored.get(key), present[key])}"
    if isinstance(stored, list) and isinstance(present, list):
        if len(stored) != len(present):
            return f"of length {len(stored)}, not {len(present)}"
        for index, pair in enumerate(zip(stored, present, strict=True)):
            if pair[0] != pair[1]:
                return f"{contrast(*pair)} (at index {index})"
    return f"{stored!r:.300}, not {present!r:.300}"
