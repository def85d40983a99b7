"""Onsets of conserved fields, of invasions, and in continua far wider than the pattern."""

import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.errors import InputWarning
from tests import reference

CAHN_HILLIARD = reference.model(
    {"u": "laplacian(u^3 - r*u - g*laplacian(u))"}, {"r": -1, "g": 1}, start={"u": 0}
)
INVADER = reference.model(
    {"u": "r*u - q*u^2 - c*u^3 + laplacian(u)"}, {"r": -1, "q": 1, "c": 0}, start={"u": 0}
)


@pytest.mark.slow
def test_a_conserved_field_separates_in_the_longest_mode():
    strengths, line = np.linspace(0.1, 3, 30), jf.line(100, spacing=0.1, physical=True)
    curve = jf.onset(CAHN_HILLIARD, line, "r", (-1, 1), along={"g": strengths})
    assert set(curve.kind) == {"turing"} and curve[6].supercritical
    np.testing.assert_allclose(curve.wavelength, 20)
    np.testing.assert_allclose(curve.value, strengths * 400 * np.sin(np.pi / 200) ** 2)


@pytest.mark.parametrize("highest", [3, 1e9])
def test_a_long_wave_onset(highest):
    onset = jf.onset(CAHN_HILLIARD, jf.continuum([0, highest]), "r", (-1, 1))
    assert (onset.kind, onset.wavelength, onset.frequency) == ("turing", np.inf, 0)
    assert abs(onset.value) < 1e-7
    with pytest.raises(jf.JaxfilterError, match="infinite wavelength"):
        onset.amplitude("u", 0.1)


@pytest.mark.slow
def test_stripes_with_a_total_may_collapse():
    rate = "-laplacian(r*w - w - 2*laplacian(w) - laplacian(laplacian(w)) - 1.5*w^2 - w^3)"
    model = reference.model({"w": rate}, {"r": 0}, start={"w": 0})
    onset = jf.onset(
        model, jf.ring(640, spacing=2 * np.sin(np.pi / 16), physical=True), "r", (-1, 1)
    )
    with pytest.raises(jf.JaxfilterError, match="conserved total"):
        onset.patterns("w", 0.01)
    with pytest.warns(InputWarning, match="collapse"):
        onset.amplitude("w", 0.01)


def test_the_critical_patch():
    patch = jf.line(99, "fixed", spacing=0.1, physical=True)
    onset = jf.onset(INVADER, patch, "r", (-1, 1))
    size = onset.amplitude("u", float(onset.value) + 0.005)
    assert onset.supercritical and size == pytest.approx(3 * np.pi / 8 * 0.005, 1e-3)
    assert not jf.onset(INVADER.with_params(q=-1, c=1), patch, "r", (-1, 1)).supercritical


def test_invasion_extinction_and_a_fold():
    ring = jf.ring(8)
    assert jf.onset(INVADER, ring, "r", (-1, 1)).amplitude("u", 0.005) == pytest.approx(0.005)
    assert jf.onset(INVADER.with_start(u=1), ring, "r", (1, -1)).supercritical
    fold = reference.model({"u": "r - u^2 + laplacian(u)"}, {"r": 1})
    assert not jf.onset(fold, ring, "r", (1, -1)).supercritical


@pytest.mark.parametrize("highest", [3, 1e3, 1e8])
def test_a_wide_continuum(highest, float32):
    """Lengyel and Epstein's closed form."""
    equations = {
        "u": "30 - u - 4*u*v/(1 + u^2) + laplacian(u)",
        "v": "20*(b*(u - u*v/(1 + u^2)) + 1.5*laplacian(v))",
    }
    onset = jf.onset(
        reference.model(equations, {"b": 5}), jf.continuum([0, highest]), "b", (10, 0.1)
    )
    expected = 1.5 / 150 * (13 * 900 - 120 * 9250**0.5 + 125)
    assert onset.kind == "turing" and onset.value.dtype == np.float32
    assert onset.value == pytest.approx(expected, 1e-6)
