"""Pixel sizes in and out, and regions chosen by a value, a colour or a threshold."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from PIL import Image

import jaxfilter as jf

LABELS = 1 + np.add.outer([0, 0, 1, 1], np.tile([0, 0, 0, 2, 2, 2], (6, 1))).astype("uint16")


def ome(**sizes):
    return {
        "ome": True,
        "metadata": {"axes": "ZYX"} | {f"PhysicalSize{k}": v for k, v in sizes.items()},
    }


def imagej(dots=4, **notes):
    return {"imagej": True, "resolution": (dots, dots), "metadata": {"axes": "ZYX"} | notes}


@pytest.mark.parametrize(
    ("options", "micrometres"),
    [
        (ome(X=0.25, Y=0.25, Z=1), 1),
        (ome(X=250, XUnit="nm", Y=0.25, Z=0.001, ZUnit="mm"), 1e-3),
        (imagej(unit="micron"), 1),
        (imagej(unit="\\u00B5m", zunit="nm", spacing=1000), 1),
        (imagej(4e4, unit="cm", spacing=1e-4), 1e4),
        ({"resolution": (4, 4), "metadata": {"unit": "um", "spacing": 1}}, 1),
    ],
)
def test_a_voxel_keeps_its_depth_there_and_back(tmp_path, options, micrometres):
    tifffile.imwrite(path := tmp_path / "a.tif", LABELS, photometric="minisblack", **options)
    tissue = jf.load_tissue(path, spacing="file")
    assert tissue.unit == {1: "µm", 1e-3: "nm", 1e4: "cm"}[micrometres]
    np.testing.assert_allclose(np.ptp(tissue.positions, axis=0) * micrometres, [0.75, 0, 2])
    for cells in (tissue, jf.load_tissue(path)):
        jf.save_field(out := tmp_path / "b.tif", [1, 2, 3, 4], cells)
        assert jf.pixel_size(out) == pytest.approx(jf.pixel_size(path))
        np.testing.assert_allclose(jf.load_tissue(out, spacing="file").positions, tissue.positions)


def test_an_unstated_depth_warns(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", LABELS, photometric="minisblack", **ome(X=0.25, Y=0.25))
    with pytest.warns(UserWarning, match="not the depth"):
        jf.load_tissue(tmp_path / "a.tif")


def test_ome_is_read_as_xml(tmp_path):
    notes = {"axes": "CYX", "Channel": {"Name": ["DAPI", "HE"]}, "PhysicalSizeX": 0.5}
    with tifffile.TiffWriter(path := tmp_path / "a.tif", ome=True) as file:
        for _ in range(2):
            file.write(LABELS[1:3], metadata=notes | {"PhysicalSizeXUnit": "µm"})
    text = tifffile.tiffcomment(path).replace('"', "'").replace("'HE'", "'H&amp;E'")
    tifffile.tiffcomment(path, text.encode("ascii", "xmlcharrefreplace"))
    assert jf.pixel_size(path) == (0.5, "µm")
    np.testing.assert_array_equal(jf.load_field(path, channel="H&E", frame=1), LABELS[2])


def test_a_grids_tiff_has_its_spacing(tmp_path):
    path, frames = tmp_path / "a.tif", np.arange(24.0).reshape(2, 3, 4)
    for values in (frames, frames[0], frames[:1], frames[None]):
        jf.save_field(path, values, jf.grid((3, 4), spacing=0.65).with_unit("µm"))
        assert jf.pixel_size(path) == pytest.approx((0.65, "µm"))
        np.testing.assert_array_equal(tifffile.imread(path), values.astype("f4"), strict=True)
    jf.save_field(path, frames, jf.grid((2, 3, 4), spacing=(2, 0.5, 0.25)))
    with tifffile.TiffFile(path) as file:
        assert (file.pages.first.resolution, file.imagej_metadata["spacing"]) == ((4, 2), 2)
    jf.save_field(path, frames, jf.grid((3, 4)))
    assert jf.pixel_size(path) is None


def test_a_painted_tiff_loads_back_onto_its_cells(tmp_path):
    tissue = jf.region(np.tri(4))
    jf.save_field(tmp_path / "a.tif", np.arange(10), tissue)
    assert jf.load_field(tmp_path / "a.tif", tissue).tolist() == list(range(10))


def test_regions(tmp_path):
    parts = np.zeros((12, 12), "uint8")
    parts[2:10, 2:10], parts[5:7, 5:7] = 1, 2
    colours = np.array([[255, 255, 255], [255, 0, 0], [0, 255, 0]], "uint8")
    Image.fromarray(parts).save(grey := tmp_path / "grey.png")
    Image.fromarray(colours[parts]).save(rgb := tmp_path / "rgb.png")
    Image.fromarray(colours[parts]).quantize(3).save(palette := tmp_path / "palette.png")
    np.save(array := tmp_path / "a.npy", parts / 10)
    for path, options, expected in (
        (grey, {"value": 1}, parts == 1),
        (grey, {"value": [1, 2], "kind": "mask"}, parts > 0),
        (grey, {"value": "black"}, parts == 0),
        (grey, {"threshold": 1}, parts == 2),
        (grey, {"threshold": (None, 1)}, parts < 2),
        (array, {"threshold": (0.05, 0.15)}, parts == 1),
        (rgb, {"value": (255, 0, 0)}, parts == 1),
        (rgb, {"value": "green"}, parts == 2),
        (rgb, {"channel": "blue", "threshold": (None, 128)}, parts > 0),
        (palette, {"value": "#ff0000"}, parts == 1),
    ):
        assert jf.load_tissue(path, **options) == jf.region(expected)
    for path, options, message in (
        (grey, {"kind": "mask"}, "value=.*threshold="),
        (grey, {"value": 7}, "It has 0, 1, 2"),
        (grey, {"threshold": 2}, "from 0 to 2"),
        (rgb, {"value": "blue"}, "#ffffff, #ff0000, #00ff00"),
    ):
        with pytest.raises(jf.JaxfilterError, match=message):
            jf.load_tissue(path, **options)


def test_small_array_formats(tmp_path):
    movie, path = np.arange(60.0).reshape(4, 5, 3), tmp_path / "a.mat"
    scipy.io.savemat(path, {"A": movie[0]}, format="4")
    np.testing.assert_array_equal(jf.load_field(path), movie[0])
    scipy.io.savemat(path, {"A": scipy.sparse.csc_array(np.array([[1], [0], [1]], bool))})
    assert jf.load_field(path).tolist() == [1, 0, 1]
    scipy.io.savemat(path, {"A": movie})
    np.testing.assert_array_equal(jf.load_field(path, frame=2), movie[..., 2])
    np.save(tmp_path / "a.npy", movie)
    np.testing.assert_array_equal(jf.load_field(tmp_path / "a.npy", frame=2), movie[2])


def test_a_table_of_cells_is_not_taken_for_pixels_in_silence(tmp_path):
    path = tmp_path / "cells.csv"
    path.write_text("id,x,y\n1,0,5\n2,4,6\n3,7,8\n")
    with pytest.warns(UserWarning, match="read as pixels"):
        jf.load_tissue(path, threshold=3)
    path.write_text("1,0,5\n2,4,6\n3,7,8\n")
    assert jf.load_tissue(path, threshold=3) == jf.region(np.loadtxt(path, delimiter=",") > 3)
