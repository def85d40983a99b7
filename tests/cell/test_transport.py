"""Fluxes, nested Laplacians and first derivatives, against the tissue written cell by cell."""

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.optimize

import jaxfilter as jf
from jaxfilter.filtering.filter import guard_of
from jaxfilter.io.models import model_text, parse_model
from jaxfilter.tissue.tissue import geometry_of
from tests import reference
from tests.reference import assert_close

EVERYTHING = {
    "u": "s - u - 0.1*u*v + div(D*(1 + u^2)*grad(u) - 0.3*u*grad(v))"
    " - 0.2*laplacian(laplacian(u) + v^2)",
    "v": "u - v + 0.5*div(grad(v - 0.1*laplacian(v))*u)",
}
PARAMETERS = {"s": 1.0, "D": 0.7, "V": 0.0}
MODEL = reference.model(EVERYTHING, PARAMETERS)
FLOWING = reference.model(
    EVERYTHING | {"v": EVERYTHING["v"] + " - ddx(V*v*u) + 0.2*ddy(u)"}, PARAMETERS | {"V": 0.8}
)
CAHN_HILLIARD = reference.model(
    {"c": "laplacian(c^3 - c - g*laplacian(c))"}, {"g": 0.5}, start={"c": 0.1}
)


class CellByCell:
    """Both models on a grid, with a ghost beyond each edge."""

    def __init__(self, boundaries, flows):
        self.boundaries, self.flows = boundaries, flows
        self.rest = (1.4**0.5 - 1) / 0.2

    def beside(self, field, rest, axis, side):
        mode = {
            "periodic": {"mode": "wrap"},
            "no-flux": {"mode": "edge"},
            "fixed": {"constant_values": rest},
        }
        padded = np.pad(
            field,
            [(1, 1) if i == axis else (0, 0) for i in range(2)],
            **mode[self.boundaries[axis]],
        )
        return padded.take(np.arange(field.shape[axis]) + 1 + side, axis)

    def flux(self, a, a_rest, w, w_rest):
        a = a + 0 * w
        return sum(
            (a + self.beside(a, a_rest, *at)) / 2 * (self.beside(w, w_rest, *at) - w)
            for at in [(0, -1), (0, 1), (1, -1), (1, 1)]
        )

    def slope(self, w, rest, axis):
        return (self.beside(w, rest, axis, 1) - self.beside(w, rest, axis, -1)) / 2

    def rates(self, x, s=1.0, d=0.7):
        (u, v), r = x.reshape(2, 4, 5), self.rest
        du = (
            s
            - u
            - 0.1 * u * v
            + self.flux(d * (1 + u**2), 0.7 * (1 + r**2), u, r)
            - self.flux(0.3 * u, 0.3 * r, v, r)
        )
        du = du - 0.2 * self.flux(1, 1, self.flux(1, 1, u, r) + v**2, r**2)
        dv = u - v + 0.5 * self.flux(u, r, v - 0.1 * self.flux(1, 1, v, r), r)
        if self.flows:
            dv = dv - self.slope(0.8 * v * u, 0.8 * r**2, 1) + 0.2 * self.slope(u, r, 0)
        return np.ravel([du, dv])

    def jacobian(self, x, **fields):
        return np.array([self.rates(x + 1e-30j * e, **fields).imag * 1e30 for e in np.eye(40)]).T


@pytest.mark.slow_except("boundaries0-False")
@pytest.mark.parametrize(
    ("boundaries", "flows"),
    [(["no-flux", "fixed"], False), (["periodic"] * 2, True), (["fixed", "no-flux"], True)],
)
def test_every_job_against_the_dense_tissue(boundaries, flows):
    model, tissue, dense = (
        FLOWING if flows else MODEL,
        jf.grid((4, 5), boundaries),
        CellByCell(boundaries, flows),
    )
    rng, rest = np.random.default_rng(0), np.full(40, dense.rest)
    s, d, a = rng.normal(1, 0.2, (4, 5)), rng.uniform(0.5, 1, (4, 5)), dense.jacobian(rest)
    filt = jf.analyze(model, tissue)
    linear = rest - np.linalg.solve(a, np.r_[s.ravel() - 1, np.zeros(20)])
    assert_close(filt.apply("v", {"s": s}).ravel(), linear[20:])
    assert_close(filt.leading_mode().growth_rate, np.linalg.eigvals(a).real.max())
    root = scipy.optimize.root(lambda x: dense.rates(x, s, d), rest, tol=1e-13).x
    solution = jf.solve(model, tissue, {"s": s, "D": d})
    assert_close(solution.state["v"].ravel(), root[20:])
    assert_close(solution.growth_rate, np.linalg.eigvals(dense.jacobian(root, s=s, d=d)).real.max())
    course = scipy.integrate.solve_ivp(
        lambda t, x: dense.rates(x, s, d), (0, 1), rest, rtol=1e-10, atol=1e-12
    )
    ours = jf.simulate(model, tissue, {"s": s, "D": d}, times=[1], tolerance=1e-7)
    assert_close(ours.state["u"].ravel(), course.y[:20, -1], 1e-6)


