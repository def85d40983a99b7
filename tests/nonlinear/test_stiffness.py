"""The choice of a time-stepping method by stiffness, and its accuracy."""

import numpy as np
import pytest
import scipy.integrate

import jaxfilter as jf
from jaxfilter.nonlinear import explicit, implicit
from tests import reference

GRAY_SCOTT = reference.model(
    {"u": "D*laplacian(u) - u*v^2 + F*(1 - u)", "v": "0.08*laplacian(v) + u*v^2 - (F + 0.06)*v"},
    {"F": 0.035, "D": 0.16},
).with_start(u=1, v=0)


@pytest.fixture
def steps(monkeypatch):
    """How many steps each method has tried."""
    counts = {explicit: 0, implicit: 0}
    for module in counts:

        def counted(*given, module=module, advance=module.advance):
            result = advance(*given)
            counts[module] += int(result.tried)
            return result

        monkeypatch.setattr(module, "advance", counted)
    return counts


@pytest.mark.parametrize(
    ("spread", "end", "methods"),
    [(0.16, 300, {explicit}), (1e4, 300, {implicit}), (30, 1000, {explicit, implicit})],
)
def test_the_method_suits_the_stiffness(steps, spread, end, methods):
    cells = np.arange(24)
    first = {"u": np.ones(24), "v": 0.4 * np.exp(-((cells - 9) ** 2) / 8)}
    lap = np.roll(np.eye(24), 1, 0) + np.roll(np.eye(24), -1, 0) - 2 * np.eye(24)

    def rates(_, x):
        u, v = x.reshape(2, -1)
        made = u * v**2
        return np.r_[spread * lap @ u - made + 0.035 * (1 - u), 0.08 * lap @ v + made - 0.095 * v]

    times = [0, 0.3, end / 2, end]
    expected = scipy.integrate.solve_ivp(
        rates, (0, end), np.ravel(list(first.values())), "Radau", times, rtol=1e-8, atol=1e-10
    )
    model = GRAY_SCOTT.with_params(D=spread)
    found = jf.simulate(model, jf.ring(24), times=times, initial=first, tolerance=1e-5)
    np.testing.assert_allclose(found.state["v"], expected.y[24:].T, atol=1e-3)
    assert {module for module, count in steps.items() if count} == methods
    assert sum(steps.values()) < 5000


def test_short_steps_in_a_long_frame_keep_time_in_float32(float32):
    model = reference.model({"x": "-x/2000", "y": "x - y"}, {})
    found = jf.simulate(model, jf.ring(2), times=[4000], initial={"x": 1, "y": 0})
    np.testing.assert_allclose(found.state["x"], np.exp(-2), rtol=1e-3)
