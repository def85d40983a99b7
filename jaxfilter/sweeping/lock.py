"""The system's advisory lock on a file, which ends with its process however that ends.

The filelock package takes a filesystem without locks for a lock that is held, or falls back on a
marker file that outlives a killed process. Either would keep a sweep from resuming.
"""

import contextlib
import enum
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path


class Lock(enum.Enum):
    """The outcome of an attempt to lock a file."""

    ACQUIRED = enum.auto()
    BUSY = enum.auto()
    UNAVAILABLE = enum.auto()  # the filesystem is read-only, or has no locks


@contextlib.contextmanager
def locking(path: Path) -> Iterator[Lock]:
    """Try to lock a file, without waiting. Two threads of one process exclude each other too."""
    with contextlib.ExitStack() as stack:
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:
            state = Lock.UNAVAILABLE
        else:
            stack.callback(os.close, descriptor)
            try:
                _set(descriptor, locked=True)
            except OSError as error:
                is_held = error.errno in (errno.EAGAIN, errno.EACCES)
                state = Lock.BUSY if is_held else Lock.UNAVAILABLE
            else:
                state = Lock.ACQUIRED
                stack.callback(_set, descriptor, locked=False)  # a forked process shares the file
        yield state


def _set(descriptor: int, *, locked: bool) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK if locked else msvcrt.LK_UNLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if locked else fcntl.LOCK_UN)
