"""The benchmarks' models, each with a NumPy version that owes nothing to jaxfilter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

import jaxfilter as jf


def text_model(
    equations: dict[str, str], params: dict[str, float], readouts: str = ""
) -> "jf.Model":
    from jaxfilter.io.models import parse_model  # here, so that a baseline need not load JAX

    lines = ["[parameters]", *(f"{k} = {float(v)!r}" for k, v in params.items()), "[equations]"]
    lines += [f'{name} = "{text}"' for name, text in equations.items()]
    return parse_model("\n".join([*lines, "[readouts]", readouts]), "benchmark")


class Linear(NamedTuple):
    """A mode's matrix is a + eigenvalue * k. The readout is the first state."""

    a: np.ndarray
    k: np.ndarray
    b: np.ndarray

    def modes(self, eigenvalues: np.ndarray) -> np.ndarray:
        return self.a + eigenvalues.reshape(-1, 1, 1) * self.k


def digit_rates(x: np.ndarray, p: dict[str, Any], u: Any = 0.0) -> np.ndarray:
    s, b, w = x
    return np.array(
        [
            u + p["k2"] * b - p["k3"] * w - (s - p["s0"]) ** 3,
            p["alpha_bmp"] + u - p["k4"] * s - p["k5"] * b,
            p["alpha_wnt"] + u - p["k7"] * s - p["k9"] * w,
        ]
    )


def digit_system(p: dict[str, Any]) -> tuple[Linear, np.ndarray]:
    x = scipy.optimize.fsolve(digit_rates, [10.0, 10.0, 10.0], (p,), xtol=1e-12, full_output=True)[
        0
    ]
    a = [
        [-3 * (x[0] - p["s0"]) ** 2, p["k2"], -p["k3"]],
        [-p["k4"], -p["k5"], 0],
        [-p["k7"], 0, -p["k9"]],
    ]
    return Linear(np.array(a), np.diag([0, p["d_b"], p["d_w"]]) / p["l"] ** 2, np.ones(3)), x


def dense_cell(states: int, diffusing: int | None = None) -> tuple["jf.Model", Linear]:
    """A stable cell in which every state acts on every other, and by default half diffuse."""
    rng = np.random.default_rng(states)
    a = rng.normal(size=(states, states)) * 0.4 / states**0.5 - np.diag(rng.uniform(1, 2, states))
    rates, b = rng.uniform(0.5, 5, states) * (np.arange(states) % 2), rng.uniform(0.5, 1, states)
    rates[2 * (diffusing or states) :] = 0
    equations = {
        f"x{i}": " + ".join([f"{b[i]}*u", *(f"{a[i, j]}*x{j}" for j in range(states))])
        + (f" + {rates[i]}*laplacian(x{i})" if rates[i] else "")
        for i in range(states)
    }
    return text_model(equations, {"u": 1.0}), Linear(a, np.diag(rates), b)


def no_flux_eigenvalues(size: int) -> np.ndarray:
    axis = -4 * np.sin(np.pi * np.arange(size) / size / 2) ** 2
    return axis[:, None] + axis


def in_pieces(
    function: Callable[[np.ndarray], np.ndarray], values: np.ndarray, size: int = 4096
) -> np.ndarray:
    """Pieces that fit in cache make NumPy faster, and keep its memory bounded."""
    return np.concatenate([function(values[i : i + size]) for i in range(0, len(values), size)])
