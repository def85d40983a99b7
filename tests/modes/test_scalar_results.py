"""Passbands and total variances, against an evaluation of every mode."""

import numpy as np
import pytest

import jaxfilter as jf
from tests import reference


def padded_with_bystanders(count):
    """A difference of two blurs, beside states that only make the cell too large to search."""
    rates = {"x": "u - x + D*laplacian(x)", "y": "x - y + E*laplacian(y)"}
    rates |= {f"s{i}": f"s{(i + 1) % count}/2 - s{i}" for i in range(count)}
    return reference.model(rates, {"u": 0, "D": 1, "E": 4, "w": 1, "b": 0}, {"z": "x - w*y + b*u"})


@pytest.mark.slow_except("tissue0")
@pytest.mark.parametrize(
    "tissue", [jf.ring(50), jf.grid((310, 300), boundary=("fixed", "no-flux"))]
)
def test_evaluating_every_mode_agrees_with_the_search(tissue):
    kinds = set()
    for w, b, spread in [(1, 0, 1), (0, 0, 1), (1, 0, 1e-3), (0, 30, 1), (1, -0.4, 3), (1, 0, 40)]:
        small, large = (
            jf.analyze(padded_with_bystanders(n).with_params(w=w, b=b, D=spread), tissue)
            for n in (0, 11)
        )
        searched, visited = small.passband("z", "u"), large.passband("z", "u")
        kinds.add(visited.kind)
        assert visited.kind == searched.kind
        np.testing.assert_allclose(visited.edges, searched.edges, rtol=1e-9)
        np.testing.assert_allclose(visited.peak_wavelength, searched.peak_wavelength, rtol=1e-9)
        np.testing.assert_allclose(visited.peak_gain, np.abs(small.gain("z", "u")).max(), rtol=1e-9)
    assert kinds == {"lowpass", "highpass", "bandpass", "bandstop", "flat"}


@pytest.mark.parametrize(
    "tissue",
    [
        jf.ring(9),
        jf.grid((6, 5, 4)),
        jf.grid((300, 300)),
        jf.grid((290, 300)),
        jf.hexagonal((6, 8)),
    ],
)
def test_the_total_variance_counts_every_mode(tissue):
    model = reference.model({"x": "u - x + D*laplacian(x)"}, {"u": 0, "D": 1})
    found = jf.sweep(
        model, tissue, {"D": [0.5, 3]}, readout="x", input="u", measures=["total_variance"]
    )
    expected = [(0.5 / (1 - spread * tissue.eigenvalues)).sum() for spread in (0.5, 3)]
    np.testing.assert_allclose(found["total_variance"], expected, rtol=1e-11)


def test_the_edge_on_a_graph_lies_between_its_modes():
    model = reference.model({"x": "u - x + 5*laplacian(x)"}, {"u": 0})
    ring = np.roll(np.eye(30), 1, 0) + np.roll(np.eye(30), -1, 0)
    edge = jf.analyze(model, jf.graph(ring)).passband("x", "u").edges[0]
    per_root = 2 * np.pi / jf.graph(ring).wavelengths[1] / np.sin(np.pi / 30) / 2
    np.testing.assert_allclose(edge, 2 * np.pi / per_root / ((2**0.5 - 1) / 5) ** 0.5, rtol=1e-9)
