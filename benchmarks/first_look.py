"""The wait in a new process: with nothing cached, and with what an earlier process left."""

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

import numpy as np

from benchmarks.measure import Row, check, once

_OURS = """
import numpy as np, jaxfilter as jf
jf.configure(cache=False)
filt = jf.analyze(jf.load_model("sox9-bmp-wnt"), jf.grid((40, 40)))
np.asarray(filt.apply("sox9", {"u": np.eye(40)}))
print(filt.passband("sox9", "u").peak_gain, np.asarray(filt.growth_rate()).max())
"""
_SCIPY = """
import numpy as np, scipy.fft
from benchmarks.cells import digit_system, no_flux_eigenvalues
system = digit_system({params})[0]
modes = system.modes(no_flux_eigenvalues(40))
gains = -np.linalg.solve(modes, system.b)[:, 0].reshape(40, 40)
scipy.fft.idctn(gains * scipy.fft.dctn(np.eye(40)))
print(np.abs(gains).max(), np.linalg.eigvals(modes).real.max())
"""
_LOOK_SWEEP_FIT = """
import time, numpy as np, xarray, jaxfilter as jf
from jaxfilter import analyze, fit, sweep
jf.configure()
began = time.perf_counter()
model, tissue = jf.load_model("sox9-bmp-wnt"), jf.grid((40, 40))
path = {"readout": "sox9", "input": "u"}
filt = analyze(model, tissue)
np.asarray(filt.apply("sox9", {"u": np.eye(40)}))
look = filt.passband(**path).peak_gain, np.asarray(filt.growth_rate()).max()
values = {"s0": np.linspace(9, 13, 64), "k2": np.linspace(0.8, 1.2, 64)}
swept = sweep(model, tissue, values, **path, measures=["growth_rate", "peak_gain"])
free = {"d_b": (0.1, 50), "d_w": (0.1, 50)}
fitted = fit(model, tissue, jf.Wavelength(20), **path, free=free).params["d_b"]
print(time.perf_counter() - began, *look, float(swept["peak_gain"].median()), fitted)
"""


def _run(program: str) -> tuple[float, np.ndarray]:
    run = functools.partial(subprocess.check_output, [sys.executable, "-c", program], text=True)
    seconds, printed = sorted(once(run) for _ in range(3))[1]
    return seconds, np.array(printed.split(), float)


def first_look() -> Iterator[Row]:
    import jaxfilter as jf

    params = dict(jf.load_model("sox9-bmp-wnt").params)
    (ours, found), (theirs, expected) = _run(_OURS), _run(_SCIPY.format(params=params))
    check(found, expected, 1e-9)
    yield Row("first look, digits, 40²", ours, "SciPy by hand", theirs, note="a new process")


def second_process() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}
        command = [sys.executable, "-c", _LOOK_SWEEP_FIT]
        first, *later = (
            np.array(subprocess.check_output(command, env=settings).split(), float)
            for _ in range(4)
        )
    check(later[0][1:], first[1:], 0)
    seconds = float(np.median([run[0] for run in later]))
    case = "look, sweep and fit, digits, 40²"
    yield Row(case, seconds, "ours, empty cache", first[0], note="a second process, after imports")
