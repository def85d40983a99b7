"""Seeded fitting problems, and the batched NumPy calculation that sets and judges them."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import jaxfilter as jf
from benchmarks.cells import text_model

Params = dict[str, np.ndarray]
Matrices = tuple[np.ndarray, np.ndarray, np.ndarray]  # a and k for each set, and b


def _matrices(rows: list[list[Any]], like: np.ndarray) -> np.ndarray:
    return np.moveaxis(np.array([[entry + 0 * like for entry in row] for row in rows]), -1, 0)


def _cubic_root(slope: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The real root of y^3 + slope y = offset, for slope > 0."""
    scale = 2 * np.sqrt(np.where(slope > 0, slope, np.nan) / 3)
    return scale * np.sinh(np.arcsinh(4 * offset / scale**3) / 3)


def _digits(p: Params) -> Matrices:
    slope = (p["k2"] * p["k4"] - p["k3"] * p["k7"]) / 0.1
    y = _cubic_root(slope, (p["k2"] * 16.9 - p["k3"] * 13.7) / 0.1 - slope * p["s0"])
    a = _matrices([[-3 * y**2, p["k2"], -p["k3"]], [-p["k4"], -0.1, 0], [-p["k7"], 0, -0.1]], y)
    return a, _matrices([[0, 0, 0], [0, p["d_b"], 0], [0, 0, p["d_w"]]], y) / 1.7**2, np.ones(3)


def _fgf(p: Params) -> Matrices:
    """Fgf itself is left out: it decays, and nothing acts on it."""
    k4, k7 = 6 * (1 - 0.1 * 2 / 3), 2.4 * 0.1 * 2 / 3
    s = _cubic_root((p["k2"] * k4 - 3 * k7) / 0.1, (p["k2"] * 0.1 - 3 * p["alpha_wnt"]) / 0.1)
    a = _matrices([[-3 * s**2, p["k2"], -3], [-k4, -0.1, 0], [-k7, 0, -0.1]], s)
    return a, _matrices([[0, 0, 0], [0, p["d_b"], 0], [0, 0, p["d_w"]]], s) / 16, np.ones(3)


def _substrate(p: Params) -> Matrices:
    u = p["a"] + p["b"]
    a = _matrices([[2 * p["b"] / u - 1, u**2], [-2 * p["b"] / u, -(u**2)]], u)
    return a, _matrices([[p["Du"], 0], [0, p["Dv"]]], u), np.array([1.0, 0])


def _inhibitor(p: Params) -> Matrices:
    x = (1 + p["r"]) / p["mu"]
    a = _matrices([[2 / x - p["mu"], -1 / x**2], [2 * x, -1]], x)
    return a, _matrices([[p["Da"], 0], [0, p["Dh"]]], x), np.array([1.0, 0])


class Family(NamedTuple):
    model: jf.Model
    readout: str
    input: str
    free: dict[str, tuple[float, float]]
    matrices: Callable[[Params], Matrices]


