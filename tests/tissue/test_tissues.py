"""The modes and eigenvalues of tissues, and the errors of their constructors."""

import networkx
import numpy as np
import pytest
import scipy.fft

import jaxfilter as jf
from tests.reference import assert_close, lattice_matrices

FIELD = np.random.default_rng(0).normal(size=(2, 5, 4))


@pytest.mark.parametrize(
    ("boundary", "transform"),
    [
        ("periodic", scipy.fft.fftn),
        ("no-flux", scipy.fft.dctn),
        ("fixed", lambda x, **kwargs: scipy.fft.dstn(x, 1, **kwargs)),
    ],
)
def test_mode_weights_follow_scipy(boundary, transform):
    tissue = jf.grid((5, 4), boundary)
    weights = tissue.to_modes(FIELD)
    assert_close(weights, transform(FIELD, axes=(1, 2), norm="ortho"), 1e-13)
    assert_close(tissue.from_modes(weights), FIELD, 1e-13)


def test_the_real_basis_is_cos_plus_sin():
    turn = 2 * np.pi * 3 * np.arange(10) / 10
    assert_close(jf.ring(10).mode(3, real=True), (np.cos(turn) + np.sin(turn)) / 10**0.5, 1e-13)
    stencil = dict.fromkeys([(1, 1), (-1, -1), (1, -1), (-1, 1)], 1.0)
    tissue = jf.lattice((5, 4), stencil)
    mode = np.ravel(tissue.mode((1, 1), real=True))
    laplacian, _ = lattice_matrices((5, 4), stencil=stencil)
    assert_close(laplacian @ mode, tissue.eigenvalues[1, 1] * mode, 1e-13)
    with pytest.raises(jf.JaxfilterError, match="does not diagonalize"):
        jf.hexagonal((4, 4)).mode((1, 1), real=True)


def test_hexagonal_eigenvalues_wavelengths_and_directions():
    tissue = jf.hexagonal((32, 32))
    m, n = 2 * np.pi * np.indices((32, 32)) / 32
    assert_close(tissue.eigenvalues, -6 + 2 * (np.cos(m) + np.cos(n) + np.cos(m - n)), 1e-14)
    np.testing.assert_allclose(tissue.wavelengths[[1, 0, 1], [0, 1, 1]], 27.713, atol=5e-4)
    np.testing.assert_allclose(np.degrees(tissue.directions[[1, 0, 1], [0, 1, 1]]), [90, -30, 30])
    assert jf.hexagonal((6, 6)).wavelengths.min() == pytest.approx(1.5)


@pytest.mark.parametrize("size", [7, 8])
def test_diagonal_eigenvalues(size):
    weights = {1: 1.0, 2: 0.4, 3: 0.1} | ({4: 0.3} if size == 8 else {})
    stencil = {
        (s * q, -s * q): w for q, w in weights.items() for s in ((1,) if q == 4 else (1, -1))
    }
    m, n = np.indices((size, size))
    expected = sum(2 * weights[q] * np.cos(2 * np.pi * q * (n - m) / size) for q in (1, 2, 3))
    expected = expected + weights.get(4, 0) * (-1.0) ** (n - m) - sum(stencil.values())
    assert_close(jf.lattice((size, size), stencil).eigenvalues, expected, 1e-14)


def test_each_mode_is_the_plane_wave_that_it_claims_and_no_longer_one_fits():
    vectors = np.array([[2 * np.cos(1.83) + 3, 2 * np.sin(1.83)], [1.0, 0.0]])
    tissue = jf.lattice((5, 4), {(0, 1): 1, (0, -1): 1}, vectors=vectors, spacing=2.5)
    aliases = (np.indices((21, 21)).reshape(2, -1).T - 10) @ (
        2 * np.pi * np.linalg.inv(vectors).T / 2.5
    )
    for index in np.ndindex(5, 4):
        angle = tissue.directions[index]
        k = 2 * np.pi / tissue.wavelengths[index] * np.array([np.cos(angle), np.sin(angle)])
        assert_close(tissue.mode(index), np.exp(1j * tissue.positions @ k) / 20**0.5, 1e-12)
        assert np.linalg.norm(k) <= np.linalg.norm(k + aliases, axis=1).min() + 1e-12


def test_wavelengths_and_spacing():
    np.testing.assert_allclose(jf.ring(4).wavelengths, [np.inf, 4, 2, 4])
    np.testing.assert_allclose(jf.line(4, spacing=10).wavelengths, [np.inf, 80, 40, 80 / 3])
    np.testing.assert_allclose(jf.line(3, "fixed").wavelengths, [8, 4, 8 / 3])
    np.testing.assert_array_equal(jf.line(4, spacing=10).eigenvalues, jf.line(4).eigenvalues)
    assert jf.graph(networkx.cycle_graph(100), spacing=2).wavelengths[1] == pytest.approx(
        200, rel=1e-3
    )


def test_networkx_edges_run_from_sender_to_receiver():
    tissue = jf.graph(networkx.DiGraph([("a", "b", {"weight": 2.0})]))
    assert tissue.ids == ("a", "b")
    np.testing.assert_array_equal(tissue._matrix().toarray(), [[0, 0], [2, -2]])


def test_delaunay():
    tissue = jf.delaunay([[0, 0], [2, 0], [1, 1], [1, -1.5], [1, 0]], max_distance=1.6)
    np.testing.assert_array_equal(-tissue._matrix().diagonal(), [2, 2, 3, 1, 4])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jf.ring(0), "at least 1"),
        (lambda: jf.grid((2.5, 3)), "whole numbers"),
        (lambda: jf.grid((2, 2, 2, 2)), "1 to 3"),
        (lambda: jf.grid((3, 3), "noflux"), "Did you mean 'no-flux'"),
        (lambda: jf.grid((3, 3), ["fixed"]), "each of the 2 axes"),
        (lambda: jf.grid((10**6, 10**6)), "GiB"),
        (lambda: jf.ring(3, spacing=-1), "positive"),
        (lambda: jf.hexagonal(5), "rows, columns"),
        (lambda: jf.lattice((3, 3), {(0, 0): 1}), "not all zero"),
        (lambda: jf.lattice((3, 3), {(0, 1): 1}, vectors=[[1, 0], [2, 0]]), "parallel"),
        (lambda: jf.continuum([np.nan]), "finite"),
        (lambda: jf.graph(np.ones((2, 3))), "square"),
        (lambda: jf.graph([[0, -1], [1, 0]]), "negative"),
        (lambda: jf.graph([[0, np.nan], [1, 0]]), "NaN"),
        (lambda: jf.interconnection([[0, 1], [2, 0]]), "unequal row sums"),
        (
            lambda: jf.interconnection(np.eye(6, k=1) + np.diag([0] * 5 + [1])),
            "cannot be diagonalized",
        ),
        (lambda: jf.delaunay([[0, 0], [1, 1], [2, 2]]), "one line"),
        (lambda: jf.per_signal(jf.ring(3), {"x": jf.ring(4)}), "same cells"),
    ],
)
def test_bad_tissues(make, message):
    with pytest.raises(jf.JaxfilterError, match=message):
        make()
