"""Run the benchmarks on whatever device JAX has, and write the tables in docs/performance.md."""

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
    "headline": "modes",
    "sizes": "modes",
    "states": "modes",
    "first_call": "modes",
    "graphs": "graphs",
    "sweeps": "sweeps",
    "fitting": "fitting",
    "nonlinear": "nonlinear",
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
        _time(row.compile_seconds),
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
        "groups", nargs="*", metavar="GROUP", help=f"any of {', '.join(GROUPS)}; all by default"
    )
    parser.add_argument("--print-only", action="store_true", help="leave the page as it is")
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"unknown group: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    for name in options.groups or GROUPS:
        group = getattr(importlib.import_module(f"benchmarks.{GROUPS[name]}"), name)
        lines = [f"### {group.__doc__}", "", f"`python -m benchmarks {name}` on {_hardware()}.", ""]
        lines += [
            "| case | ours | baseline | its time | ratio | compile | memory | note |",
            "|---|--:|---|--:|--:|--:|--:|---|",
        ]
        print("\n".join(lines))
        for row in group():
            lines.append(_line(row))
            print(lines[-1], flush=True)
        if not options.print_only:
            before, start, rest = PAGE.read_text("utf-8").partition(f"<!-- {name} -->\n")
            PAGE.write_text(
                before + start + "\n".join(lines) + "\n" + rest[rest.index("<!-- end -->") :],
                "utf-8",
            )
        jax.clear_caches()


main()
