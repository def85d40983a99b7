"""The amplitude equations at an onset, against closed forms and simulations."""

import numpy as np
import pytest

import jaxfilter as jf
from tests import reference
from tests.reference import assert_close

BRUSSELATOR = jf.load_model("brusselator")
WAVES = jf.continuum([0, 3])
SWIFT = reference.model(
    {"u": "(r - 1)*u - 2*laplacian(u) - laplacian(laplacian(u)) + s*u^2 - u^3"},
    {"r": 0, "s": 0.1},
    {"flipped": "1 - 2*u", "nothing": "s"},
    {"u": 0},
)
POLAR = reference.model(
    {
        "u": "v - u/(1 + u^2) + 0.02*laplacian(u)",
        "v": "u/(1 + u^2) - v + D*laplacian(v)",
        "waste": "u",
    },
    {"D": 1},
    start={"u": 3**0.5, "v": 3**0.5 / 4},
)


def settled(onset, tissue, readout, growth, shape=None):
    """The value at which the mode grows at this rate, and the readout once it has saturated."""
    value = float(onset.value) + growth / onset.coefficients(readout).growth
    model = onset.model.with_params({onset.parameter: value})
    first = model.states[0]
    rest = jf.analyze(model, tissue, steady="nearest").steady_state
    seed = np.random.default_rng(0).normal(size=tissue.shape) if shape is None else shape
    times = 14 / growth + np.linspace(0, 2 * np.pi / (onset.frequency or 1), 60)
    initial = {first: rest[first] + 0.3 * onset.amplitude(first, value) * seed}
    course = jf.simulate(
        model, tissue, times=times, initial=initial, tolerance=1e-6, steady="nearest"
    )
    return value, np.asarray(course.state[readout]) - float(rest[readout])


@pytest.mark.parametrize(
    ("x", "expected"), [(0.206761, False), (0.206763, True), (2.418237, True), (2.418239, False)]
)
def test_where_the_brusselators_stripes_are_supercritical(x, expected):
    onset = jf.onset(BRUSSELATOR.with_params(a=20 * x, D=400), WAVES, "b", (0.5, 50))
    assert_close(onset.value, (1 + x) ** 2, 1e-11)
    assert onset.supercritical is expected
    if not expected:
        for ask in (onset.amplitude, onset.patterns):
            with pytest.raises(jf.JaxfilterError, match="subcritical"):
                ask("u", 50)


def test_swift_hohenberg_in_closed_form():
    onset = jf.onset(SWIFT, WAVES, "r", (-1, 1))
    assert abs(onset.value) < 1e-13
    cubic, cross = (3 - 38 / 9 * 0.01) / 4, (6 - 5 * 0.01) / 4
    assert_close(onset.coefficients("u")[:4], [1, cubic, 0.1, cross], 1e-6)
    assert_close(onset.amplitude("flipped", 0.01), 2 * (0.01 / cubic) ** 0.5, 1e-6)
    stripes, spots = (0.01 * share / (cross - cubic) ** 2 for share in (cubic, 2 * cubic + cross))
    for value, expected in {
        -0.01: (),
        -1e-4: ("spots",),
        0.99 * stripes: ("spots",),
        1.01 * stripes: ("stripes", "spots"),
        0.99 * spots: ("stripes", "spots"),
        1.01 * spots: ("stripes",),
    }.items():
        assert onset.patterns("u", value) == expected
    assert onset.patterns("flipped", 0.001) == ("holes",) and onset.amplitude("u", -0.5) == 0
    with pytest.warns(UserWarning, match="too far past"):
        onset.amplitude("u", 2.0)
    with pytest.raises(jf.JaxfilterError, match="no part"):
        onset.patterns("nothing", 0.01)


def test_the_first_lyapunov_coefficient():
    equations = {"x": "m*x - 3*y + x^2 + x*y - x*(x^2 + y^2)", "y": "3*x + m*y - y*(x^2 + y^2)"}
    model = reference.model(equations, {"m": 0}, start={"x": 0, "y": 0})
    onset = jf.onset(model, jf.ring(1), "m", (-1, 1))
    radial = -1 + 2 / (16 * 3)  # Guckenheimer and Holmes, formula 3.4.11
    assert onset.kind == "hopf" and onset.supercritical
    assert_close(onset.coefficients("x").lyapunov, 2 * radial / 3)
    assert_close(onset.amplitude("y", 0.01), (-0.01 / radial) ** 0.5)
    with pytest.raises(jf.JaxfilterError, match="hopf"):
        onset.patterns("x", 0.01)


COLLIER = jf.load_model("collier")
CHEMOTAXIS = jf.load_model("keller-segel")
CROWDED = reference.model(
    {"u": "laplacian(u) - div(c*u*(2 - u)*grad(v)) + 1 - u", "v": "laplacian(v) + u - v"},
    {"c": 1},
)
PATH = np.diag([1, 1.3, 0.8, 0.8, 1.3, 1], 1)


