"""Images and arrays, with their values as stored."""

import math
import re
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxfilter import limits
from jaxfilter.errors import JaxfilterError, listing, resolve
from jaxfilter.io.files import PathLike, existing, reading

Frame = int | Sequence[int] | str | None

_SIGNATURES = {
    "NPY": (b"\x93NUMPY",),
    "NPZ": (b"PK\x03\x04",),
    "PNG": (b"\x89PNG",),
    "JPEG": (b"\xff\xd8\xff",),
    "TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "Matrix Market": (b"%%MatrixMarket",),
}
IMAGES = ("PNG", "JPEG", "TIFF")
_COLOURS = {2: ["grey", "alpha"], 3: ["red", "green", "blue"], 4: ["red", "green", "blue", "alpha"]}


def file_kind(path: Path) -> str:
    """By the file's first bytes, whatever its extension; "text" if they say nothing."""
    with reading(path, "a file"), path.open("rb") as file:
        head = file.read(16)
    return next((kind for kind, marks in _SIGNATURES.items() if head.startswith(marks)), "text")


def _require_room(path: Path, shape: Sequence[int]) -> None:
    count, size = math.prod(shape), " x ".join(map(str, shape))
    if count > limits.IMAGE_VALUES:
        raise JaxfilterError(
            f"{path} holds {size} values; the limit is {limits.IMAGE_VALUES:,}. Crop or bin it."
        )
    limits.require_memory(16 * count, f"{path}, with {size} values,", "Crop or bin it.")


def read_array(path: Path, name: str | int | None) -> np.ndarray:
    """An NPY file, or one array of an NPZ file."""
    # NumPy warns of files written by Python 2, which it reads correctly all the same.
    with (
        reading(path, "a NumPy file"),
        warnings.catch_warnings(action="ignore", category=UserWarning),
    ):
        if file_kind(path) == "NPY":
            with path.open("rb") as file:
                return _npy(path, file)
        with zipfile.ZipFile(path) as archive:
            names = [entry[:-4] for entry in archive.namelist() if entry.endswith(".npy")]
            if not names:
                raise JaxfilterError(
                    f"{path} holds no arrays. If it is a spreadsheet, save it as CSV."
                )
            if name is None and len(names) > 1:
                raise JaxfilterError(
                    f"{path} holds several arrays. Choose one with column=: {listing(names)}."
                )
            with archive.open(
                resolve(names[0] if name is None else name, names, "array") + ".npy"
            ) as member:
                return _npy(path, member)


def _npy(path: Path, file: IO[bytes]) -> np.ndarray:
    form = np.lib.format
    header = (
        form.read_array_header_1_0
        if form.read_magic(file) == (1, 0)
        else form.read_array_header_2_0
    )
    shape, _, dtype = header(file)
    if dtype.kind not in "biuf":
        raise JaxfilterError(
            f"{path} holds {dtype} values, and pickles are never loaded. Save real numbers."
        )
    _require_room(path, shape)
    file.seek(0)
    return form.read_array(file, allow_pickle=False)


def read_image(
    path: Path, channel: str | int | None, frame: Frame, *, labels: bool = False
) -> np.ndarray:
    """One channel of one frame. For `labels`, a palette's indices are the values."""
    kind = file_kind(path)
    with reading(path, f"a {kind} image"):
        pixels, axes, names = _tiff(path) if kind == "TIFF" else _picture(path, kind, labels)
    channels = [i for i, axis in enumerate(axes) if axis in "CS"]
    plane = [axes.index(axis) for axis in "YX"]
    stack = [i for i in range(len(axes)) if i not in channels + plane]
    sizes = [pixels.shape[i] for i in stack if pixels.shape[i] > 1]
    letters = [axes[i] for i in stack if pixels.shape[i] > 1]
    pixels = pixels.transpose(channels + stack + plane)
    pixels = pixels.reshape(-1, *sizes, *pixels.shape[-2:])
    return _one_frame(path, _one_channel(path, pixels, names, channel), letters, frame)


def _one_channel(
    path: Path, pixels: np.ndarray, names: list[str], channel: str | int | None
) -> np.ndarray:
    names = names if len(names) == len(pixels) else [str(i) for i in range(len(pixels))]
    if channel is None:
        colours = [plane for plane, name in zip(pixels, names, strict=True) if name != "alpha"]
        opaque = "alpha" not in names or pixels[-1].min() == pixels[-1].max()
        if opaque and all(np.array_equal(plane, colours[0]) for plane in colours[1:]):
            return colours[0]
        raise JaxfilterError(
            f"{path} has {len(names)} channels. Choose one with channel=: {listing(names)}."
        )
    if str(channel).isdecimal() and str(channel) not in names and int(channel) < len(names):
        return pixels[int(channel)]
    return pixels[names.index(resolve(str(channel), names, "channel", f" in {path}"))]


