"""A registry of temporary files, so that an interrupted process can remove them as it exits."""

import contextlib
import shutil
import threading
import time
from collections.abc import Iterator
from pathlib import Path

_paths: set[Path] = set()
_writers: set[int] = set()  # the threads inside `uninterrupted`
_ending = False


def _halt_if_ending() -> None:
    """Block this thread for good once `clean_up` has run, so that it starts no new file."""
    if _ending:
        threading.Event().wait()


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


@contextlib.contextmanager
def temporary(path: Path) -> Iterator[Path]:
    """Yield `path`, and delete the file or folder afterwards unless it has been renamed."""
    _paths.add(path)
    try:
        _halt_if_ending()
        yield path
    finally:
        _remove(path)
        _paths.discard(path)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Make `clean_up` wait for a short write by a library that has its own temporary files."""
    _halt_if_ending()
    _writers.add(thread := threading.get_ident())
    try:
        yield
    finally:
        _writers.discard(thread)


def is_writing() -> bool:
    """Return whether this thread is inside `uninterrupted`."""
    return threading.get_ident() in _writers


def clean_up(patience: float) -> None:
    """Delete all temporary files and block new writes, just before the process exits.

    First wait up to `patience` seconds for the writes inside `uninterrupted`.
    """
    global _ending
    deadline = time.monotonic() + patience
    while _writers and time.monotonic() < deadline:
        time.sleep(0.001)
    _ending = True
    for path in list(_paths):
        _remove(path)
