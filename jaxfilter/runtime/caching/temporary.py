"""Files that are being written, so that a process can end at any moment and leave none behind."""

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
    if _ending:
        threading.Event().wait()


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


@contextlib.contextmanager
def temporary(path: Path) -> Iterator[Path]:
    """A file or folder that is removed afterwards, unless it has been renamed."""
    _paths.add(path)
    try:
        _halt_if_ending()
        yield path
    finally:
        _remove(path)
        _paths.discard(path)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """For a short write by a library that has threads and temporary files of its own."""
    _halt_if_ending()
    _writers.add(thread := threading.get_ident())
    try:
        yield
    finally:
        _writers.discard(thread)


def is_writing() -> bool:
    """Whether this thread is inside `uninterrupted`."""
    return threading.get_ident() in _writers


def clean_up(patience: float) -> None:
    """For a process that is about to end. No write begins after it. `patience` is in seconds."""
    global _ending
    deadline = time.monotonic() + patience
    while _writers and time.monotonic() < deadline:
        time.sleep(0.001)
    _ending = True
    for path in list(_paths):
        _remove(path)
