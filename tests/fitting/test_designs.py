"""Fits and prepatterns whose success can be trusted."""

import warnings

import numpy as np
import optax
import pytest
import scipy.optimize

import jaxfilter as jf
from jaxfilter.errors import InputWarning
from tests import reference

PATH = {"readout": "sox9", "input": "u"}
OPTO = reference.model(
    {"L": "light/(0.5 + light) - L + laplacian(L)", "G": "hill(L, 0.4, 4) - G"}, {"light": 0}
)
BLUR = reference.model({"c": "s - c + 2*laplacian(c)"}, {"s": 1})


def share_near(model, tissue, wavelength):
    power = np.asarray(jf.analyze(model, tissue).gain("sox9", "u")) ** 2
    return power[np.abs(np.log2(tissue.wavelengths / wavelength)) < 1].sum() / power.sum()


@pytest.mark.parametrize(("cells", "wavelength"), [(40, 19), (40, 8), (200, 31)])
def test_a_fitted_wavelength_is_as_prominent_as_the_models(digits, cells, wavelength):
    tissue, free = jf.grid((cells, cells)), {"d_b": (0.1, 50), "d_w": (0.1, 50)}
    with warnings.catch_warnings(action="error"):
        found = jf.fit(digits, tissue, jf.Wavelength(wavelength), free=free, **PATH)
    share = share_near(found.model, tissue, wavelength)
    assert found.success and share > 0.97 * share_near(digits, tissue, 11.7)
    assert found.outcomes[0].achieved["variance_share"] == pytest.approx(share, abs=0.02)


def test_a_wavelength_that_would_not_be_seen(digits):
    tissue, free = jf.grid((40, 40)), {"d_b": (2, 2.6), "d_w": (1, 1.5)}
    with pytest.warns(InputWarning, match="would not show"):
        found = jf.fit(digits.with_params(l=1.1), tissue, jf.Wavelength(20), free=free, **PATH)
    assert "would not show" in found.message and share_near(found.model, tissue, 20) < 0.2


@pytest.mark.slow
def test_from_the_dark(float32):
    line, light = jf.line(12), np.linspace(0.1, 0.8, 12)
    wanted = np.array(jf.solve(OPTO, line, {"light": light}).state["G"])
    wanted[5], high = np.nan, np.where(np.arange(12) == 0, 0.1, 1)
    filt = jf.analyze(OPTO, line)
    found = jf.invert(filt, "G", "light", wanted, nonlinear=True, bounds=(0, high))
    made = jf.solve(OPTO, line, {"light": found.prepattern}).state["G"]
    assert found.prepattern.dtype == np.float32 and (found.prepattern <= high + 1e-7).all()
    assert np.nanmax(np.abs(made - wanted)) < 0.03 and np.isnan(found.unreachable[5])
    with pytest.raises(jf.JaxfilterError, match="add nonlinear=True"):
        jf.invert(filt, "G", "light", made)


@pytest.mark.parametrize(
    "optimizer",
    [None, optax.lookahead(optax.adam(0.03), 5, 0.5), optax.MultiSteps(optax.adam(0.01), 2)],
    ids=["L-BFGS", "lookahead", "MultiSteps"],
)
def test_the_filter_within_bounds_against_scipy(optimizer):
    matrix = np.linalg.inv(np.eye(16) - 2 * reference.lattice_matrices((16,))[0])
    wanted, high = np.where(np.arange(16) < 6, 1.8, 0.4), np.linspace(2, 3, 16)
    wanted[6:9] = np.nan
    rows = ~np.isnan(wanted)
    best = scipy.optimize.lsq_linear(matrix[rows], wanted[rows], (0, high), "bvls")
    filt = jf.analyze(BLUR, jf.ring(16))
    found = jf.invert(filt, "c", "s", wanted, bounds=(0, high), optimizer=optimizer)
    np.testing.assert_allclose(found.pattern[rows], matrix[rows] @ best.x, atol=2e-3)


@pytest.mark.slow
def test_designs_that_would_not_work():
    filt, step = jf.analyze(BLUR, jf.ring(16)), np.where(np.arange(16) < 6, 1.8, 0.4)
    with pytest.warns(InputWarning, match="needs a negative s"):
        jf.invert(filt, "c", "s", step)
    with pytest.warns(InputWarning, match="no better"):
        jf.invert(filt, "c", "s", step, bounds=(0.99, 1.01))
    # A uniform supply of 1.5 is past the Turing threshold, which is at a = 1.79.
    model = jf.load_model("brusselator").with_params(D=6)
    filt = jf.analyze(model, jf.ring(16))
    with pytest.warns(InputWarning, match="unstable"):
        jf.invert(filt, "u", "a", np.full(16, 1.5), nonlinear=True, steps=3)


@pytest.mark.slow
def test_prominence_is_not_bought_with_amplitude():
    """A difference of two blurs is sharpest where they are equal, and so cancel."""
    equations = {"x": "u - x + a*laplacian(x)", "y": "u - y + b*laplacian(y)"}
    model = reference.model(equations, {"u": 1, "a": 1, "b": 10}, {"z": "x - y"})
    free = {"a": (0.1, 100), "b": (0.1, 100)}
    with pytest.warns(InputWarning, match="would not show this wavelength"):
        found = jf.fit(model, jf.ring(200), jf.Wavelength(20), readout="z", input="u", free=free)
    assert found.success and found.outcomes[0].achieved["peak_gain"] > 0.4