@pytest.mark.slow_except("brusselator-ring of 7-D-(1, 50)")
@pytest.mark.parametrize(
    ("model", "tissue", "parameter", "between"),
    [
        (BRUSSELATOR, jf.ring(7), "D", (1, 50)),
        (BRUSSELATOR, jf.line(11), "D", (1, 50)),
        (BRUSSELATOR, jf.ring(4, spacing=1.7, physical=True), "D", (1, 50)),
        (BRUSSELATOR, jf.graph(2.5 * (PATH + PATH.T)), "D", (1, 50)),
        (CROWDED, jf.line(3), "c", (1, 50)),
        (COLLIER, jf.ring(6), "b", (0.1, 100)),
        (COLLIER, jf.grid((2, 4), "periodic"), "b", (0.1, 100)),
        (POLAR, jf.ring(7), "D", (0.02, 5)),
    ],
    ids=lambda given: given.name if isinstance(given, jf.Model) else str(given),
)
def test_amplitudes_against_simulation(model, tissue, parameter, between):
    onset, readout = jf.onset(model, tissue, parameter, between), model.states[1]
    value, frames = settled(onset, tissue, readout, 2e-5)
    weights = np.asarray(tissue.to_modes(frames[-1]))
    weights = weights * np.isclose(tissue.wavelengths, onset.wavelength)
    found = np.abs(tissue.from_modes(weights)).max()
    if tissue == jf.ring(7):  # its peak need not lie on a cell
        found = 2 * np.abs(weights).max() / 7**0.5
    assert onset.amplitude(readout, value) == pytest.approx(float(found), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "tissue", "parameter"), [(COLLIER, jf.line(4), "b"), (CHEMOTAXIS, jf.ring(11), "c")]
)
def test_a_subcritical_pattern_jumps(model, tissue, parameter):
    onset, readout = jf.onset(model, tissue, parameter, (0.1, 100)), model.states[0]
    growth, cubic, *_ = onset.coefficients(readout)
    past = onset.model.with_params({parameter: onset.value + 1e-6 / growth})
    course = jf.simulate(past, tissue, times=[2e7], perturbation=1e-3, tolerance=1e-6)
    assert not onset.supercritical
    assert np.ptp(course.state[readout]) / 2 > 10 * (1e-6 / -cubic) ** 0.5


@pytest.mark.slow
def test_an_oscillation_against_simulation():
    onset = jf.onset(BRUSSELATOR.with_params(D=1), jf.ring(3), "b", (1, 9))
    value, frames = settled(onset, jf.ring(3), "v", 0.005, np.ones(3))
    assert onset.amplitude("v", value) == pytest.approx(np.ptp(frames) / 2, rel=0.01)


@pytest.mark.slow
def test_a_travelling_wave_against_simulation():
    equations = {
        "u": "u - 2*v + laplacian(u) + u^2/4 - u^3",
        "v": "2*u - 2*v + laplacian(v) - V*ddx(v)",
    }
    model, ring = reference.model(equations, {"V": 0}, start={"u": 0, "v": 0}), jf.ring(11)
    onset = jf.onset(model, ring, "V", (0, 20))
    value, frames = settled(onset, ring, "u", 0.002)
    assert onset.amplitude("u", value) == pytest.approx(np.ptp(frames[:, 0]) / 2, rel=0.01)


@pytest.mark.slow_except("4.5-1.004-spots")
@pytest.mark.parametrize(
    ("a", "past", "expected"), [(4.5, 1.004, "spots"), (9, 1.004, "holes"), (6, 1.02, "stripes")]
)
def test_spots_against_stripes_by_simulation(a, past, expected):
    model = BRUSSELATOR.with_params(a=a, D=36)
    wavelength = 2 * np.pi * (6 / a) ** 0.5
    tissue = jf.hexagonal((12, 12), spacing=wavelength / 12 / 0.75**0.5, physical=True)
    onset = jf.onset(model, tissue, "b", (1, 9))
    value = past * float(onset.value)
    assert onset.patterns("u", value) == (expected,)
    course = jf.simulate(model.with_params(b=value), tissue, times=[5000], perturbation=0.01)
    u = np.asarray(course.state["u"][-1])
    waves = np.abs(np.fft.fft2(u - u.mean())) * 2 / u.size
    assert (waves > 0.5 * waves.max()).sum() == (2 if expected == "stripes" else 6)
    if expected == "stripes":
        assert waves.max() == pytest.approx(onset.amplitude("u", value), rel=0.03)
    else:
        assert (np.mean((u - u.mean()) ** 3) > 0) == (expected == "spots")


@pytest.mark.slow
def test_an_amplitude_that_cannot_be_predicted_is_refused():
    hexagons = jf.onset(COLLIER, jf.hexagonal((6, 6)), "b", (0.01, 100))
    assert not hexagons.supercritical and hexagons.wavelength == pytest.approx(1.5)
    sheet = jf.onset(POLAR, jf.grid((16, 16), "periodic"), "D", (0.02, 5))
    clique = jf.onset(BRUSSELATOR, jf.graph(np.full((5, 5), 0.15)), "D", (1, 50))
    box = jf.onset(BRUSSELATOR, jf.grid((30, 30, 30)), "D", (1, 50))
    for message, call in {
        "subcritical": lambda: hexagons.amplitude("D", 1.0),
        "conserved total u . v": lambda: sheet.patterns("u", 1.0),
        "set aside": lambda: sheet.amplitude("waste", 1.0),
        "4 modes lose stability together": lambda: clique.supercritical,
        "flat sheet": lambda: box.patterns("u", 8.0),
        "finite number": lambda: box.amplitude("u", np.nan),
    }.items():
        with pytest.raises(jf.JaxfilterError, match=message):
            call()


@pytest.mark.slow
def test_cahn_hilliard_on_a_ring():
    model = reference.model({"u": "laplacian(u^3 - r*u - laplacian(u))"}, {"r": 0}, start={"u": 0})
    onset = jf.onset(model, jf.ring(16), "r", (-1, 3))
    assert_close(onset.value, 4 * np.sin(np.pi / 16) ** 2)
    assert_close(onset.amplitude("u", float(onset.value) + 0.003), (0.003 * 4 / 3) ** 0.5)
