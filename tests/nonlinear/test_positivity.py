"""Steps must not carry a concentration across zero, onto a false solution of a fast reaction."""

import numpy as np
import pytest
import scipy.integrate

import jaxfilter as jf
from tests import reference

TITRATION = reference.model(
    {"a": "supply - k*a*b - a + laplacian(a)", "b": "1 - k*a*b - b + laplacian(b)"},
    {"k": 1.0, "supply": 2.0},
)
SATURATED = reference.model({"s": "0.5 - s/(K + s) + laplacian(s)"}, {"K": 1.0})


@pytest.mark.parametrize("k", [3e6, 1e9])
def test_fast_titration_matches_a_stiff_solver(k):
    supply, times = np.linspace(0.1, 1.7, 16), [1, 10]
    lap = np.roll(np.eye(16), 1, 0) + np.roll(np.eye(16), -1, 0) - 2 * np.eye(16)

    def rates(_, x):
        a, b = x.reshape(2, 16)
        return np.r_[supply - k * a * b - a + lap @ a, 1 - k * a * b - b + lap @ b]

    start = np.repeat([1.0, 0.0], 16)
    expected = scipy.integrate.solve_ivp(
        rates, (0, 10), start, "Radau", times, rtol=1e-7, atol=1e-13
    ).y.T
    first = {"a": start[:16], "b": start[16:]}
    found = jf.simulate(
        TITRATION.with_params(k=k), jf.ring(16), {"supply": supply}, initial=first, times=times
    ).state
    np.testing.assert_allclose(np.c_[found["a"], found["b"]], expected, atol=1e-3)


def drained(K):
    model = SATURATED.with_params(K=K)
    return jf.simulate(model, jf.ring(8), initial={"s": np.ones(8)}, times=[1, 10]).state["s"]


def test_a_saturated_enzyme_stops_at_its_steady_state():
    np.testing.assert_allclose(drained(1e-7)[-1], 1e-7, rtol=1e-3)


def test_a_crossing_that_no_tolerance_prevents_is_reported():
    with pytest.warns(UserWarning, match="made s negative"):
        drained(1e-12)


def test_a_state_that_can_change_sign_does_so_without_a_warning():
    rotation = reference.model({"x": "-y - 0.1*x + laplacian(x)", "y": "x - 0.1*y"}, {})
    first = {"x": np.ones(8), "y": np.zeros(8)}
    found = jf.simulate(rotation, jf.ring(8), initial=first, times=[4.0]).state
    np.testing.assert_allclose(found["x"], np.exp(-0.4) * np.cos(4), atol=1e-3)
