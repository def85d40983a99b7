"""Run the benchmarks on whatever device JAX has, and write the tables in docs/performance.md."""

import argparse
import importlib
import os
import platform
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import numpy as np
import scipy

from benchmarks.corpus import CASES
from benchmarks.measure import Row, figure, table_row

GROUPS = {
    "first_look": "first_look",
    "second_process": "first_look",
    "large_models": "large_models",
    "modes": "modes",
    "states": "modes",
    "graphs": "graphs",
    "surfaces": "surfaces",
    "sweeps": "sweeps",
    "screens": "screens",
    "molecules": "molecules",
    "fitting": "fitting",
    "nonlinear": "nonlinear",
    "courses": "courses",
    "sliders": "explorer",
}
PAGE = Path(__file__).parents[1] / "docs" / "performance.md"


def _time(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{figure(seconds)} s" if seconds >= 1 else f"{figure(seconds * 1e3)} ms"


def _line(row: Row) -> str:
    memory = "" if row.memory is None else f"{figure(row.memory / 2**20)} MiB"
    cells = [
        row.case,
        _time(row.ours),
        row.baseline,
        _time(row.theirs),
        figure(row.theirs / row.ours),
        _time(row.first_seconds),
        memory,
        row.note,
    ]
    return table_row(cells)


def _hardware() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    device = "" if jax.default_backend() == "cpu" else f", {jax.devices()[0].device_kind}"
    return (
        f"{os.cpu_count()} cores of {named[1] if named else platform.processor()}{device}; Python "
        f"{platform.python_version()}, "
        f"JAX {jax.__version__}, NumPy {np.__version__}, SciPy {scipy.__version__}"
    )


def _results(groups: Sequence[str]) -> Iterator[str]:
    yield "| case | ours | fastest baseline | its time | ratio | first call | memory | note |"
    yield "|---|--:|---|--:|--:|--:|--:|---|"
    for name in groups:
        for row in getattr(importlib.import_module(f"benchmarks.{GROUPS[name]}"), name)():
            yield _line(row)
            jax.clear_caches()  # so that each first call compiles all that it needs


def _report(table: str, rows: Iterator[str], write: bool) -> None:
    """Prints a table as it is measured, and may put it between its two marks on the page."""
    lines = [f"On {_hardware()}.\n"]
    print(lines[0])
    for line in rows:
        lines.append(line)
        print(line, flush=True)
    if write:
        start, end = f"<!-- {table} -->", f"<!-- end of {table} -->"
        before, rest = PAGE.read_text("utf-8").split(start)
        PAGE.write_text("\n".join([before + start, *lines, "", end + rest.split(end)[1]]), "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    every = [*GROUPS, "corpus"]
    parser.add_argument(
        "groups",
        nargs="*",
        metavar="GROUP",
        help=f"any of {', '.join(every)}; all by default. A table that is run whole is rewritten",
    )
    parser.add_argument("--print-only", action="store_true", help="leave the page as it is")
    parser.add_argument("--models", nargs="+", choices=CASES, help="only these of the corpus")
    parser.add_argument("--against", metavar="REV", help="run the corpus at this git revision too")
    options = parser.parse_args()
    groups = options.groups or (["corpus"] if options.models else every)
    if unknown := set(groups) - set(every):
        parser.error(f"unknown group: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    if others := [name for name in groups if name in GROUPS]:
        _report("results", _results(others), not options.print_only and others == list(GROUPS))
    if "corpus" in groups:
        from benchmarks.corpus.table import lines  # here, since it needs SymPy

        rows = lines(options.models or list(CASES), options.against)
        _report("corpus", rows, not (options.print_only or options.models))


main()
