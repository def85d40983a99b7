"""Physical units, edges and shapes, against closed forms and matrices built cell by cell."""

import itertools

import numpy as np
import pytest
import scipy.special
from PIL import Image
from scipy.spatial import KDTree

import jaxfilter as jf
from jaxfilter.tissue.tissue import geometry_of
from tests import reference
from tests.cells import MIXED
from tests.reference import assert_close

GRADIENT = jf.load_model("source-diffusion-decay")


def matrix(tissue):
    return geometry_of(tissue).matrix().toarray()


def chain(size, first, last):
    result = np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)
    result[0, 0] += first == "no-flux"
    result[-1, -1] += last == "no-flux"
    return result


def test_the_half_power_edge_converges():
    exact = 2 * np.pi * 100 / (2**0.5 - 1) ** 0.5
    misses = []
    for spacing in (40.0, 20.0, 2.0):
        filt = jf.analyze(GRADIENT, jf.line(int(4000 / spacing), spacing=spacing, physical=True))
        misses.append(abs(filt.passband("c", "source").edges[0] - exact))
    assert 3.9 < misses[0] / misses[1] < 4.1 and misses[2] < 0.01


@pytest.mark.parametrize(
    "tissue",
    [
        jf.ring(400, spacing=0.3, physical=True),
        jf.grid((200, 300), ["no-flux", "periodic"], spacing=(3.0, 0.5), physical=True),
        jf.hexagonal((200, 200), spacing=7, physical=True),
        jf.lattice(
            (200, 200),
            dict.fromkeys([(0, 1), (0, -1), (1, 0), (-1, 0)], 1),
            vectors=[(0, 2), (1, 0)],
            physical=True,
        ),
    ],
    ids=repr,
)
def test_long_waves_have_the_true_eigenvalue(tissue):
    first = [(1,)] if len(tissue.shape) == 1 else [(0, 1), (1, 0), (1, 1)]
    for mode in first:
        assert tissue.eigenvalues[mode] == pytest.approx(
            -((2 * np.pi / tissue.wavelengths[mode]) ** 2), 3e-4
        )
    assert "physical" in repr(tissue)


@pytest.mark.slow
def test_contact_has_no_unit(notch):
    points = np.random.default_rng(0).random((30, 2))
    for make in (
        lambda **units: jf.hexagonal((4, 5), spacing=3, **units),
        lambda **units: jf.grid((4, 5), spacing=(3, 1), **units),
        lambda **units: jf.region(np.tri(6, dtype=bool), spacing=(3, 1), **units),
        lambda **units: jf.delaunay(points, **units),
    ):
        plain, physical = (
            jf.analyze(notch, make(physical=flag)).gain("N", "beta_D") for flag in (False, True)
        )
        assert_close(physical, plain)


def test_a_summary_says_which_convention():
    assert "rates per cell" in repr(jf.analyze(GRADIENT, jf.line(5, spacing=2)))
    assert "physical" in repr(jf.analyze(GRADIENT, jf.line(5, spacing=2, physical=True)))


@pytest.mark.slow_except("periodic-ends0")
@pytest.mark.parametrize("ends", [("fixed", "no-flux"), ("no-flux", "fixed")])
@pytest.mark.parametrize("other", ["periodic", "no-flux"])
def test_each_end_on_its_own(ends, other):
    tissue, across = jf.grid((5, 4), [ends, other]), reference.lattice_matrices((4,), other)[0]
    laplacian = np.kron(chain(5, *ends), np.eye(4)) + np.kron(np.eye(5), across)
    dense = reference.Dense(MIXED, laplacian, np.eye(20) + laplacian / 4)
    field, filt = np.random.default_rng(0).normal(2, 0.1, (5, 4)), jf.analyze(MIXED, tissue)
    assert_close(matrix(tissue), laplacian)
    assert_close(tissue.from_modes(tissue.to_modes(field)).real, field)
    assert_close(
        laplacian @ np.ravel(tissue.mode((2, 1))),
        np.ravel(tissue.eigenvalues[2, 1] * np.array(tissue.mode((2, 1)))),
    )
    assert_close(filt.apply("seen", {"a": field}), dense.pattern("seen", {"a": field}))
    assert_close(filt.cell_variance("x", ["y"]).ravel(), dense.covariance("x", ["y"]).diagonal())
    assert_close(jf.solve(MIXED, tissue, {"a": field}).state["x"], dense.nonlinear({"a": field})[0])


def test_names_of_edges():
    assert jf.line(4, ("Dirichlet", "neumann")) == jf.grid((4,), [("fixed", "no-flux")])
    assert jf.grid((3, 3), [("neumann", "no-flux"), "dirichlet"]) == jf.grid(
        (3, 3), ["no-flux", "fixed"]
    )
    for bad in (("periodic", "fixed"), "open", [("fixed",) * 3]):
        with pytest.raises(jf.JaxfilterError):
            jf.line(4, bad)


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["no-flux", "fixed"])
def test_hexagons_with_open_edges(boundary):
    tissue = jf.hexagonal((4, 5), boundary)
    places = tissue.positions.reshape(-1, 2)
    touch = np.isclose(np.linalg.norm(places[:, None] - places, axis=2), 1)
    laplacian = touch - np.diag(touch.sum(axis=1) if boundary == "no-flux" else np.full(20, 6))
    dense = reference.Dense(MIXED, laplacian, np.eye(20) + laplacian / 6)
    field, filt = np.random.default_rng(0).normal(2, 0.1, (4, 5)), jf.analyze(MIXED, tissue)
    assert filt.gain("x", "a").shape == (4, 5)
    assert_close(filt.apply("seen", {"a": field}), dense.pattern("seen", {"a": field}))
    assert_close(filt.correlation("x", ["y"], cell=(1, 2)).ravel()[7], 1.0)
    assert_close(jf.solve(MIXED, tissue, {"a": field}).state["x"], dense.nonlinear({"a": field})[0])