def test_a_flow_along_the_periodic_axis_of_an_open_grid():
    model = reference.model({"u": "s - u + laplacian(u) - 2*ddx(u)"}, {"s": 0.0})
    dense, field = (
        CellByCell(["no-flux", "periodic"], True),
        np.random.default_rng(0).random((4, 6)),
    )
    filt = jf.analyze(model, jf.grid((4, 6), dense.boundaries))
    u = np.array(filt.apply("u", {"s": field}))
    assert_close(u - dense.flux(1, 1, u, 0) + 2 * dense.slope(u, 0, 1), field)
    assert filt.gain("u", "s").shape == (4, 6)


def test_fluxes_and_nested_laplacians_stay_on_the_reduced_path():
    filt = jf.analyze(MODEL, jf.ring(16))
    assert guard_of(filt).linear.channel().system.is_rational
    r, k = CellByCell(None, False).rest, jf.ring(16).eigenvalues
    a = np.moveaxis(
        [
            [-1 - 0.1 * r + 0.7 * (1 + r**2) * k - 0.2 * k**2, -0.1 * r - 0.7 * r * k],
            [1 + 0 * k, -1 + 0.5 * r * k * (1 - 0.1 * k)],
        ],
        -1,
        0,
    )
    assert_close(filt.growth_rate(), np.linalg.eigvals(a).real.max(axis=1))
    assert_close(filt.gain("v", "s"), -np.linalg.inv(a)[:, 1, 0])
    variances = [scipy.linalg.solve_continuous_lyapunov(m, -np.diag([1.0, 0]))[0, 0] for m in a]
    assert_close(filt.variance("u", ["u"]), variances)


@pytest.mark.slow
def test_swift_hohenberg_in_a_sweep_and_a_fit():
    model = reference.model(
        {"u": "s + (r - q^4)*u - 2*q^2*laplacian(u) - laplacian(laplacian(u)) - u^3"},
        {"s": 0, "r": -0.1, "q": 1.0},
        start={"u": 0},
    )
    tissue, path = jf.line(600, spacing=0.2, physical=True), {"readout": "u", "input": "s"}
    results = jf.sweep(
        model, tissue, {"r": [-0.1, -1e-3, 2e-3]}, measures=["stable", "peak_gain"], **path
    )
    assert results["stable"].values.tolist() == [True, True, False]
    assert results["peak_gain"][0] == pytest.approx(10, 0.01)
    fitted = jf.fit(model, tissue, jf.Wavelength(9.0), free={"q": (0.3, 2)}, **path)
    assert fitted.success and fitted.params["q"] == pytest.approx(2 * np.pi / 9, 0.01)


def test_cahn_hilliard_holds_its_total():
    k = np.linspace(0.1, 2, 20)
    assert_close(jf.analyze(CAHN_HILLIARD, jf.continuum(k)).growth_rate(), 0.97 * k**2 - 0.5 * k**4)
    assert not jf.analyze(CAHN_HILLIARD, jf.ring(64)).stable
    assert jf.analyze(CAHN_HILLIARD.with_start(c=0.7), jf.ring(64)).stable
    c = jf.simulate(CAHN_HILLIARD, jf.ring(64), times=[0, 200], perturbation=0.01).state["c"]
    assert c[1].mean() == pytest.approx(c[0].mean(), abs=1e-9) and np.ptp(c[1]) > 1.8


def test_the_chemotactic_threshold():
    model, tissue = jf.load_model("keller-segel"), jf.continuum(np.linspace(0, 2, 20_001))
    results = jf.sweep(model, tissue, {"c": [3.464910, 3.464912]})
    assert results["stable"].values.tolist() == [True, False]


