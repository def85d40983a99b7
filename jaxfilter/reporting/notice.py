"""A line on the terminal that says what a wait of over two seconds is for."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

NOTICE_AFTER = 2.0  # seconds
_GLANCE = 0.1
_IDLE_GLANCES = 5  # a shorter pause between two waits makes them one


class _Notice:
    def __init__(self) -> None:
        self._labels: list[str] = []
        self._lock, self._width = threading.Lock(), 0
        self._watcher: threading.Thread | None = None

    def begin(self, label: str) -> None:
        with self._lock:
            self._labels.append(label)
            self._write("")
            if self._watcher is None:
                self._watcher = threading.Thread(target=self._watch, daemon=True)
                self._watcher.start()

    def end(self, label: str) -> None:
        with self._lock:
            self._labels.reverse()
            self._labels.remove(label)
            self._labels.reverse()
            self._write("")

    def _write(self, text: str) -> None:
        if text or self._width:
            sys.stderr.write(f"\r{text:<{self._width}}\r")
            sys.stderr.flush()
            self._width = len(text)

    def _watch(self) -> None:
        began, idle = time.monotonic(), 0
        while True:
            time.sleep(_GLANCE)
            with self._lock:
                idle, waited = 0 if self._labels else idle + 1, time.monotonic() - began
                if idle > _IDLE_GLANCES:
                    self._watcher = None
                    return
                if self._labels and all(self._labels) and waited > NOTICE_AFTER:
                    self._write(f"{self._labels[-1]} ({waited:.0f} s)")


_NOTICE = _Notice()


@contextlib.contextmanager
def wait_notice(label: str) -> Iterator[None]:
    """The innermost label is shown. An empty one hides them all, for a bar to take their place."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield
        return
    _NOTICE.begin(label)
    try:
        yield
    finally:
        _NOTICE.end(label)
