"""A progress bar with rate and time left, on standard error or in a notebook."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from jaxfilter.reporting.notice import wait_notice

_SHOW_AFTER, _REDRAW_AFTER = 0.5, 0.2  # seconds


class _NotebookBar:
    """An HTML progress element that is updated in place. Unlike rich's, it needs no widgets."""

    def __init__(self, label: str, unit: str, total: int, done: int) -> None:
        self._label, self._unit, self._total, self._first = label, unit, total, done
        self._done, self._began, self._drawn = done, time.monotonic(), 0.0
        self._handle: Any = None
        self._lock = threading.Lock()

    def advance(self, count: int) -> None:
        self._done += count
        if self._handle is not None and time.monotonic() > self._drawn + _REDRAW_AFTER:
            self.draw()

    def draw(self, is_over: bool = False) -> None:
        """Show or update the bar. A finished bar that was never shown stays hidden."""
        from IPython.display import display

        with self._lock:
            if is_over and self._handle is None:
                return
            self._drawn = time.monotonic()
            taken, made = self._drawn - self._began, self._done - self._first
            state = f"in {taken:.1f} s" if is_over else "compiling"
            if made and not is_over:
                left = (self._total - self._done) * taken / made
                state = f"{made / taken:,.0f} {self._unit}/s, {left:,.0f} s left"
            words = f"{self._done:,}/{self._total:,} {self._unit}, {state}"
            bar = f'<progress value="{self._done}" max="{self._total}"></progress>'
            content = {
                "text/plain": f"{self._label}: {words}",
                "text/html": f"{self._label} {bar} {words}",
            }
            if self._handle is None:
                self._handle = display(content, raw=True, display_id=True)
            else:
                self._handle.update(content, raw=True)


def _is_in_notebook() -> bool:
    ipython = sys.modules.get("IPython")  # a kernel has imported it
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextlib.contextmanager
def _in_notebook(bar: _NotebookBar, at_once: bool) -> Iterator[Callable[[int], None]]:
    """Show `bar` at once, or after a delay so that a loop of quick calls leaves no bars."""
    # The context tells the kernel which cell the output belongs to.
    timer = threading.Timer(_SHOW_AFTER, contextvars.copy_context().run, [bar.draw])
    if at_once:
        bar.draw()
    timer.start()
    try:
        yield bar.advance
    finally:
        timer.cancel()
        timer.join()
        bar.draw(is_over=True)


@contextlib.contextmanager
def progress_bar(
    label: str, unit: str, total: int, shown: bool | None, done: int = 0
) -> Iterator[Callable[[int], None]]:
    """Show a progress bar, and yield a function that advances it by a count.

    If `shown` is None, the bar appears only on a terminal or in a notebook. `done` is the count
    that an earlier run has already completed.
    """
    if (shown or shown is None) and _is_in_notebook():
        with _in_notebook(_NotebookBar(label, unit, total, done), bool(shown)) as step:
            yield step
        return
    if not (sys.stderr.isatty() if shown is None else shown):
        yield lambda count: None
        return
    from rich import console, progress

    columns = (
        progress.TextColumn(label),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn("{task.fields[rate]}"),
        progress.TimeRemainingColumn(),
    )
    with wait_notice(""), progress.Progress(*columns, console=console.Console(stderr=True)) as bar:
        task = bar.add_task(label, total=total, completed=done, rate="compiling")

        def advance(count: int) -> None:
            bar.advance(task, count)
            state = bar.tasks[0]
            rate = state.speed or (state.completed - done) / (state.elapsed or 1)
            bar.update(task, rate=f"{rate:,.0f} {unit}/s")

        yield advance