@pytest.mark.parametrize("modes", [True, False])
def test_a_full_region_is_a_grid(modes):
    units = {"spacing": (2.0, 1.0, 3.0), "physical": True}
    field = np.random.default_rng(0).random((3, 4, 2))
    tissues = (
        jf.region(np.ones(field.shape, bool), modes=modes, **units),
        jf.grid(field.shape, **units),
    )
    ours, grid = (
        jf.analyze(GRADIENT.with_params(decay=1), t).apply("c", {"source": field}) for t in tissues
    )
    assert_close(ours, np.ravel(grid))


def test_a_disc_has_bessel_modes(tmp_path):
    disc = np.hypot(*(np.indices((50, 50)) - 24.5)) < 22
    Image.fromarray(disc).save(tmp_path / "disc.png")
    tissue = jf.load_tissue(tmp_path / "disc.png", spacing=0.5, physical=True)
    assert tissue == jf.region(disc, spacing=0.5, physical=True)
    assert tissue.wavelengths[1] == pytest.approx(
        2 * np.pi * 11 / scipy.special.jnp_zeros(1, 1)[0], 0.015
    )
    image = jf.plot.pattern(tissue, np.arange(tissue.size)).images[0].get_array()
    np.testing.assert_array_equal(~image.mask, disc)
    with pytest.raises(jf.JaxfilterError, match="Threshold"):
        jf.region(np.arange(9).reshape(3, 3))


def jittered(count, axes, seed=0):
    places = np.moveaxis(np.indices((count,) * axes), 0, -1).reshape(-1, axes) + 0.5
    inner = ((places > 1) & (places < count - 1)).all(axis=1, keepdims=True)
    return (places + inner * np.random.default_rng(seed).uniform(-0.35, 0.35, places.shape)) / count


@pytest.mark.parametrize("axes", [2, 3])
def test_delaunay_cells_of_a_lattice_are_a_grid(axes):
    points = np.argwhere(np.ones((4,) * axes))
    assert_close(
        matrix(jf.delaunay(points, spacing=2, physical=True)),
        matrix(jf.grid((4,) * axes, spacing=2, physical=True)),
    )


def test_delaunay_cells_converge():
    misses = [
        abs(
            jf.delaunay(jittered(n, 2), physical=True).eigenvalues[1:4] / np.pi**2 + [1, 1, 2]
        ).max()
        for n in (10, 30)
    ]
    assert misses[1] < 0.03 and misses[1] < misses[0] / 2


def test_a_hollow_adds_nothing_to_its_cells():
    shape = np.ones((9, 9), bool)
    shape[3:, 3:6] = False
    tissue = jf.delaunay(np.argwhere(shape), max_distance=1.2, physical=True)
    assert_close(tissue.eigenvalues[:4], jf.region(shape, physical=True).eigenvalues[:4], 0.05)


def test_segmented_cells_by_contact_distance_and_area(tmp_path):
    rows, columns = np.array([0, 4, 10, 13]), np.array([0, 5, 8, 16])
    labels, cells = np.zeros((13, 16), int), list(itertools.product(range(3), repeat=2))
    for number, (i, j) in enumerate(cells, 1):
        labels[rows[i] : rows[i + 1], columns[j] : columns[j + 1]] = number
    np.save(tmp_path / "cells.npy", labels)
    heights, widths, expected = np.diff(rows) * 0.5, np.diff(columns) * 0.5, np.zeros((9, 9))
    for (a, (i, j)), (b, (k, m)) in itertools.permutations(enumerate(cells), 2):
        if abs(i - k) + abs(j - m) == 1:
            contact, distance = (
                (heights[i], widths[j] + widths[m])
                if i == k
                else (widths[j], heights[i] + heights[k])
            )
            expected[a, b] = contact / (distance / 2) / (heights[i] * widths[j])
    tissue = jf.load_tissue(tmp_path / "cells.npy", spacing=0.5, physical=True)
    assert_close(matrix(tissue), expected - np.diag(expected.sum(axis=1)))


def test_slanting_walls_are_no_longer_for_their_pixels(tmp_path):
    pixels = (np.argwhere(np.ones((400, 400))) + 0.5) / 400
    np.save(tmp_path / "cells.npy", 1 + KDTree(jittered(16, 2)).query(pixels)[1].reshape(400, 400))
    tissue = jf.load_tissue(tmp_path / "cells.npy", spacing=1 / 400, physical=True)
    assert_close(tissue.eigenvalues[1:4], -(np.pi**2) * np.array([1, 1, 2]), 0.04)


def test_what_cannot_be_physical(tmp_path):
    (tmp_path / "edges.csv").write_text("source,target\na,b\nb,c\nc,d\n")
    with pytest.raises(jf.JaxfilterError, match="shapes"):
        jf.load_tissue(tmp_path / "edges.csv", physical=True)
    with pytest.raises(jf.JaxfilterError, match="ddx"):
        jf.lattice(8, {1: 1.0}, physical=True)


def test_a_fine_grid_keeps_its_edge_in_single_precision(float32):
    tissue = jf.line(20_000, spacing=0.05, physical=True)
    band = jf.analyze(jf.load_model("source-diffusion-decay"), tissue).passband("c", "source")
    assert_close(band.edges[0], 2 * np.pi * (1e4 / (2**0.5 - 1)) ** 0.5, 1e-4)
