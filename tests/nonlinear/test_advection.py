"""Stability under advection, where the Jacobian is a Toeplitz matrix that is far from normal."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jaxfilter as jf
from jaxfilter.errors import InputWarning
from jaxfilter.tissue.nonsymmetric import rightmost_eigenvalue
from tests import reference

STREAM = reference.model(
    {"u": "r*u - u^2 - V*ddx(u) + laplacian(u)"}, {"r": -1, "V": 3}, start={"u": 0}
)


def washout(rate, speed, gaps, h=0.2):
    product = complex(1 / h**4 - speed**2 / 4 / h**2)
    return rate - 2 / h**2 + 2 * np.sqrt(product).real * np.cos(np.pi / gaps)


@pytest.mark.slow_except("100-3")
@pytest.mark.parametrize(("cells", "speed"), [(100, 3), (500, 3), (500, 1), (500, 14), (3000, 2.2)])
def test_a_population_in_a_stream(cells, speed):
    model, ring = STREAM.with_params(V=speed), jf.ring(cells, spacing=0.2, physical=True)
    solution = jf.solve(model, ring, {"r": np.ones(cells)}, held={"u": (0, 0.0)})
    assert solution.growth_rate == pytest.approx(washout(1, speed, cells), 1e-8)
    filt = jf.analyze(model.with_params(r=1), jf.line(cells, "fixed", spacing=0.2, physical=True))
    assert filt.stable == (speed > 2)
    assert filt.leading_mode().growth_rate == pytest.approx(washout(1, speed, cells + 1), 1e-8)


def test_two_species_in_other_units():
    """Both drift alike, so the roots are those of the cell plus those of the stream."""
    cell = np.array([[0.5, -2e9], [1e-9, -0.3]])
    stream = scipy.sparse.diags_array([32.5, -50.0, 17.5], offsets=[-1, 0, 1], shape=(300, 300))
    root = rightmost_eigenvalue(scipy.sparse.kronsum(stream, cell))
    assert root.real == pytest.approx(washout(0.1, 3, 301), 1e-8)


def test_stability_is_undecided_where_no_scaling_helps():
    """Grcar's matrix keeps its sensitive eigenvalues."""
    grcar = scipy.linalg.toeplitz(np.r_[1, -1, np.zeros(398)], np.r_[np.ones(4), np.zeros(396)])
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(400, 400)))[0]
    assert np.isnan(rightmost_eigenvalue(scipy.sparse.csr_array(-turn @ grcar @ turn.T)))


def test_nested_first_derivatives_warn_on_a_lattice():
    model = reference.model({"u": "1 - u + ddx(2*ddx(u))"})
    with pytest.warns(InputWarning, match=r"write div\(a\*grad\(w\)\)"):
        jf.analyze(model, jf.ring(8))
    with warnings.catch_warnings(action="error"):
        assert jf.analyze(model, jf.continuum([3])).growth_rate() == pytest.approx([-19])
        jf.analyze(reference.model({"u": "1 - u + ddx(ddy(u))/9"}), jf.grid((4, 4), "periodic"))