@pytest.mark.parametrize("physical", [False, True])
def test_a_flux_conserves_mass(physical):
    model = reference.model({"u": "div(D*u*grad(u))"}, {"D": 1.0})
    rng = np.random.default_rng(0)
    tissue = jf.delaunay(rng.random((40, 2)) * 6, physical=physical)
    sizes = geometry_of(tissue).sizes if physical else np.ones(40)
    u = jf.simulate(
        model,
        tissue,
        {"D": rng.uniform(0.1, 3, 40)},
        initial={"u": rng.uniform(1, 2, 40)},
        times=[0, 1],
    ).state["u"]
    assert u[1] @ sizes == pytest.approx(u[0] @ sizes, 1e-13) and np.ptp(u[1]) < np.ptp(u[0]) / 1.5


def test_a_flux_and_a_first_derivative_converge():
    model = reference.model(
        {"u": "-u"}, {"a": 1.0, "w": 0.0}, {"flux": "div(a*grad(w))", "slope": "ddx(w)"}
    )
    misses = []
    for count in (32, 64):
        tissue = jf.ring(count, spacing=2 * np.pi / count, physical=True)
        x = tissue.positions[:, 0]
        state = jf.simulate(model, tissue, {"a": 2 + np.cos(x), "w": np.sin(x)}, times=[0]).state
        exact = {"flux": -2 * np.sin(x) - np.sin(2 * x), "slope": np.cos(x)}
        misses.append([np.abs(state[name][0] - exact[name]).max() for name in exact])
    np.testing.assert_allclose(np.divide(*misses), 4, 0.03)


@pytest.mark.slow
def test_first_derivatives_on_hexagons_and_a_continuum():
    model = reference.model({"u": "s - u + laplacian(u) - V*ddx(u)"}, {"s": 0, "V": 3.0})
    k = np.array([0, 0.5, -0.5, 2])
    assert_close(jf.analyze(model, jf.continuum(k)).gain("u", "s"), 1 / (1 + k**2 + 3j * k))
    sheet = jf.hexagonal((128, 128), spacing=0.1, physical=True)
    k, angle = 2 * np.pi / sheet.wavelengths[2, 1], sheet.directions[2, 1]
    assert_close(
        jf.analyze(model, sheet).gain("u", "s")[2, 1], 1 / (1 + k**2 + 3j * k * np.cos(angle)), 3e-3
    )
    tissue, path = jf.ring(400, spacing=0.25, physical=True), {"readout": "u", "input": "s"}
    fitted = jf.fit(model, tissue, jf.Passband(30.0), free={"V": (0.1, 20)}, **path)
    k = 2 * np.pi / 30
    assert fitted.success and fitted.params["V"] == pytest.approx(
        (2 - (1 + k**2) ** 2) ** 0.5 / k, 0.02
    )
    assert jf.sweep(model, tissue, {"V": [1, 2]}, measures=["peak_gain"], **path)["peak_gain"][
        1
    ] == pytest.approx(1)


@pytest.mark.slow
def test_the_gradient_by_a_flux_coefficient():
    def gain(c):
        return jf.analyze(jf.load_model("keller-segel").with_params(c=c), jf.ring(12)).gain(
            "u", "s"
        )[1]

    assert_close(jax.grad(gain)(3.0), (gain(3.00001) - gain(2.99999)) / 2e-5, 1e-6)


@pytest.mark.parametrize(
    ("equation", "tissue", "message"),
    [
        ("div(u)", jf.ring(4), "ddx"),
        ("div(grad(u)*grad(u))", jf.ring(4), "one grad"),
        ("div(1/grad(u))", jf.ring(4), "one grad"),
        ("grad(u)", jf.ring(4), "outside div"),
        ("ddy(u)", jf.ring(4), "y axis"),
        ("ddx(u)", jf.graph(np.ones((3, 3))), "cells in rows"),
        ("laplacian(" * 5 + "u" + ")" * 5, jf.ring(4), "limit is 4"),
    ],
)
def test_refusals(equation, tissue, message):
    with pytest.raises(jf.JaxfilterError, match=message):
        jf.analyze(reference.model({"u": f"1 - u + {equation}"}), tissue)


def test_only_new_syntax_needs_the_new_format(digits):
    assert model_text(digits).startswith("format = 1")
    for model in (MODEL, FLOWING, CAHN_HILLIARD, jf.load_model("brusselator")):
        assert (text := model_text(model)).startswith("format = 2")
        assert parse_model(text, "other") == model


def test_a_flow_along_a_long_open_row_is_known_to_be_stable():
    model = reference.model({"u": "s - 0.01*u + laplacian(u) - 0.5*ddx(u)"}, {"s": 0})
    filt = jf.analyze(model, jf.line(2000))
    plume = filt.apply("u", {"s": 1.0 * (np.arange(2000) == 500)})
    assert filt.stable
    assert_close(plume[701] / plume[700], min(np.roots([0.75, -2.01, 1.25])))
