"""`simulate` on Gray-Scott's equations, beside Euler's method in NumPy and py-pde's steppers."""

from collections.abc import Callable, Iterator

import numpy as np
import pde

import jaxfilter as jf
from benchmarks.cells import text_model
from benchmarks.measure import Row, timed

EQUATIONS = {
    "u": "D*laplacian(u) - u*v^2 + 0.035*(1 - u)",
    "v": "0.08*laplacian(v) + u*v^2 - 0.095*v",
}
MODEL = text_model(EQUATIONS, {"D": 0.16}).with_start(u=1, v=0)


def _start(size: int) -> np.ndarray:
    fields, middle = np.zeros((2, size, size)), slice(size // 2 - 10, size // 2 + 10)
    fields[0], fields[:, middle, middle] = 1, np.reshape([0.5, 0.25], (2, 1, 1))
    fields[1] += 0.01 * np.random.default_rng(0).random((size, size))
    return fields


def _ours(spread: float, start: np.ndarray, end: float, tolerance: float) -> np.ndarray:
    tissue, initial = (
        jf.grid(start.shape[1:], boundary="periodic"),
        dict(zip("uv", start, strict=True)),
    )
    options: dict = {"initial": initial, "tolerance": tolerance, "progress": False}
    return jf.simulate(MODEL.with_params(D=spread), tissue, times=[end], **options).state["v"][0]


def _euler(start: np.ndarray, steps: int) -> np.ndarray:
    def laplacian(field: np.ndarray) -> np.ndarray:
        p = np.pad(field, 1, "wrap")
        return p[:-2, 1:-1] + p[2:, 1:-1] + p[1:-1, :-2] + p[1:-1, 2:] - 4 * field

    u, v = start.copy()
    for _ in range(steps):
        made = u * v * v
        u += 0.16 * laplacian(u) - made + 0.035 * (1 - u)
        v += 0.08 * laplacian(v) + made - 0.095 * v
    return v


def _py_pde(spread: float, start: np.ndarray, end: float, step: float, scheme: str) -> Callable:
    grid = pde.UnitGrid(start.shape[1:], periodic=True)
    texts = {k: v.replace("laplacian", "laplace").replace("^", "**") for k, v in EQUATIONS.items()}
    fields = pde.FieldCollection([pde.ScalarField(grid, field) for field in start])
    solver = getattr(pde.solvers, scheme)(
        pde.PDE(texts, consts={"D": spread}), backend="numba", adaptive=False
    )
    stepper = solver.make_stepper(fields, step)
    stepper(fields.copy(), 0, step)

    def run() -> np.ndarray:
        stepper(state := fields.copy(), 0, end)
        return state.data[1]

    return run


def _rows(case: str, spread: float, start: np.ndarray, end: float, rivals: dict) -> Iterator[Row]:
    """Each rival takes nearly its longest stable step. We take the tolerance that matches it."""
    first = timed(lambda: _ours(spread, start, end, 1e-4))
    exact = _ours(spread, start, end, 1e-7)
    for name, rival in rivals.items():
        theirs, ours = timed(rival, warm_up=False), first
        error = np.abs(theirs.result - exact).max()
        assert error < 0.05, "The two do not solve the same problem."
        for tolerance in (1e-5, 1e-6):
            if np.abs(ours.result - exact).max() > error:
                ours = timed(lambda t=tolerance: _ours(spread, start, end, t), warm_up=False)
        note = f"errors {np.abs(ours.result - exact).max():.0e} and {error:.0e}"
        yield Row(case, ours.seconds, name, theirs.seconds, first.first_seconds, None, note)


def courses() -> Iterator[Row]:
    start = _start(128)
    rivals = {
        "NumPy Euler, step 1": lambda: _euler(start, 3000),
        "py-pde Runge-Kutta 4": _py_pde(0.16, start, 3000, 1.875, "RungeKuttaSolver"),
    }
    yield from _rows("simulate, Gray-Scott, 128²", 0.16, start, 3000, rivals)
    start = _start(64)  # Euler is off by 0.6 here, even at a step of 1/800
    rivals = {"py-pde Runge-Kutta 4": _py_pde(160, start, 30, 1 / 900, "RungeKuttaSolver")}
    yield from _rows("the same, stiff, 64²", 160, start, 30, rivals)
