"""A network of 200 species and 600 reactions, from its file to its growth rates and gains."""

import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxfilter as jf
from benchmarks.measure import Row, check, timed
from benchmarks.networks import Network
from jaxfilter.runtime.xla import blas_threads

_CELLS = 32


def _ours(path: Path, network: Network) -> np.ndarray:
    is_sbml = path.suffix == ".xml"
    model = jf.load_sbml(path, diffusion=network.diffusion) if is_sbml else jf.load_model(path)
    filt = jf.analyze(model, jf.ring(_CELLS))
    gains = filt.gain("x4", "r0_k0" if is_sbml else "k0")
    return np.array([filt.growth_rate(), gains])[:, 1 : _CELLS // 2 + 1]


def _by_hand(network: Network) -> np.ndarray:
    """For the distinct waves, in which no total is held."""
    x = network.settled(1e5, rtol=1e-9, atol=1e-12)
    diffusion = np.diag([network.diffusion.get(f"x{i}", 0) for i in range(network.states)])
    values = 4 * np.sin(np.pi * np.arange(1, _CELLS // 2 + 1) / _CELLS) ** 2
    modes = network.jacobian(x) - values[:, None, None] * diffusion
    rates = np.sort(np.linalg.eigvals(modes).real)[:, -1]
    gains = -np.linalg.solve(modes, network.stoichiometry[:, 0] * x[0])[:, 4]
    return np.array([rates, gains])


def large_models() -> Iterator[Row]:
    for closed, name in ((False, "open.toml"), (True, "closed.xml")):
        network = Network(200, 600, closed, diffusing=4)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / name
            (network.write_sbml if closed else network.write_model_file)(path)
            ours = timed(functools.partial(_ours, path, network))
        with blas_threads():
            theirs = timed(functools.partial(_by_hand, network), warm_up=False)
        for found, expected in zip(ours.result, theirs.result, strict=True):
            check(found, expected, 1e-7)
        yield Row(
            f"200 states, 600 reactions, {'closed, SBML' if closed else 'open'}",
            ours.seconds,
            "SciPy by hand",
            theirs.seconds,
            ours.first_seconds,
            note="from the file to growth rates and gains",
        )
