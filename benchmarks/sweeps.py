"""Sweeps beside Numba and NumPy."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxfilter as jf
from benchmarks import by_hand
from benchmarks.cells import no_flux_eigenvalues, text_model
from benchmarks.measure import Row, check, peak_memory, timed


def _digits() -> Row:
    model, tissue = jf.load_model("sox9-bmp-wnt"), jf.grid((40, 40))
    values = {"k2": np.linspace(0.8, 1.2, 512), "s0": np.linspace(9, 13, 512)}
    options: dict = {"readout": "sox9", "input": "u", "measures": ["stable", "peak_gain"]}

    def run() -> Any:
        return jf.sweep(model, tissue, values, **options, steady="nearest", progress=False)

    p = model.params
    fixed = [p[name] for name in ("alpha_bmp", "alpha_wnt", "k3", "k4", "k5", "k7", "k9")]
    fixed += [p["d_b"] / p["l"] ** 2, p["d_w"] / p["l"] ** 2]
    distinct = np.unique(no_flux_eigenvalues(40).round(14))
    ours = timed(run, 3)
    theirs = timed(lambda: by_hand.peaks(values["k2"], values["s0"], tuple(fixed), distinct), 3)
    np.testing.assert_array_equal(ours.result["stable"], np.isfinite(theirs.result))
    ratios = ours.result["peak_gain"].values / theirs.result
    check(ratios[np.isfinite(ratios)], np.ones(1), 1e-6)
    memory = peak_memory(run)
    memory = memory and max(memory - ours.result.nbytes, 0)
    case = "sweep, digits, 40², 262,144 sets"
    return Row(case, ours.seconds, "Numba", theirs.seconds, ours.first_seconds, memory)


SCREEN = {
    "G": "1/(1 + (S/K1)^8) - d1*G - kp*G*N + km*C + DG*laplacian(G)",
    "N": "m2/(1 + (S/K2)^2) - d2*N - kp*G*N + km*C + laplacian(N)",
    "C": "kp*G*N - km*C + DC*laplacian(C)",
    "S": "G - S",
}
RANGES = {
    **dict.fromkeys(["d1", "d2", "m2"], np.linspace(0.1, 10, 5)),
    **dict.fromkeys(["kp", "km"], np.linspace(10, 100, 5)),
    **dict.fromkeys(["K1", "K2"], np.linspace(0.01, 1, 5)),
    **dict.fromkeys(["DG", "DC"], np.linspace(0.1, 30, 10)),
}
WAVENUMBERS = np.r_[0, np.geomspace(0.1, 10, 100)]


def _screen_jacobians() -> np.ndarray:
    """One for each steady state, which is found by bisection and shared by all diffusion rates."""
    d1, d2, m2, kp, km, k1, k2 = (
        axis.ravel() for axis in np.meshgrid(*list(RANGES.values())[:7], indexing="ij")
    )
    low, high = np.zeros_like(d1), 1 / d1
    for _ in range(60):
        g = (low + high) / 2
        rising = 1 / (1 + (g / k1) ** 8) > d1 * g
        low, high = np.where(rising, g, low), np.where(rising, high, g)
    n = m2 / (1 + (g / k2) ** 2) / d2
    first, second = (
        -8 * g**7 / k1**8 / (1 + (g / k1) ** 8) ** 2,
        -2 * m2 * g / k2**2 / (1 + (g / k2) ** 2) ** 2,
    )
    rows = [
        [-d1 - kp * n, -kp * g, km, first],
        [-kp * n, -d2 - kp * g, km, second],
        [kp * n, kp * g, -km, 0 * g],
        [1 + 0 * g, 0 * g, 0 * g, -1 + 0 * g],
    ]
    return np.moveaxis(np.array(rows), -1, 0)


def numpy_screen() -> np.ndarray:
    """Sets whose signed principal minors are all positive are skipped; the rest get `eigvals`."""
    jacobians = _screen_jacobians()
    suspect = np.zeros(len(jacobians), bool)
    for size in range(1, 5):
        for rows in map(list, itertools.combinations(range(4), size)):
            suspect |= np.linalg.det(-jacobians[:, rows][:, :, rows]) < 0
    suspect &= np.linalg.eigvals(jacobians).real.max(axis=1) < 0
    spreads = np.array([np.diag([dg, 1, dc, 0]) for dg in RANGES["DG"] for dc in RANGES["DC"]])
    damping = spreads[:, None] * WAVENUMBERS[1:, None, None] ** 2
    turing = np.zeros((len(jacobians), len(spreads)), bool)
    for index in np.flatnonzero(suspect):
        turing[index] = np.linalg.eigvals(jacobians[index] - damping).real.max(axis=(1, 2)) > 0
    return turing


def _screen() -> Row:
    model, tissue = text_model(SCREEN, dict.fromkeys(RANGES, 1.0)), jf.continuum(WAVENUMBERS)

    def run() -> Any:
        return jf.sweep(model, tissue, RANGES, measures=["turing"], progress=False)

    ours, theirs = timed(run), timed(numpy_screen, warm_up=False)
    np.testing.assert_array_equal(ours.result["turing"].values.ravel(), theirs.result.ravel())
    assert (ours.result["status"] <= jf.Status.UNSTABLE).all()
    note, baseline = f"{theirs.result.sum():,} Turing sets by both", "NumPy, with shortcuts"
    return Row(
        "Turing screen, 7,812,500 sets",
        ours.seconds,
        baseline,
        theirs.seconds,
        ours.first_seconds,
        None,
        note,
    )


def sweeps() -> Iterator[Row]:
    """Sweeps"""
    yield _digits()
    yield _screen()
