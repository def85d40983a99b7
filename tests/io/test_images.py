"""Fields from images and arrays."""

import contextlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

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


@pytest.mark.parametrize("options", [{"imagej": True}, {"ome": True}, {"metadata": None}, {}])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_tiff_that_was_cut_short_is_refused_or_whole(tmp_path, options, compression):
    stack = np.random.default_rng(0).integers(1, 255, (6, 12, 16), "uint8")
    tifffile.imwrite(path := tmp_path / "a.tif", stack, compression=compression, **options)
    data = path.read_bytes()
    for length in range(9, len(data) - 800 * ("ome" in options), 67):
        path.write_bytes(data[:length])
        with contextlib.suppress(jf.JaxfilterError):
            np.testing.assert_array_equal(jf.load_field(path, frame="all"), stack)


def test_an_ome_set_that_lacks_a_file_is_refused(tmp_path):
    planes = "".join(
        f'<TiffData FirstC="{c}" IFD="0" PlaneCount="1"><UUID FileName="c{c}.ome.tif">u{c}</UUID>'
        "</TiffData>"
        for c in range(2)
    )
    description = (
        '<?xml version="1.0"?><OME UUID="u0"><Image><Pixels DimensionOrder="XYCZT" Type="uint8" '
        f'SizeX="5" SizeY="4" SizeC="2" SizeZ="1" SizeT="1">{planes}</Pixels></Image></OME>'
    )
    tifffile.imwrite(
        tmp_path / "c0.ome.tif", RAMP.astype("u1"), description=description, metadata=None
    )
    with pytest.raises(jf.JaxfilterError, match="incomplete"):
        jf.load_field(tmp_path / "c0.ome.tif", channel=1)


@pytest.mark.parametrize("turn", range(1, 9))
def test_orientation_is_that_of_a_viewer_in_every_format(tmp_path, turn):
    (exif := Image.Exif())[274] = turn
    Image.fromarray(RAMP.astype("uint8")).save(tmp_path / "a.png", exif=exif)
    tifffile.imwrite(tmp_path / "a.tif", RAMP.astype("uint8"), extratags=[(274, "H", 1, turn)])
    with Image.open(tmp_path / "a.png") as image:
        for name in ("a.png", "a.tif"):
            np.testing.assert_array_equal(
                jf.load_field(tmp_path / name), ImageOps.exif_transpose(image)
            )


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_palettes_are_alike_in_every_format(tmp_path, suffix):
    image, path = Image.fromarray(RAMP.astype("uint8")).convert("P"), tmp_path / f"a.{suffix}"
    image.putpalette([v for i in range(256) for v in (0, int(16 * i**0.5), 0)])
    image.save(path)
    np.testing.assert_array_equal(jf.load_field(path), RAMP)
    colours = np.random.default_rng(0).integers(0, 256, (256, 3))
    image.putpalette(colours.ravel().tolist())
    image.save(path)
    with pytest.raises(jf.JaxfilterError, match="red, green, blue, index"):
        jf.load_field(path)
    np.testing.assert_array_equal(jf.load_field(path, channel="blue"), colours[RAMP, 2])


@pytest.mark.parametrize(
    ("options", "size"),
    [
        ({"imagej": True, "resolution": (2, 0.5), "metadata": {"unit": "um"}}, None),
        ({"imagej": True, "resolution": (72, 72), "metadata": {"unit": "inch"}}, None),
        ({"resolution": (0.01, 0.01), "resolutionunit": 3}, None),
        ({"resolution": (118.11, 118.11), "resolutionunit": 3}, None),
        ({"resolution": (2e4, 2e4), "resolutionunit": 3}, (5e-5, "cm")),
        ({"resolution": (50800, 50800), "resolutionunit": 2}, (0.5, "\u00b5m")),
    ],
)
def test_only_a_real_pixel_size_is_given(tmp_path, options, size):
    tifffile.imwrite(tmp_path / "a.tif", RAMP.astype("uint8"), **options)
    assert jf.pixel_size(tmp_path / "a.tif") == size


def test_a_rings_own_tiff_loads_again(tmp_path):
    jf.save_field(tmp_path / "a.tif", np.arange(6.0), jf.ring(6))
    assert jf.load_field(tmp_path / "a.tif", jf.ring(6)).tolist() == list(range(6))
