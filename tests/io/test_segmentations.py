"""One tissue, saved in each of the ways that segmentation programs save it."""

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage
from scipy.spatial import KDTree

import jaxfilter as jf
from tests.io.test_tissue_files import adjacency


def sheet(line=1, size=9, axes=2):
    """Three cells along each axis, numbered by rows, with lines of 0 between them."""
    place = np.indices((3 * size + 2 * line,) * axes)
    labels = 1 + np.ravel_multi_index(tuple(place // (size + line)), (3,) * axes)
    return np.where((place % (size + line) < size).all(axis=0), labels, 0).astype("uint16")


def epithelium(seed):
    rng = np.random.default_rng(seed)
    centres = (np.indices((8, 8)).reshape(2, -1).T + rng.uniform(0.2, 0.8, (64, 2))) * 24
    return 1 + KDTree(centres).query(np.indices((192, 192)).T)[1].astype("uint16")


def edges(tissue):
    return {(tissue.ids[i], tissue.ids[j]) for i, j in np.argwhere(np.triu(adjacency(tissue)))}


@pytest.fixture
def load(tmp_path):
    def read(pixels, tiff=None, **options):
        tifffile.imwrite(tmp_path / "cells.tif", pixels, **(tiff or {}))
        return jf.load_tissue(tmp_path / "cells.tif", **options)

    return read


def one_contact(labels):
    labels[2, 9] = 1
    return labels


COLOURS = np.array([[255] * 3, *([90, 10 * i, 7] for i in range(9))], "uint8")
FORMS = {
    "touching": sheet(0),
    **{f"lines of {width}": sheet(width) for width in (1, 2, 3, 4)},
    "one contact": one_contact(sheet()),
    "white lines": np.where(sheet() == 0, 255, sheet()).astype("uint8"),
    "floats": sheet().astype("float32"),
    "colours": COLOURS[sheet()],
    "bright skeleton": (sheet() == 0).astype("uint8") * 255,
    "dark skeleton": (sheet(3) > 0).astype("uint8"),
    "in open background": np.pad(sheet(), 30),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_sheet_of_three_by_three(load, form):
    np.testing.assert_array_equal(adjacency(load(FORMS[form])), adjacency(jf.grid((3, 3))))


def test_the_region_around_a_skeleton_is_no_cell(load):
    with pytest.warns(UserWarning, match="taken as background"):
        tissue = load(np.pad(np.pad(sheet() == 0, 1, constant_values=1), 10).astype("uint8"))
    assert tissue.census == (9, 12, 24 / 9, 0, 1)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("size", [2, 3])
def test_lines_keep_the_neighbours_of_an_irregular_tissue(load, seed, size):
    labels = epithelium(seed)
    lines = ndimage.maximum_filter(labels, size) != ndimage.minimum_filter(labels, size)
    touching = load(labels, contact_weights=True)
    long = {
        (touching.ids[i], touching.ids[j]) for i, j in np.argwhere(np.triu(adjacency(touching)) > 5)
    }
    parted = edges(load(np.where(lines, 0, labels)))
    assert long <= parted and len(parted - edges(touching)) <= 3
    assert load(lines.astype("uint8")).census.cells == ndimage.label(~lines)[1]


def test_open_background_parts_cells_unless_a_gap_is_given(load):
    islands = np.hstack([sheet(), np.zeros((29, 8), "uint16"), np.where(sheet(), sheet() + 9, 0)])
    assert load(islands).census == (18, 24, 24 / 9, 0, 2)
    with pytest.raises(jf.JaxfilterError, match="gap="):
        load(sheet(8))
    assert load(sheet(8), gap=8).census.edges == 12
    with pytest.warns(UserWarning, match="7 isolated.*gap="):
        load(one_contact(sheet()), gap=0)


def test_a_background_with_a_label_is_pointed_out(load):
    labels = np.pad(epithelium(0) + 1, 9, constant_values=1)
    with pytest.warns(UserWarning, match="background=1"):
        load(labels)
    assert load(labels, background=1).census == load(epithelium(0)).census


@pytest.mark.parametrize("line", [0, 1])
def test_a_volume(load, tmp_path, line):
    scale = {
        "imagej": True,
        "resolution": (2, 2),
        "metadata": {"axes": "ZYX", "unit": "um", "spacing": 2},
    }
    tissue = load(labels := sheet(line, 4, 3), scale, spacing=0.5)
    np.testing.assert_array_equal(adjacency(tissue), adjacency(jf.grid((3, 3, 3))))
    np.testing.assert_allclose(
        tissue.positions[13] - tissue.positions[0], (4 + line) * np.array([0.5, 0.5, 2])
    )
    tifffile.imwrite(tmp_path / "field.tif", labels * 2)
    np.testing.assert_array_equal(
        jf.load_field(tmp_path / "field.tif", tissue), np.arange(2, 56, 2)
    )
    assert jf.plot.pattern(tissue, np.arange(27)).images[0].get_array().ndim == 2
    with pytest.raises(jf.JaxfilterError, match="frame="):
        load(labels, {"imagej": True, "metadata": {"axes": "TYX"}})


def test_intensities_are_refused(load):
    rng, (y, x) = np.random.default_rng(0), np.indices((96, 96))
    smooth = ndimage.gaussian_filter(rng.random((96, 96)), 5)
    for image in (
        rng.integers(0, 256, (96, 96)),
        rng.integers(0, 2**16, (24, 24)),
        255 * (smooth - smooth.min()) / np.ptp(smooth),
        200 * np.exp(-((x - 48) ** 2 + (y - 48) ** 2) / 900),
        x + y,
    ):
        with pytest.raises(jf.JaxfilterError, match="not a label image"):
            load(image.astype("uint16"))


def test_a_palette_holds_labels_and_a_square_array_may(tmp_path):
    image = Image.fromarray(sheet().astype("uint8")).convert("P")
    image.putpalette(COLOURS.ravel().tolist())
    image.save(tmp_path / "a.png")
    np.save(tmp_path / "a.npy", sheet())
    assert jf.load_tissue(tmp_path / "a.png") == jf.load_tissue(tmp_path / "a.npy")
