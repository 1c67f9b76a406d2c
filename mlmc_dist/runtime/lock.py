"""One writer to a store, by two kinds of lock that the kernel drops if their holder dies.

`flock` is the kind that 0.1.0 takes. But it holds only within a node on GPFS, and Cray's DVS lacks
it, while `fcntl` locks hold across nodes on both. Each kind has its own file: NFS makes one of the
other, so that on one file a run would lock itself out.
"""

import contextlib
import errno
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

import filelock

from mlmc_dist.core.errors import StoreError
from mlmc_dist.runtime.store import LEDGER

_ENOTSUPP = 524  # Linux's own, which the C library does not name
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, _ENOTSUPP)

_turns: dict[str, threading.Lock] = {}


def lock_store(path: Path) -> contextlib.ExitStack:
    """Every kind of lock that the file system has, held until the stack is closed."""
    with contextlib.ExitStack() as stack:
        kinds = 0
        for kind in (_flock,) if sys.platform == "win32" else (_flock, _fcntl):
            try:
                stack.enter_context(kind(path / LEDGER))
                kinds += 1
            except (filelock.Timeout, BlockingIOError):
                raise StoreError(
                    f"The store {path} is locked: another run is writing to it. "
                    "Wait for that one, or give another path."
                ) from None
            except OSError as error:
                if error.errno not in _UNSUPPORTED:
                    raise
        if not kinds:
            raise StoreError(
                f"The store {path} is on a file system without locks. Give a path on another."
            )
        return stack.pop_all()


@contextlib.contextmanager
def _flock(folder: Path) -> Iterator[None]:
    # A soft lock is a marker file, which a crash would leave stuck.
    with filelock.FileLock(folder / "lock", timeout=0, fallback_to_soft=False):
        yield


@contextlib.contextmanager
def _fcntl(folder: Path) -> Iterator[None]:
    """It is the process's: a second thread would be granted it, and drop it by closing the file."""
    import fcntl

    turn = _turns.setdefault(os.path.realpath(folder), threading.Lock())
    if not turn.acquire(blocking=False):
        raise BlockingIOError
    try:
        with open(folder / "fcntl-lock", "ab") as file:
            try:
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except PermissionError:  # POSIX lets a held lock give EACCES
                raise BlockingIOError from None
            yield
    finally:
        turn.release()