def _one_frame(path: Path, pixels: np.ndarray, letters: list[str], frame: Frame) -> np.ndarray:
    sizes = pixels.shape[:-2]
    if isinstance(frame, str) and frame == "all":
        return pixels
    index = () if frame is None else tuple(np.atleast_1d(frame).tolist())
    if not sizes and index in ((), (0,)):
        return pixels
    if len(index) == len(sizes) and all(
        isinstance(i, int) and 0 <= i < n for i, n in zip(index, sizes, strict=True)
    ):
        return pixels[index]
    ranges = listing(f"{letter}: 0 to {n - 1}" for letter, n in zip(letters, sizes, strict=True))
    raise JaxfilterError(
        f"{path} is a stack of {math.prod(sizes)} image(s). Choose one with frame= (a number for "
        f"each of its axes; {ranges}), or take a volume with frame='all'."
    )


def _tiff(path: Path) -> tuple[np.ndarray, str, list[str]]:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series = [s for s in file.series if not s.keyframe.is_reduced] or file.series
        first = series[0]
        if any(s.shape != first.shape for s in series):
            shapes = listing(s.shape for s in series)
            raise JaxfilterError(
                f"{path} holds images of different shapes ({shapes}). Save the one you want."
            )
        _require_room(path, (len(series), *first.shape))
        pixels, axes = np.stack([s.asarray() for s in series]), "I" + first.axes
        names = re.findall(r'<(?:\w+:)?Channel\b[^>]*\bName="([^"]*)"', file.ome_metadata or "")
        if "S" in axes and first.keyframe.photometric in (2, 6):  # RGB, YCbCr
            names = _COLOURS.get(pixels.shape[axes.index("S")], [])
    return pixels, axes, names


def _picture(path: Path, kind: str, labels: bool) -> tuple[np.ndarray, str, list[str]]:
    from PIL import Image, ImageOps, JpegImagePlugin, PngImagePlugin

    opener = PngImagePlugin.PngImageFile if kind == "PNG" else JpegImagePlugin.JpegImageFile
    with (
        warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
        opener(path) as image,
    ):
        _require_room(path, (image.height, image.width, len(image.getbands())))
        if kind == "PNG" and getattr(image, "n_frames", 1) > 1:
            raise JaxfilterError(f"{path} is an animation. Save one frame, or a TIFF stack.")
        with path.open("rb") as file:
            depth, colour = file.read(26)[24:] if kind == "PNG" else (8, 0)
        if depth == 16 and colour:
            import imagecodecs  # Pillow would keep only 8 of the 16 bits

            pixels = np.asarray(imagecodecs.png_decode(path.read_bytes()))
        else:
            upright: Any = ImageOps.exif_transpose(image)
            if upright.mode == "CMYK" or (upright.mode == "P" and not labels):
                upright = upright.convert("RGBA")
            pixels = np.asarray(upright)
            if depth in (2, 4) and not colour:
                pixels = pixels // (255 // (2**depth - 1))  # Pillow stretches these to 8 bits
    return (pixels, "YXS", _COLOURS[pixels.shape[2]]) if pixels.ndim == 3 else (pixels, "YX", [])


def pixel_size(path: PathLike) -> tuple[float, str] | None:
    """The width of a pixel and its unit, if an ImageJ, OME or plain TIFF file states one."""
    file = existing(path)
    if file_kind(file) != "TIFF":
        return None
    import tifffile

    with reading(file, "a TIFF image"), tifffile.TiffFile(file) as tiff:
        ome, page = tiff.ome_metadata or "", tiff.pages.first
        if size := re.search(r'PhysicalSizeX="([^"]*)"', ome):
            named = re.search(r'PhysicalSizeXUnit="([^"]*)"', ome)
            return float(size[1]), named[1] if named else "\u00b5m"
        # Inches are left out: that is a printing resolution, which programs set at will.
        unit = (tiff.imagej_metadata or {}).get("unit") or {3: "cm", 4: "mm", 5: "\u00b5m"}.get(
            page.resolutionunit
        )
        if (
            unit in (None, "pixel", "pixels")
            or "XResolution" not in page.tags
            or not page.resolution[0]
        ):
            return None
        return 1 / page.resolution[0], str(unit).replace("\\u00B5", "\u00b5")
