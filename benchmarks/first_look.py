"""The first look at a model, in a new process with nothing cached. Imports are included."""

import functools
import subprocess
import sys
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
