"""Timing, memory, and the rows that every benchmark reports."""

import statistics
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    seconds: float  # the median, once warm
    first_seconds: float  # the first call, with its compilation
    result: Any


class Row(NamedTuple):
    case: str
    ours: float
    baseline: str
    theirs: float
    first_seconds: float | None = None
    memory: float | None = None
    note: str = ""


def once(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def timed(function: Callable[[], Any], budget: float = 0.4, warm_up: bool = True) -> Timing:
    """Repeats for about `budget` seconds. A baseline that compiles nothing needs no warm-up."""
    first, result = once(function)
    times = [] if warm_up or first < budget / 4 else [first]
    while not times or (sum(times) < budget and len(times) < 200):
        result = None
        seconds, result = once(function)
        times.append(seconds)
    median = statistics.median(times)
    return Timing(median, first, result)


def _resident() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096


def peak_memory(function: Callable[[], Any]) -> float | None:
    """The rise in the process's resident memory during a call, on Linux."""
    if not Path("/proc/self/statm").exists():
        return None
    import ctypes

    ctypes.CDLL(None).malloc_trim(0)  # or memory freed earlier would be reused unseen
    seen, done = [_resident()], threading.Event()

    def watch() -> None:
        while not done.wait(0.002):
            seen.append(_resident())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        jax.block_until_ready(function())
    finally:
        done.set()
        watcher.join()
    return max(seen) - seen[0]


def compiled_memory(function: Any, *arguments: Any) -> float:
    """Temporary and output bytes of a jitted function, as the compiler lays them out."""
    plan = function.lower(*arguments).compile().memory_analysis()
    return plan.temp_size_in_bytes + plan.output_size_in_bytes


def check(ours: Any, theirs: Any, tolerance: float) -> None:
    error = np.abs(np.asarray(ours) - theirs).max() / np.abs(theirs).max()
    if not error <= tolerance:
        raise AssertionError(f"The results differ by {error:.2g}; the limit is {tolerance:g}.")


def figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"


def table_row(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"
