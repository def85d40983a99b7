"""Run the benchmarks on whatever device JAX has, and write the table in docs/performance.md."""

import argparse
import importlib
import os
import platform
import re
from pathlib import Path

import jax
import numpy as np
import scipy

from benchmarks.measure import Row

GROUPS = {
    "first_look": "first_look",
    "modes": "modes",
    "states": "modes",
    "graphs": "graphs",
    "sweeps": "sweeps",
    "screens": "screens",
    "molecules": "molecules",
    "fitting": "fitting",
    "nonlinear": "nonlinear",
    "courses": "courses",
    "sliders": "explorer",
}
PAGE = Path(__file__).parents[1] / "docs" / "performance.md"


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"


def _time(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{_figure(seconds)} s" if seconds >= 1 else f"{_figure(seconds * 1e3)} ms"


def _line(row: Row) -> str:
    memory = "" if row.memory is None else f"{_figure(row.memory / 2**20)} MiB"
    cells = [
        row.case,
        _time(row.ours),
        row.baseline,
        _time(row.theirs),
        _figure(row.theirs / row.ours),
        _time(row.first_seconds),
        memory,
        row.note,
    ]
    return f"| {' | '.join(cells)} |"


def _hardware() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    device = "" if jax.default_backend() == "cpu" else f", {jax.devices()[0].device_kind}"
    return (
        f"{os.cpu_count()} cores of {named[1] if named else platform.processor()}{device}; Python "
        f"{platform.python_version()}, "
        f"JAX {jax.__version__}, NumPy {np.__version__}, SciPy {scipy.__version__}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "groups",
        nargs="*",
        metavar="GROUP",
        help=f"any of {', '.join(GROUPS)}; without any, all run and the page is rewritten",
    )
    parser.add_argument("--print-only", action="store_true", help="leave the page as it is")
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"unknown group: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    lines = [
        f"On {_hardware()}.",
        "",
        "| case | ours | fastest baseline | its time | ratio | first call | memory | note |",
        "|---|--:|---|--:|--:|--:|--:|---|",
    ]
    print("\n".join(lines))
    for name in options.groups or GROUPS:
        for row in getattr(importlib.import_module(f"benchmarks.{GROUPS[name]}"), name)():
            lines.append(_line(row))
            print(lines[-1], flush=True)
            jax.clear_caches()  # so that each first call compiles all that it needs
    if not (options.print_only or options.groups):
        before, start, _ = PAGE.read_text("utf-8").partition("<!-- results -->\n")
        PAGE.write_text(before + start + "\n".join(lines) + "\n", "utf-8")


main()
