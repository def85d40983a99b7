"""`solve` beside time stepping in py-pde and Newton's method with a sparse LU, to one residual."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pde
import scipy.sparse
import scipy.sparse.linalg

import jaxfilter as jf
from benchmarks.cells import digit_rates, digit_system
from benchmarks.measure import Row, check, peak_memory, timed

RESIDUAL = 1e-9  # the largest |dx/dt| in any cell
AMPLITUDE = 0.01
MODEL = jf.load_model("sox9-bmp-wnt")
P = MODEL.params
SYSTEM, STATE = digit_system(P)


@functools.cache
def _spreading(size: int) -> Any:
    chain = scipy.sparse.diags_array(
        [np.ones(size - 1), np.r_[-1, [-2.0] * (size - 2), -1], np.ones(size - 1)],
        offsets=[-1, 0, 1],
    )
    return scipy.sparse.kron(SYSTEM.k, scipy.sparse.kronsum(chain, chain), "csr")


def rates(x: np.ndarray, field: np.ndarray) -> np.ndarray:
    return (
        digit_rates(x.reshape(3, -1), P, field.ravel()).ravel() + _spreading(len(field)) @ x.ravel()
    )


def sparse_newton(field: np.ndarray) -> np.ndarray:
    """The chord method keeps a factorization for as long as that makes good progress."""
    x, last, factors = np.repeat(STATE, field.size), np.inf, None
    linear = scipy.sparse.kron(
        SYSTEM.a * (np.arange(9).reshape(3, 3) > 0), scipy.sparse.eye_array(field.size)
    ) + _spreading(len(field))
    while (size := np.abs(value := rates(x, field)).max()) > RESIDUAL:
        if factors is None or size > 0.7 * last:
            cubic = np.r_[-3 * (x[: field.size] - P["s0"]) ** 2, np.zeros(2 * field.size)]
            factors = scipy.sparse.linalg.splu(
                (linear + scipy.sparse.diags_array(cubic)).tocsc(),
                "MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )
        x, last = x - factors.solve(value), size
    return x


def time_stepper(field: np.ndarray) -> Any:
    """Euler steps near their stability limit, which beat py-pde's adaptive ones here."""
    grid = pde.UnitGrid(field.shape)
    equations = {
        "s": "u + k2*b - k3*w - (s - s0)**3",
        "b": "alpha_bmp + u - k4*s - k5*b + d_b/l**2*laplace(b)",
        "w": "alpha_wnt + u - k7*s - k9*w + d_w/l**2*laplace(w)",
    }
    model = pde.PDE(equations, bc={"derivative": 0}, consts=P | {"u": pde.ScalarField(grid, field)})
    start = pde.FieldCollection([pde.ScalarField(grid, value) for value in STATE])
    step = pde.solvers.EulerSolver(model, backend="numba", adaptive=False).make_stepper(start, 0.25)
    step(start.copy(), 0, 1)

    def run() -> np.ndarray:
        state = start.copy()
        while (size := np.abs(rates(state.data, field)).max()) > RESIDUAL:
            step(state, 0, 25)
        assert np.isfinite(size)
        return state.data.ravel()

    return run


def _ours(field: np.ndarray) -> tuple[Any, np.ndarray, float | None]:
    def run() -> Any:
        return jf.solve(MODEL, jf.grid(field.shape), {"u": field}, tolerance=1e-10)

    timing = timed(run, 1.5)
    x = np.ravel([timing.result.state[name] for name in MODEL.states])
    assert np.abs(rates(x, field)).max() <= RESIDUAL
    return timing, x, peak_memory(run)


def nonlinear() -> Iterator[Row]:
    field = np.random.default_rng(0).normal(0, AMPLITUDE, (256, 256))
    (ours, x, memory), seconds = _ours(field), {}
    for name, baseline in {
        "Newton, reusing a sparse LU": lambda: sparse_newton(field),
        "py-pde to steady state": time_stepper(field),
    }.items():
        theirs = timed(baseline, warm_up=False)
        check(x, theirs.result, 1e-7)
        seconds[name] = theirs.seconds
    name = min(seconds, key=seconds.__getitem__)
    yield Row("solve, digits, 256²", ours.seconds, name, seconds[name], ours.first_seconds, memory)
