"""Each sweep of the corpus beside its Numba baseline, and beside an earlier revision."""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.corpus import baseline, lsoda
from benchmarks.corpus.cases import CASES, LAYOUTS, Case, kept
from benchmarks.measure import timed

_ROOT = Path(__file__).parents[2]
_MOST_DIFFERENT = 40  # sets. The baseline loses a few beside the boundary of a basin.
# Release 9891f78 would take minutes over all the sets of these.
_EARLIER_STRIDES = {"gierer-meinhardt": 2, "polarity": 2, "circadian": 2, "repressilator": 2}
# And up to hours over these. It pads a few sets to a block, so timing those would be unfair to it.
_NOT_EARLIER = ("pathway", "phosphorylation", "nodal-lefty")

Results = Mapping[str, np.ndarray]


class Run(NamedTuple):
    seconds: float  # for one set, once warm
    first_seconds: float
    sets: int
    different: int  # sets whose results are not ours


class Comparison(NamedTuple):
    case: Case
    layout: str
    ours: Run
    numba: Run
    earlier: Run | None


def _different(ours: Results, theirs: Results, where: tuple[slice, ...] = ()) -> np.ndarray:
    same = [
        np.isclose(ours[name][where], theirs[name], rtol=1e-6, atol=1e-9, equal_nan=True)
        for name in ("status", "growth_rate", "peak_gain")
    ]
    return ~np.all(same, axis=0)


def _check_disputed(case: Case, layout: str, ours: Results, disputed: np.ndarray) -> None:
    """Where the baseline differs, our state must be the one that LSODA reaches."""
    if disputed.sum() > _MOST_DIFFERENT:
        raise AssertionError(f"{case.name}, {layout}: {disputed.sum()} sets differ from Numba's.")
    sets = case.sets(layout)
    for place in map(tuple, np.argwhere(disputed)):
        places = place if layout == "grid" else place * len(case.ranges)
        params = {name: sets[name][i] for name, i in zip(case.ranges, places, strict=True)}
        state = dict(zip(ours["states"], ours["steady_state"][place], strict=True))
        if not lsoda.fate(case.equations(), params).fits(state):
            raise AssertionError(f"{case.name}: at {params}, the state is not the flow's.")


def _in_new_process(folder: Path, case: Case, layout: str, stride: int) -> Results:
    """With the jaxfilter that is in `folder`."""
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, (folder, _ROOT))),
        "JAX_ENABLE_COMPILATION_CACHE": "false",
    }
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "results.npz")
        command = [sys.executable, "-P", "-m", "benchmarks.corpus.worker", case.name, layout]
        command += [f"--stride={stride}", f"--save={file}", *["--states"] * (folder == _ROOT)]
        subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
        with np.load(file) as saved:
            results = dict(saved)
    assert Path(str(results["package"])).is_relative_to(folder)
    return results


def _run(results: Results, different: int) -> Run:
    seconds, first = float(results["seconds"]), float(results["first"])
    return Run(seconds, first, results["status"].size, different)


@contextlib.contextmanager
def _exported(revision: str) -> Iterator[Path]:
    archive = subprocess.check_output(["git", "archive", revision, "jaxfilter"], cwd=_ROOT)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        # Or its first calls would include compiling the Python source.
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
        yield Path(folder)


def _compare(case: Case, folder: Path | None) -> Iterator[Comparison]:
    sweep, stride = baseline.sweeper(case), _EARLIER_STRIDES.get(case.name, 1)
    for layout in LAYOUTS:
        ours, earlier = _in_new_process(_ROOT, case, layout, 1), None
        theirs, sets = timed(functools.partial(sweep, case.sets(layout))), ours["status"].size
        _check_disputed(case, layout, ours, disputed := _different(ours, theirs.result))
        if folder and case.name not in _NOT_EARLIER:
            results = _in_new_process(folder, case, layout, stride)
            earlier = _run(results, _different(ours, results, kept(layout, stride)).sum())
        numba = Run(theirs.seconds / sets, theirs.first_seconds, sets, disputed.sum())
        yield Comparison(case, layout, _run(ours, 0), numba, earlier)


def comparisons(names: Sequence[str], revision: str | None) -> Iterator[Comparison]:
    with _exported(revision) if revision else contextlib.nullcontext() as folder:
        for name in names:
            yield from _compare(CASES[name], folder)
