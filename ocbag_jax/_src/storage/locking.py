"""An exclusive lock on an open file, which ends with its process even after `kill -9`."""

import logging
import os
import sys
import weakref
from typing import BinaryIO

_locked: "weakref.WeakSet[BinaryIO]" = weakref.WeakSet()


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
