import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

import jaxfilter as jf

RAMP = np.arange(20).reshape(4, 5)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("uint8", {"compression": "lzw"}),
        ("uint16", {"byteorder": ">", "compression": "zlib"}),
        ("int32", {"bigtiff": True}),
        ("float32", {"imagej": True}),
        ("float64", {"ome": True}),
    ],
)
def test_tiff_values_are_kept(tmp_path, dtype, options):
    values = (RAMP * {"uint8": 12, "uint16": 3000, "int32": -(10**8)}.get(dtype, 0.25)).astype(
        dtype
    )
    tifffile.imwrite(tmp_path / "a.TIF", values, **options)
    np.testing.assert_array_equal(jf.load_field(tmp_path / "a.TIF"), values)


def test_png_and_jpeg(tmp_path):
    Image.fromarray((RAMP * 3000).astype("uint16")).save(tmp_path / "grey.png")
    np.testing.assert_array_equal(jf.load_field(tmp_path / "grey.png"), RAMP * 3000)
    Image.fromarray(RAMP.astype("uint8")).convert("RGBA").save(tmp_path / "as_colour.png")
    np.testing.assert_array_equal(jf.load_field(tmp_path / "as_colour.png"), RAMP)
    (tmp_path / "deep.png").write_bytes(
        imagecodecs.png_encode(np.stack([RAMP, RAMP * 3001, RAMP], -1).astype("uint16"))
    )
    np.testing.assert_array_equal(
        jf.load_field(tmp_path / "deep.png", channel="green"), RAMP * 3001
    )
    with pytest.raises(jf.JaxfilterError, match="red, green, blue"):
        jf.load_field(tmp_path / "deep.png")
    Image.fromarray((RAMP * 10).astype("uint8")).save(tmp_path / "a.jpg", quality=100)
    np.testing.assert_allclose(jf.load_field(tmp_path / "a.jpg"), RAMP * 10, atol=2)


def test_stacks_channels_and_pixel_size(tmp_path):
    stack = np.arange(2 * 3 * 2 * 20, dtype="uint16").reshape(2, 3, 2, 4, 5)
    metadata = {"axes": "TZCYX", "Channel": {"Name": ["DAPI", "GFP"]}, "PhysicalSizeX": 0.3}
    tifffile.imwrite(path := tmp_path / "a.ome.tif", stack, metadata=metadata)
    for options, message in (({}, "DAPI, GFP"), ({"channel": 1}, "T: 0 to 1, Z: 0 to 2")):
        with pytest.raises(jf.JaxfilterError, match=message):
            jf.load_field(path, **options)
    np.testing.assert_array_equal(jf.load_field(path, channel="GFP", frame=(1, 2)), stack[1, 2, 1])
    assert jf.pixel_size(path) == (0.3, "\u00b5m")
    tifffile.imwrite(
        path := tmp_path / "b.tif",
        stack[0, :, 0],
        imagej=True,
        resolution=(4, 4),
        metadata={"unit": "um", "axes": "ZYX"},
    )
    np.testing.assert_array_equal(jf.load_field(path, frame="all"), stack[0, :, 0])
    assert jf.pixel_size(path) == (0.25, "um")


def test_numpy_files(tmp_path):
    np.savez(tmp_path / "a.npz", first=RAMP, second=-RAMP)
    np.testing.assert_array_equal(jf.load_field(tmp_path / "a.npz", column="second"), -RAMP)
    np.save(tmp_path / "pickle.npy", np.array([{}], object))
    np.save(tmp_path / "nan.npy", np.array([1, np.nan]))
    with (tmp_path / "huge.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    (tmp_path / "cut.png").write_bytes(b"\x89PNG\r\n")
    cases = {
        "a.npz": "first, second",
        "pickle.npy": "pickles",
        "nan.npy": "NaN",
        "huge.npy": "limit",
        "cut.png": "cannot be read",
        "no.npy": "not there",
    }
    for name, message in cases.items():
        with pytest.raises(jf.JaxfilterError, match=message):
            jf.load_field(tmp_path / name)


def test_rescaling_and_resampling_are_explicit(tmp_path):
    np.save(path := tmp_path / "a.npy", RAMP[:, :4])
    np.testing.assert_allclose(jf.load_field(path, rescale=(1, 3)), 1 + RAMP[:, :4] / 9)
    with pytest.raises(jf.JaxfilterError, match="resample=True"):
        jf.load_field(path, jf.grid((2, 2)))
    np.testing.assert_allclose(
        jf.load_field(path, jf.grid((2, 2)), resample=True), [[3, 5], [13, 15]]
    )
    corners = jf.delaunay([[0, 0], [9, 0], [0, 5], [9, 5]])
    np.testing.assert_allclose(jf.load_field(path, corners, resample=True), [0, 3, 15, 18])
    np.save(path, [0.0, 4.0])
    np.testing.assert_allclose(
        jf.load_field(path, jf.grid((2, 4)), resample=True), [[0, 1, 3, 4]] * 2
    )
