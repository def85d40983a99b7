"""The peak and the edges of a passband."""

import numpy as np
import pytest
import scipy.optimize

import jaxfilter as jf
from tests import reference

# The gain from u to y is (p + q k + r k^2) / ((1 + k)(1 + c k)), where k = -eigenvalue.
SHAPER = reference.model(
    {"x": "u - x + laplacian(x)", "z": "x - z + c*laplacian(z)"},
    {"u": 0, "c": 2, "p": 1, "q": 0, "r": 0},
    {"y": "(p - q + r)*x + (q - 2*r)*u + r*(u - laplacian(u)) + 0*z"},
)


def test_edges_are_the_half_power_wavelengths():
    filt = jf.analyze(SHAPER, jf.ring(200, spacing=3.0))
    band = filt.passband("x", "u")
    edge = 3.0 * np.pi / np.arcsin((2**0.5 - 1) ** 0.5 / 2)
    assert (band.kind, band.peak_gain, band.peak_wavelength) == ("lowpass", 1, np.inf)
    assert band.edges == (pytest.approx(edge, rel=1e-6), np.inf)
    assert "lowpass" in repr(band)


@pytest.mark.parametrize(
    ("kind", "p", "q", "r"),
    [
        ("highpass", 0, 1, 0),
        ("bandpass", 0, 4, -1),
        ("bandstop", 1, -1.5, 0.65),
        ("flat", 1, 1.1, 0),
    ],
)
def test_kinds(kind, p, q, r):
    filt = jf.analyze(SHAPER.with_params(p=p, q=q, r=r), jf.ring(200))
    band = filt.passband("y", "u")

    def gain(wavelength):
        k = 4 * np.sin(np.pi / wavelength) ** 2
        return np.abs((p + q * k + r * k**2) / (1 + k))

    sizes = gain(filt.wavelengths)
    assert band.kind == kind
    assert band.peak_gain == pytest.approx(sizes.max())
    assert band.peak_wavelength == pytest.approx(filt.wavelengths[sizes.argmax()])
    inside = (filt.wavelengths >= band.edges[0]) & (filt.wavelengths <= band.edges[1])
    np.testing.assert_array_equal(inside != (kind == "bandstop"), sizes >= sizes.max() / 2**0.5)
    for edge in np.asarray(band.edges):
        if 0 < edge < np.inf:
            exact = scipy.optimize.brentq(
                lambda w: gain(w) - sizes.max() / 2**0.5, edge * 0.99, edge * 1.01
            )
            assert edge == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize(
    "tissue", [jf.grid((700, 530)), jf.hexagonal((48, 31)), jf.grid((70, 50, 61), "fixed")], ids=str
)
def test_searching_equals_visiting_every_mode(digits, tissue):
    values = np.unique(tissue.eigenvalues.round(13))
    rng = np.random.default_rng(0)
    verdicts = set()
    for _ in range(12):
        model = digits.with_params(s0=rng.uniform(10.85, 11.2), l=10 ** rng.uniform(-0.5, 0.8))
        filt = jf.analyze(model, tissue, throw=False)
        a = reference.Dense(model, np.zeros((1, 1)), np.ones((1, 1))).a
        spread = np.diag([0, 2.5, 1]) / model.params["l"] ** 2
        leading = filt.leading_mode()
        coarse = values[np.linspace(0, len(values) - 1, 3000).astype(int)]
        best = coarse[
            np.linalg.eigvals(a + coarse[:, None, None] * spread).real.max(axis=1).argmax()
        ]
        near = values[max(np.searchsorted(values, best) - 300, 0) :][:600]
        growth = np.linalg.eigvals(a + near[:, None, None] * spread).real.max()
        assert leading.growth_rate == pytest.approx(growth, abs=1e-11)
        assert bool(filt.stable) == (growth < 0)
        verdicts.add(bool(filt.stable))
        if filt.stable:
            band, sizes = filt.passband("sox9", "u"), np.abs(filt.gain("sox9", "u"))
            assert band.peak_gain == pytest.approx(sizes.max(), rel=1e-12)
            assert band.peak_wavelength == pytest.approx(tissue.wavelengths.flat[sizes.argmax()])
    assert verdicts == {True, False}


def test_an_unstable_band_between_two_modes_is_no_instability(digits):
    turing = digits.with_params(s0=10.9)
    assert not jf.analyze(turing, jf.ring(200)).stable
    assert jf.analyze(turing.with_params(l=0.008), jf.ring(200)).stable


def test_without_a_dispersion_curve_the_edges_are_modes():
    filt = jf.analyze(SHAPER, jf.lattice(40, {1: 1.0}))
    band, sizes = filt.passband("x", "u"), np.abs(filt.gain("x", "u"))
    assert band.kind == "lowpass"
    assert band.edges[0] == pytest.approx(filt.wavelengths[sizes >= 0.5**0.5].min())
