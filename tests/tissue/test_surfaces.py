"""Centroids on curved sheets, and the Laplace-Beltrami operator."""

import numpy as np
import pytest
from scipy.spatial import Delaunay

import jaxfilter as jf
from jaxfilter.tissue.laplace_beltrami import cotangent_weights
from tests.shapes import slowest, sphere

HARMONICS = [2] * 3 + [6] * 5  # l (l + 1), each 2 l + 1 times


@pytest.fixture
def load(tmp_path):
    def read(points, **options):
        header = ",".join("xyz"[: points.shape[1]])
        np.savetxt(tmp_path / "p.csv", points, delimiter=",", header=header, comments="")
        return jf.load_tissue(tmp_path / "p.csv", modes=False, **options)

    return read


def scattered(count, seed):
    points = np.random.default_rng(seed).normal(size=(count, 3))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def nuclei(count, depth):
    """On the unit sphere, off by `depth` spacings."""
    rng, spacing = np.random.default_rng(1), (14.5 / count) ** 0.5
    points = sphere(count) + rng.normal(0, 0.15 * spacing, (count, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points * rng.normal(1, depth * spacing, (count, 1))


@pytest.mark.parametrize(
    "points", [sphere(800), scattered(1500, 0), nuclei(1500, 0.2)], ids=["even", "random", "rough"]
)
@pytest.mark.parametrize("radius", [2e-5, 300])
def test_a_sphere_is_closed_and_has_its_harmonics(load, points, radius):
    tissue = load(radius * (points + 5), physical=True)
    np.testing.assert_allclose(slowest(tissue, 8) * radius**2, HARMONICS, rtol=0.025)
    assert load(radius * points).census[1::3] == (3 * len(points) - 6, 1)


def test_eulers_formula_on_an_embryo_a_vesicle_and_a_torus(load):
    assert load(nuclei(3000, 0.15) * [2.6, 1, 1]).census.edges == 3 * 3000 - 6
    assert load(sphere(30)).census.edges == jf.delaunay(sphere(30)).census.edges == 3 * 30 - 6
    around, along = 2 * np.pi * np.arange(1500) * [[0.618034], [1 / 1500]]
    ring = 3 + np.cos(around)
    torus = np.c_[ring * np.cos(along), ring * np.sin(along), np.sin(around)]
    assert load(torus).census.edges == 3 * 1500


def test_a_rolled_sheet_has_the_contacts_and_wavelengths_of_the_flat_one(load):
    flat = np.indices((40, 12)).reshape(2, -1).T * 1.0
    turn = np.sqrt(flat[:, 0] / 0.3 + 40)  # a spiral, by its arc length
    rolled = load(np.c_[0.6 * turn * np.cos(turn), 0.6 * turn * np.sin(turn), flat[:, 1]])
    assert (rolled._matrix() != jf.grid((40, 12))._matrix()).nnz == 0
    assert rolled._geometry.diffusivity == pytest.approx(load(flat)._geometry.diffusivity, 0.02)


def test_a_ring_of_nuclei_is_a_chain(load):
    turns = 2 * np.pi * (np.arange(60) + np.random.default_rng(0).uniform(-0.2, 0.2, 60)) / 60
    tissue = load(4 * np.c_[np.cos(turns), np.sin(turns)], physical=True)
    np.testing.assert_allclose(slowest(tissue, 4) * 16, [1, 1, 4, 4], rtol=0.01)


def test_solids_stay_solid(load):
    box = jf.grid((4, 5, 6))
    for height in (1, 2.5):
        tissue = load(
            box.positions.reshape(-1, 3) * [1, 1, height], kind="solid" * (height > 1) or None
        )
        assert (tissue._matrix() != box._matrix()).nnz == 0
    ball = np.random.default_rng(0).uniform(-1, 1, (1200, 3))
    assert load(ball[np.linalg.norm(ball, axis=1) < 1]).census.mean_degree > 12


def test_a_doubtful_surface_warns(load):
    with pytest.warns(UserWarning, match="2 pieces. It falls apart"):
        load(np.r_[sphere(300), sphere(300) + 3])
    with pytest.warns(UserWarning, match="1 of them lie apart"):
        assert load(np.r_[sphere(600), [[0, 0, 0]]], physical=True).census.pieces == 1
    with pytest.warns(UserWarning, match="kind='sheet' or kind='solid'"):
        load(nuclei(1000, 0.45))
    assert load(nuclei(1000, 0.45), kind="sheet").census.mean_degree < 6


def test_any_triangulation_of_a_plane_gets_the_delaunay_weights():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        frame = [(x, y) for x in range(9) for y in range(9) if {x, y} & {0, 8}]
        points = np.r_[frame, rng.uniform(0.6, 7.4, (60, 2))]
        slivers = Delaunay(points @ [[1, 0.3], [0, 20]]).simplices
        weights, areas = cotangent_weights(np.pad(points, ((0, 0), (0, 1))), slivers)
        expected = np.zeros((len(points),) * 2)
        for triangle in Delaunay(points).simplices:
            for a, b, c in (np.roll(triangle, i) for i in range(3)):
                u, v = points[a] - points[c], points[b] - points[c]
                expected[[a, b], [b, a]] += u @ v / abs(u[0] * v[1] - u[1] * v[0]) / 2
        np.testing.assert_allclose(weights.toarray(), expected, atol=2e-3)
        assert areas.sum() == pytest.approx(64, 1e-4)


@pytest.mark.parametrize("distance", [np.nan, -1, "far"])
def test_a_bad_max_distance_is_refused(distance):
    with pytest.raises(jf.JaxfilterError, match="max_distance"):
        jf.delaunay(np.random.default_rng(0).random((12, 2)), max_distance=distance)


@pytest.mark.parametrize("around", [12, 16])
def test_a_tube_has_no_lids(load, around):
    along, step = np.indices((10, around)).reshape(2, -1)
    turn, radius = 2 * np.pi * (step + along % 2 / 2) / around, around / 2 / np.pi
    points = np.c_[radius * np.cos(turn), radius * np.sin(turn), along]
    points += np.random.default_rng(0).normal(0, 0.05, points.shape)
    assert load(points).census.edges == 28 * around
    assert slowest(load(points, physical=True), 1) == pytest.approx((np.pi / 9) ** 2, 0.04)


def test_a_blastopore_stays_open(load):
    tissue = load(sphere(800)[20:])
    assert tissue.census.edges <= 3 * 780 - 6 - 10  # a rim of 13 or more


def test_a_cyst_of_two_layers_has_its_lumen(load):
    """The rate is k^2, where j1'(ka) y1'(kb) = j1'(kb) y1'(ka) at a, b = 4.25, 7.25."""
    points = np.r_[5 * sphere(139), 6.5 * sphere(235)[:, ::-1]]
    np.testing.assert_allclose(slowest(load(points, physical=True), 3), 0.05887, rtol=0.06)


@pytest.mark.slow
def test_a_speck_or_scatter_in_depth_leaves_a_flat_sheet_as_it_is(load):
    rng = np.random.default_rng(0)
    flat = np.indices((20, 20)).reshape(2, -1).T + rng.normal(0, 0.12, (400, 2))
    deep = load(np.c_[flat, rng.uniform(0, 3, 400)], physical=True, kind="solid")
    np.testing.assert_allclose(slowest(deep, 2), (np.pi / 20) ** 2, rtol=0.07)
    with pytest.warns(UserWarning, match="apart"):
        specked = load(np.r_[flat, [[40, 40]]], physical=True)
    np.testing.assert_allclose(slowest(specked, 3)[1:], (np.pi / 20) ** 2, rtol=0.05)
