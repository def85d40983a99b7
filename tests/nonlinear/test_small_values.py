"""Time courses of states that are small, beside the others or beside the steady state."""

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from numpy.testing import assert_allclose

import jaxfilter as jf
from jaxfilter.io.models import parse_model
from tests import reference

LOGISTIC = reference.model({"u": "u*(1 - u/K) + D*laplacian(u)"}, {"K": 1, "D": 1})
DECAY = parse_model(
    '[parameters]\ns = 1e-4\nk = 4e-4\n[reactions]\nmake = "-> c; s"\nlose = "c -> ; k*c"\n'
    '[diffusion]\nc = "4"',
    "decay",
)


def test_growth_from_one_cell():
    model, times = LOGISTIC.with_params(K=1e9, D=0), np.array([10, 20])
    expected = 1e9 / (1 + (1e9 - 1) * np.exp(-times))
    for others, error in ((1, 2e-3), (1e9, 6e-3)):
        course = jf.simulate(model, jf.line(3), times=times, initial={"u": [1, others, others]})
        assert_allclose(course.state["u"][:, 0], expected, error)


@pytest.mark.slow
def test_a_cascade_from_zero(float32):
    names = [f"x{i}" for i in range(7)]
    equations = {b: f"{a} - {b}" for a, b in zip(["0", *names], names, strict=False)}
    course = jf.simulate(reference.model(equations), jf.ring(3), times=[0.1, 40], initial={"x0": 1})
    for i, name in enumerate(names):
        assert_allclose(course.state[name][:, 0], scipy.stats.poisson.pmf(i, [0.1, 40]), 0.01)


@pytest.mark.slow_except("sparse")
@pytest.mark.parametrize(
    ("tissue", "noise"),
    [
        (jf.region(np.ones((1, 500), bool), spacing=0.4, physical=True), None),
        (jf.line(4000, spacing=0.05, physical=True), None),
        (jf.line(1000, spacing=0.2, physical=True), [{"K": 1e-6}]),
    ],
    ids=["sparse", "stiff", "noisy"],
)
def test_nothing_grows_ahead_of_a_front(tissue, noise):
    first = (np.arange(tissue.size) * tissue.spacing < 5) * 1.0
    course = jf.simulate(
        LOGISTIC, tissue, times=[40], initial={"u": first.reshape(tissue.shape)}, noise=noise
    )
    u = course.state["u"].ravel()

    def rates(_, u):
        return u * (1 - u) + np.diff(np.pad(u, 1, "edge"), 2) / tissue.spacing**2

    expected = scipy.integrate.solve_ivp(
        rates, (0, 40), first, "LSODA", [40], rtol=1e-7, atol=1e-30, lband=1, uband=1
    )
    assert u.sum() == pytest.approx(expected.y.sum(), 3e-3)
    assert np.abs(u[-tissue.size // 10 :]).max() < 1e-40


@pytest.mark.slow
def test_the_mean_with_noise_beside_a_held_cell():
    line, given = jf.line(250, spacing=2.0, physical=True), {"times": [600, 1800]}
    quiet, noisy = (
        jf.simulate(DECAY, line, held={"c": (0, 2.0)}, noise=noise, **given).state["c"]
        for noise in (None, [jf.Molecular(1e9)])
    )
    assert_allclose(noisy, quiet, 2e-3)


@pytest.mark.slow
def test_fine_modes_keep_up_with_a_falling_mean():
    """Each molecule survives and moves by itself, so the numbers in the cells stay Poisson."""
    line, times = jf.line(8000, spacing=2.0, physical=True), [600, 3000, 6000]
    c = jf.simulate(DECAY, line, times=times, initial={"c": 5}, noise=[jf.Molecular(1e3)]).state[
        "c"
    ]
    assert_allclose(c.mean(axis=1), 0.25 + 4.75 * np.exp(-4e-4 * np.array(times)), 2e-3)
    assert_allclose(c.var(axis=1) * 1e3 / c.mean(axis=1), 1, 0.06)


@pytest.mark.parametrize("spread", [0, 1000])
def test_regrowth_after_a_pulse_that_kills(spread, float32):
    model = reference.model({"N": "N*(1 - N) - k*N + D*laplacian(N)"}, {"k": 0, "D": spread})
    course = jf.simulate(model, jf.ring(8), {"k": lambda t: 3.0 * (5 < t < 15)}, times=[15, 30])
    survivors = 2 / (3 * np.exp(20) - 1)  # 1/N obeys a linear equation
    expected = survivors, 1 / (1 + (1 / survivors - 1) * np.exp(-15))
    assert_allclose(course.state["N"][:, 0], expected, 0.01)


@pytest.mark.slow
def test_neutral_drift_has_no_time_scale_but_its_noise():
    moran = parse_model(
        '[reactions]\nup = "A + B -> 2 A; A*B"\ndown = "A + B -> 2 B; B*A"\n'
        "[start]\nA = 0.5\nB = 0.5",
        "",
    )
    times = np.array([200, 1000])
    a = jf.simulate(moran, jf.ring(4000), times=times, noise=[jf.Molecular(1e3)]).state["A"]
    assert_allclose(a.var(axis=1), (1 - np.exp(-2e-3 * times)) / 4, 0.05)
    # Geometric Brownian motion: its logarithm is normal, with mean -t/2 and variance t.
    model = reference.model({"x": "r*x"}, {"r": 0})
    x = jf.simulate(model, jf.ring(4000), times=[2], noise=["r"], initial={"x": 1}).state["x"]
    assert_allclose([np.log(x).mean(), np.log(x).var()], [-1, 2], 0.07)
