"""Cells held at given values, the stability of patterns, and inputs that vary in time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from scipy.special import i0, i1, k0, k1

import jaxfilter as jf
from jaxfilter.nonlinear import pattern_stability
from tests import reference
from tests.cells import MIXED
from tests.reference import assert_close

GRADIENT = jf.load_model("source-diffusion-decay")


@pytest.mark.slow
def test_a_held_source_makes_the_exponential_gradient():
    tissue = jf.line(500, spacing=2.0, physical=True)
    x = tissue.positions[:, 0]
    solution = jf.solve(GRADIENT, tissue, {}, held={"c": (x == 0, 2.0)})
    assert_close(solution.state["c"], 2 * np.cosh((999 - x) / 100) / np.cosh(9.99), 1e-5)
    assert solution.growth_rate == pytest.approx(-3e-4 - 3 * (np.pi / 2 / 999) ** 2, 1e-6)
    slope = jax.grad(
        lambda level: jf.solve(GRADIENT, tissue, {}, held={"c": (0, level)}).state["c"][50]
    )(2.0)
    assert slope == pytest.approx(solution.state["c"][50] / 2)


def test_held_cells_against_the_dense_tissue():
    dense, tissue = (
        reference.Dense(MIXED, *reference.lattice_matrices((4, 5), "no-flux")),
        jf.grid((4, 5)),
    )
    mask, values = np.eye(4, 5, dtype=bool), np.random.default_rng(0).uniform(0, 3, (4, 5))
    held, wanted = np.r_[mask.ravel(), np.zeros(20, bool)], np.r_[values.ravel(), np.zeros(20)]
    root = scipy.optimize.root(
        lambda x: np.where(held, x - wanted, dense.rates(x)), dense.state, tol=1e-13
    ).x
    solution = jf.solve(MIXED, tissue, {}, held={"x": (mask, values)})
    assert_close(np.ravel([solution.state["x"], solution.state["y"]]), root)
    a = dense._jacobian(lambda d: dense.rates(root + d), 40)[~held][:, ~held]
    assert_close(solution.growth_rate, np.linalg.eigvals(a).real.max())
    course = jf.simulate(
        MIXED, tissue, held={"x": (mask, values[mask])}, times=[0, 1, 40], tolerance=1e-6
    )
    assert (course.state["x"][:, mask] == np.tile(values[mask], (3, 1))).all()
    assert_close(course.state["y"][-1].ravel(), root[20:], 1e-5)


@pytest.mark.slow
def test_a_source_and_a_sink_release_a_total():
    model = reference.model({"u": "D*laplacian(u) - V*ddx(u)"}, {"D": 1.0, "V": 0.1})
    held, ratio = {"u": ([0, -1], np.r_[1.0, np.zeros(39)])}, 1.05 / 0.95
    exact = (ratio**39 - ratio ** np.arange(40)) / (ratio**39 - 1)
    assert_close(jf.solve(model, jf.line(40), {}, held=held).state["u"], exact, 1e-8)
    assert_close(jf.simulate(model, jf.line(40), held=held, times=[1e7]).state["u"][0], exact, 1e-5)


@pytest.mark.slow
def test_a_bead_in_a_large_region():
    mask = np.hypot(*(np.indices((80, 80)) - 39.5)) < 38
    tissue, bead = jf.region(mask, spacing=5.0, physical=True), np.zeros(mask.shape, bool)
    bead[38:42, 38:42] = True
    solution = jf.solve(GRADIENT, tissue, {}, held={"c": (bead, 1.0)})
    assert solution.stable and solution.residual < 1e-10
    # Bessel's solution between a round bead and a closed rim, in decay lengths of 100.
    rim, radius = 1.9, np.hypot(*(np.indices(mask.shape) - 39.5))[mask] / 20
    shape = k0(radius) + k1(rim) / i1(rim) * i0(radius)
    ratios = (solution.state["c"] / shape)[radius > 0.5]
    assert np.ptp(ratios) < 0.01 * ratios.mean() and solution.state["c"].max() == 1


@pytest.mark.parametrize(
    ("held", "message"),
    [
        ({"c": 1.0}, "mask, 2.0"),
        ({"d": (0, 1.0)}, "Unknown state"),
        ({"c": (np.ones(4, bool), 1.0)}, "shape"),
        ({"c": (np.zeros(5, bool), 1.0)}, "No cell"),
        ({"c": (7, 1.0)}, "do not fit"),
        ({"c": (0, np.nan)}, "NaN"),
    ],
)
def test_bad_holds(held, message):
    with pytest.raises(jf.JaxfilterError, match=message):
        jf.solve(GRADIENT, jf.line(5), {}, held=held)


@pytest.mark.slow
@pytest.mark.parametrize(("top", "diffusion"), [(3.0, 7.0), (3.6, 7.0), (6.5, 0.5)])
def test_stability_on_a_gradient(top, diffusion, monkeypatch):
    model = jf.load_model("brusselator").with_params(b=2.5, D=diffusion)
    field, dense = (
        np.linspace(2, top, 90),
        reference.Dense(model, *reference.lattice_matrices((90,), "no-flux")),
    )
    solution = jf.solve(model, jf.line(90), {"b": field})
    root = np.r_[solution.state["u"], solution.state["v"]]
    exact = np.linalg.eigvals(
        dense._jacobian(lambda d: dense.rates(root + d, {"b": field}), 180)
    ).real.max()
    assert solution.stable == (top == 3.0) == (exact < 0)
    assert solution.growth_rate == pytest.approx(exact, 1e-8)
    monkeypatch.setattr(pattern_stability, "DENSE_UNKNOWNS", 0)
    assert jf.solve(model, jf.line(90), {"b": field}).growth_rate == pytest.approx(exact, 1e-6)


@pytest.mark.slow_except("jax-0.5", "python-0.5")
@pytest.mark.parametrize("decay", [0.5, 1e4])
@pytest.mark.parametrize(
    "pulse",
    [
        lambda t: jnp.where((t > 400) & (t < 401), 1.0, 0.0),
        lambda t: np.ones(3) if 400 < t < 401 else 0,
    ],
    ids=["jax", "python"],
)
def test_no_step_passes_over_a_pulse(pulse, decay):
    model = GRADIENT.with_params(decay=decay)
    c = jf.simulate(model, jf.ring(3), {"source": pulse}, times=[400.9, 403, 1000]).state["c"][:, 0]
    exact = (
        np.array([1 - np.exp(-0.9 * decay), (1 - np.exp(-decay)) * np.exp(-2 * decay), 0]) / decay
    )
    assert_close(c, exact, 1e-3)


def test_a_moving_light():
    x, laplacian = np.arange(30.0), reference.lattice_matrices((30,), "no-flux")[0]

    def light(t):
        return np.exp(-((x - 2 * t) ** 2) / 4)

    exact = scipy.integrate.solve_ivp(
        lambda t, c: 3 * laplacian @ c - 3e-4 * c + light(t), (0, 10), 0 * x, rtol=1e-10, atol=1e-12
    )
    course = jf.simulate(GRADIENT, jf.line(30), {"source": light}, times=[10], tolerance=1e-6)
    assert_close(course.state["c"][0], exact.y[:, -1], 1e-5)
    for bad, message in ((lambda t: np.ones(4), "shape"), (lambda t: jnp.log(5 - t), "at time 5")):
        with pytest.raises(jf.JaxfilterError, match=message):
            jf.simulate(GRADIENT, jf.line(30), {"source": bad}, times=[10])
