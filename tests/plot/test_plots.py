"""The public plotting functions."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import jaxfilter as jf


@pytest.fixture
def ax():
    return Figure().subplots()


def test_gain_against_wavelength_with_its_band(plate, ax):
    assert jf.plot.gain(plate, "sox9", "u", ax=ax) is ax
    wavelengths, sizes = ax.lines[0].get_data()
    assert (wavelengths[sizes.argmax()], sizes.max()) == pytest.approx((80 / 7, 4.882452))
    band = ax.patches[0]
    assert (band.get_x(), band.get_x() + band.get_width()) == pytest.approx(
        (9.787, 13.96), abs=5e-3
    )
    assert "wavelength" in ax.get_xlabel() and "sox9" in ax.get_ylabel()


def test_a_periodic_mode_map_has_the_uniform_mode_in_the_middle(ax):
    tissue = jf.hexagonal((5, 4))
    image = jf.plot.mode_map(tissue, tissue.eigenvalues + 1, ax=ax).images[0]
    assert image.get_array()[2, 2] == 1 and list(image.get_extent()) == [-2.5, 1.5, 2.5, -2.5]
    assert image.get_cmap().name == "RdBu_r" and image.norm(0) == 0.5 and image.colorbar is not None


def test_hexagonal_cells_are_hexagons_that_tile(ax):
    tissue = jf.hexagonal((3, 4), spacing=2)
    corners = np.array(
        [
            path.vertices[:-1]
            for path in jf.plot.pattern(tissue, np.ones((3, 4)), ax=ax).collections[0].get_paths()
        ]
    )
    assert corners.shape == (12, 6, 2)
    np.testing.assert_allclose(
        np.linalg.norm(corners - tissue.positions.reshape(12, 1, 2), axis=2), 2 / 3**0.5
    )


def test_graphs_are_drawn_at_their_positions(ax):
    tissue = jf.delaunay([[0, 0], [2, 0], [1, 1], [1, -1.5]])
    dots = jf.plot.pattern(tissue, [1, 2, 3, 4], ax=ax).collections[-1]
    np.testing.assert_array_equal(dots.get_offsets(), tissue.positions)


def test_overlays_add_colours_and_saturate(ax):
    fields = {"a": [[0, 1, 2, 4]], "b": [[4, 2, 1, 0]]}
    colours = (
        jf.plot.overlay(jf.grid((1, 4)), fields, thresholds={"a": 2}, ax=ax).images[0].get_array()
    )
    np.testing.assert_allclose(colours[0], [[0, 0, 1], [0.5, 0, 0.5], [1, 0, 0.25], [1, 0, 0]])


def test_phase_diagrams(ax):
    flags = np.arange(24).reshape(2, 3, 4) % 5 == 0
    results = xr.Dataset(
        {"stable": (["a", "b", "c"], flags), "status": (["a", "b", "c"], 1 * ~flags)},
        {"a": [1, 2], "b": [1, 10, 100], "c": range(4)},
    )
    np.testing.assert_allclose(
        jf.plot.phase_diagram(results, ax=ax).collections[0].get_array(), flags.mean(axis=2).T
    )
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale()) == ("a", "b", "log")
    with pytest.raises(jf.JaxfilterError, match="results.sel"):
        jf.plot.phase_diagram(results, "status", ax=ax)
