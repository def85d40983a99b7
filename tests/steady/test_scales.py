"""Steady states that rounding, or an initial condition in other units, could hide."""

import numpy as np
import pytest
import scipy.integrate

import jaxfilter as jf
from tests import reference

RING = jf.ring(4)


def rest(model):
    filt = jf.analyze(model, RING, throw=False)
    return filt.status, np.array([filt.steady_state[name] for name in model.states], float)


@pytest.mark.parametrize("unit", [1e-6, 1e-12, 1e-21])
def test_a_start_far_above_the_cells_own_scale(unit, float32):
    toggle = {"u": "c*3*hill_repression(v, c, 2) - u", "v": "c*2.8*hill_repression(u, c, 2) - v"}
    status, x = rest(reference.model(toggle, {"c": unit}, start={"u": 1, "v": 0}))
    assert status == jf.Status.OK and x / unit == pytest.approx([2.68873, 0.34025], 1e-4)
    # Zero is stable too, but from above the cell stops at the upper root of x^2 - 3x + 1.
    status, x = rest(reference.model({"x": "3*c*hill(x, c, 2) - x"}, {"c": unit}))
    assert status == jf.Status.OK and x / unit == pytest.approx((3 + 5**0.5) / 2, 1e-6)


def test_births_and_deaths_that_differ_by_rounding():
    equations = {"S": "birth*S - death*S", "T": "S - T/2"}
    for birth, first in ((0.1 - 2e-16, 4), (0.1 - 2e-16, 1), (0.1 + 2e-16, 1)):
        model = reference.model(
            equations, {"birth": birth, "death": 0.1}, start={"S": 2, "T": first}
        )
        status, x = rest(model)
        assert status == jf.Status.DEGENERATE and x == pytest.approx([2, 4])
    status, x = rest(model.with_params(birth=0.1 - 1e-9))
    assert status == jf.Status.OK and not x.any()


def test_a_latch():
    def rates(_, x):
        flux = 0.02 * x[0] - 1e-4 * x[1]
        return [-flux, flux - 0.017 * x[2] * x[1], 0.023 * (x[1] >= 0.3)]

    equations = {
        "C": "1e-4*R - 0.02*C",
        "R": "0.02*C - 1e-4*R - 0.017*E*R",
        "E": "0.023*(R >= 0.3)",
    }
    status, x = rest(reference.model(equations, start={"R": 0, "E": 0}))
    expected = scipy.integrate.solve_ivp(rates, (0, 1e4), [1, 0, 0], rtol=1e-10, atol=1e-13).y[
        :, -1
    ]
    assert status == jf.Status.DEGENERATE and x == pytest.approx(expected, 1e-5, 1e-9)


@pytest.mark.slow
def test_steep_switches_in_a_float32_sweep(float32):
    """Mutual activation (Tyson, Chen and Novak, 2003), with zero-order kinetics."""
    equations = {
        "R": "0.285*E + 0.0055 - 0.739*R",
        "E": "1.936*R*(1.3 - E)/(J + 1.3 - E) - k*E/(J + E)",
    }
    model = reference.model(equations, {"J": 0.01, "k": 0.2}, start={"R": 0.25, "E": 0.5})
    values = {"J": np.geomspace(1e-4, 0.1, 6), "k": np.linspace(0.1, 1.2, 5)}
    found = jf.sweep(model, RING, values, measures=["steady_state"])
    assert (found.status == 0).all() and found.steady_state.dtype == np.float32

    def rates(_, x, j, k):
        on = 1.936 * x[0] * (1.3 - x[1]) / (j + 1.3 - x[1])
        return [0.285 * x[1] + 0.0055 - 0.739 * x[0], on - k * x[1] / (j + x[1])]

    for j in values["J"]:
        for k in values["k"]:
            ends = scipy.integrate.solve_ivp(
                rates, (0, 500), [0.25, 0.5], "LSODA", args=(j, k), rtol=1e-9, atol=1e-12
            )
            np.testing.assert_allclose(found.steady_state.sel(J=j, k=k), ends.y[:, -1], 1e-4)
