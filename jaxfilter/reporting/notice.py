"""A status line on the terminal that names the cause of any wait of over two seconds."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

NOTICE_AFTER = 2.0  # seconds
_POLL_INTERVAL = 0.1  # seconds
_IDLE_POLLS = 5  # two waits with a shorter pause between them are timed as one


class _StatusLine:
    """A stack of labels, with a background thread that shows the innermost and the time waited."""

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
        """Remove the last occurrence of `label`. Other threads may have added labels after it."""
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
            time.sleep(_POLL_INTERVAL)
            with self._lock:
                idle, waited = 0 if self._labels else idle + 1, time.monotonic() - began
                if idle > _IDLE_POLLS:
                    self._watcher = None
                    return
                if self._labels and all(self._labels) and waited > NOTICE_AFTER:
                    self._write(f"{self._labels[-1]} ({waited:.0f} s)")


_NOTICE = _StatusLine()


@contextlib.contextmanager
def wait_notice(label: str) -> Iterator[None]:
    """Show `label` on a terminal while the enclosed code runs, if that takes long.

    Of nested labels the innermost is shown. An empty label hides them all, to make room for a
    progress bar.
    """
    if sys.stderr is None or not sys.stderr.isatty():
        yield
        return
    _NOTICE.begin(label)
    try:
        yield
    finally:
        _NOTICE.end(label)
