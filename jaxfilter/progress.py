"""A progress bar with rate and time left, on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from jaxfilter.waiting import waiting


@contextlib.contextmanager
def progress_bar(
    label: str, unit: str, total: int, shown: bool | None, done: int = 0
) -> Iterator[Callable[[int], None]]:
    """Gives a function that advances the bar. By default it is shown only on a terminal."""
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
    with waiting(""), progress.Progress(*columns, console=console.Console(stderr=True)) as bar:
        task = bar.add_task(label, total=total, completed=done, rate="compiling")

        def advance(count: int) -> None:
            bar.advance(task, count)
            state = bar.tasks[0]
            rate = state.speed or (state.completed - done) / (state.elapsed or 1)
            bar.update(task, rate=f"{rate:,.0f} {unit}/s")

        yield advance