FAMILIES = [
    Family(
        jf.load_model("sox9-bmp-wnt"),
        "sox9",
        "u",
        {"d_b": (0.3, 30), "d_w": (0.1, 10), "s0": (10.5, 12), "k4": (1.4, 1.8)},
        _digits,
    ),
    Family(
        jf.load_model("sox9-bmp-wnt-fgf"),
        "sox9",
        "u",
        {"d_b": (5, 500), "d_w": (1, 100), "k2": (0.5, 2), "alpha_wnt": (0.6, 2.4)},
        _fgf,
    ),
    Family(
        text_model(
            {"u": "a - u + u^2*v + Du*laplacian(u)", "v": "b - u^2*v + Dv*laplacian(v)"},
            {"a": 0.1, "b": 0.9, "Du": 1, "Dv": 7},
        ),
        "u",
        "a",
        {"a": (0.03, 0.5), "b": (0.5, 2), "Du": (0.1, 10), "Dv": (1, 100)},
        _substrate,
    ),
    Family(
        text_model(
            {"a": "r + a^2/h - mu*a + Da*laplacian(a)", "h": "a^2 - h + Dh*laplacian(h)"},
            {"r": 0.2, "mu": 0.8, "Da": 1, "Dh": 5},
        ),
        "a",
        "r",
        {"r": (0.05, 1), "mu": (0.3, 2), "Da": (0.1, 10), "Dh": (1, 100)},
        _inhibitor,
    ),
]
# Each tissue, with its eigenvalue along a row as a function of the wavenumber, and its lowest one.
TISSUES: list[tuple[jf.Tissue, Callable[[np.ndarray], np.ndarray], float]] = [
    (jf.ring(128), lambda k: -4 * np.sin(k / 2) ** 2, -4),
    (jf.grid((64, 64)), lambda k: -4 * np.sin(k / 2) ** 2, -8),
    (jf.hexagonal((48, 48)), lambda k: -4 * np.sin(k / 2) ** 2 - 8 * np.sin(k / 4) ** 2, -9),
]


class Problem(NamedTuple):
    family: Family
    tissue: int
    start: np.ndarray  # in the unit cube of the logarithms
    wanted: np.ndarray  # the peak's wavelength and gain

    def params(self, unit: np.ndarray) -> Params:
        low, high = np.array(list(self.family.free.values())).T
        return self.family.model.params | dict(
            zip(self.family.free, (low * (high / low) ** np.atleast_2d(unit)).T, strict=True)
        )

    def measure(self, p: Params, samples: int) -> tuple[np.ndarray, np.ndarray]:
        """Each set's peak wavelength and gain, by a parabola through samples; and growth rate."""
        _, eigenvalue, lowest = TISSUES[self.tissue]
        logs = np.linspace(np.log(2 * np.pi / 200), np.log(np.pi), samples)
        values = np.r_[eigenvalue(np.exp(logs)), 0, lowest]
        a, k, b = self.family.matrices(p)
        usable = np.isfinite(a).all(axis=(1, 2))
        modes = (
            np.where(usable[:, None, None], a, -np.eye(len(b)))[:, None]
            + values[:, None, None] * np.nan_to_num(k)[:, None]
        )
        growth = np.where(usable, np.linalg.eigvals(modes).real.max(axis=(1, 2)), 1e3)
        sizes = np.log(np.abs(np.linalg.solve(modes[:, :-2], b)[..., 0]))
        best = sizes.argmax(axis=1).clip(1, samples - 2)
        left, middle, right = (
            np.take_along_axis(sizes, best[:, None] + step, 1)[:, 0] for step in (-1, 0, 1)
        )
        shift = ((left - right) / np.minimum(2 * (left - 2 * middle + right), -1e-12)).clip(-1, 1)
        peak = [
            2 * np.pi / np.exp(logs[best] + shift * (logs[1] - logs[0])),
            np.exp(middle - (left - right) * shift / 4),
        ]
        return np.stack(peak, axis=1), growth

    def is_solved_by(self, p: Params) -> bool:
        peak, growth = self.measure({name: np.atleast_1d(value) for name, value in p.items()}, 3000)
        return bool(growth[0] < 0 and np.abs(peak[0] / self.wanted - 1).max() <= 0.01)


def problems(count: int) -> Iterator[Problem]:
    """Each target is the peak of hidden stable parameters: 5 to 30 cells, with a gain under 30."""
    for seed in range(count):
        rng, family = np.random.default_rng(seed), FAMILIES[seed % 4]
        problem = Problem(family, seed // 4 % 3, rng.random(len(family.free)), np.ones(2))
        while True:
            (peak,), (growth,) = problem.measure(problem.params(rng.random(len(family.free))), 1000)
            if growth < 0 and 5 < peak[0] < 30 and peak[1] < 30:
                yield problem._replace(wanted=peak)
                break
