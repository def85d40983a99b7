"""Read one channel of one frame of an image, turned upright, with its values as stored."""

import math
import warnings
from pathlib import Path

import numpy as np

from jaxfilter.errors import JaxfilterError, join_names, match_name
from jaxfilter.io.files import reading
from jaxfilter.io.images.arrays import require_room
from jaxfilter.io.images.stored import COLOURS, StoredImage
from jaxfilter.io.options import Frame, Options

_RAMP_STEP = 24  # the most that a lookup table's colour changes from one value to the next


def read_image(path: Path, kind: str, options: Options, *, volume: bool = False) -> np.ndarray:
    """Read an image of intensities. With `volume`, a z-stack is returned whole by default."""
    stored = _read_stored(path, kind)
    planes, letters = _planes(stored)
    names, channel = stored.names, options.use("channel")
    if stored.palette is not None:
        planes, names, channel = _apply_palette(planes[0], stored.palette, channel)
    pixels = _select_channel(path, planes, names, channel)
    return _select_frame(path, pixels, letters, options.use("frame"), volume)


def read_labels(path: Path, kind: str, options: Options) -> np.ndarray:
    """Read a label image. A palette's indices are labels, and so is each colour, as 0xRRGGBB."""
    stored = _read_stored(path, kind)
    planes, letters = _planes(stored)
    in_colour = stored.names[:3] == COLOURS[3] and (planes[:3] != planes[0]).any()
    if options.use("channel") is None and in_colour:
        labels = colours_as_labels(planes)
    else:
        labels = _select_channel(path, planes, stored.names, options.use("channel"))
    return _select_frame(path, labels, letters, options.use("frame"), volume=True)


def is_in_colour(path: Path, kind: str) -> bool:
    """Return whether the image has red, green and blue channels, or is a PNG with a palette."""
    stored = _read_stored(path, kind)
    return stored.names[:3] == COLOURS[3] or (stored.palette is not None and kind == "PNG")


def read_colours(path: Path, kind: str, options: Options) -> np.ndarray:
    """Read red, green and blue planes, from 0 to 255, with -1 where the image is transparent."""
    stored = _read_stored(path, kind)
    planes, letters = _planes(stored)
    if stored.palette is not None:
        planes = np.moveaxis(stored.palette.take(planes[0].astype(int), 0, mode="clip"), -1, 0)
    elif planes.dtype.kind not in "bu" or (len(planes) > 2 and stored.names[:3] != COLOURS[3]):
        raise JaxfilterError(f"{path} is not a colour image. Give its value as a number.")
    else:
        top = 1 if planes.dtype == bool else np.iinfo(planes.dtype).max
        is_transparent = (planes[-1] == 0) & ("alpha" in stored.names)
        planes = planes[:3] if len(planes) > 2 else planes[:1].repeat(3, axis=0)
        levels = np.rint(planes * np.float32(255 / top)).astype(np.int16)
        planes = np.where(is_transparent, -1, levels)
    frame = options.use("frame")
    return np.stack([_select_frame(path, plane, letters, frame, volume=True) for plane in planes])


def colours_as_labels(planes: np.ndarray) -> np.ndarray:
    """Pack colour planes into one integer label each. Black, white and transparent become 0."""
    top = int(np.iinfo(planes.dtype).max) if planes.dtype.kind in "iu" else 0
    if top not in (255, 65535):
        raise JaxfilterError("Labels as colours must have 8 or 16 bits. Save them as numbers.")
    red, green, blue = planes[:3].astype(np.int64)
    labels = (red * (top + 1) + green) * (top + 1) + blue
    return np.where((planes[:3] == top).all(axis=0) | (planes[3:] == 0).any(axis=0), 0, labels)


def _read_stored(path: Path, kind: str) -> StoredImage:
    with reading(path, f"a {kind} image"):
        if kind != "TIFF":
            return _read_with_pillow(path, kind)
        from jaxfilter.io.images.tiff import read_tiff

        return read_tiff(path)


def _planes(stored: StoredImage) -> tuple[np.ndarray, list[str]]:
    """Reorder the axes as (channel, *stack, row, column), and apply the EXIF orientation.

    Returns the pixels and the letters of the stack's axes. Stack axes of length 1 are dropped.
    """
    pixels, axes = stored.pixels, stored.axes
    channels = [i for i, axis in enumerate(axes) if axis in "CS"]
    plane = [axes.index(axis) for axis in "YX"]
    stack = [i for i in range(len(axes)) if i not in channels + plane]
    long = [i for i in stack if pixels.shape[i] > 1]
    shape = (-1, *(pixels.shape[i] for i in long + plane))
    pixels = pixels.transpose(channels + stack + plane).reshape(shape)
    orientation = stored.orientation
    pixels = pixels.swapaxes(-1, -2) if orientation in (5, 6, 7, 8) else pixels
    flips = [-1] * (orientation in (2, 3, 6, 7)) + [-2] * (orientation in (3, 4, 7, 8))
    return np.flip(pixels, tuple(flips)), [axes[i] for i in long]


def _apply_palette(
    values: np.ndarray, palette: np.ndarray, channel: str | int | None
) -> tuple[np.ndarray, list[str], str | int | None]:
    """Return the planes of a paletted image, their names, and the channel to take from them.

    A smooth lookup table only displays the stored values, so those are kept. Any other palette
    holds the image's real colours.
    """
    steps = np.abs(np.diff(palette.astype(int), axis=0))
    is_ramp = len(palette) >= 256 and steps.max() <= _RAMP_STEP
    hues = [name for name, levels in zip(COLOURS[3], palette.T, strict=True) if levels.any()]
    if channel == "index" or (is_ramp and (channel is None or [channel] == hues)):
        return values[None], [], None
    colours = np.moveaxis(palette.take(values.astype(int), axis=0, mode="clip"), -1, 0)
    if (colours == colours[0]).all():
        return colours, COLOURS[3], channel
    return np.concatenate([colours, values[None]]), [*COLOURS[3], "index"], channel


def _select_channel(
    path: Path, pixels: np.ndarray, names: list[str], channel: str | int | None
) -> np.ndarray:
    """Select a channel by name or number. None is accepted if all channels are equal."""
    names = names if len(names) == len(pixels) else [str(i) for i in range(len(pixels))]
    if channel is None:
        colours = [plane for plane, name in zip(pixels, names, strict=True) if name != "alpha"]
        opaque = "alpha" not in names or pixels[-1].min() == pixels[-1].max()
        if opaque and all(np.array_equal(plane, colours[0]) for plane in colours[1:]):
            return colours[0]
        raise JaxfilterError(
            f"{path} has {len(names)} channels. Choose one with channel=: {join_names(names)}."
        )
    if str(channel).isdecimal() and str(channel) not in names and int(channel) < len(names):
        return pixels[int(channel)]
    return pixels[names.index(match_name(str(channel), names, "channel", f" in {path}"))]


def _select_frame(
    path: Path, pixels: np.ndarray, letters: list[str], frame: Frame, volume: bool
) -> np.ndarray:
    """Select a frame of a stack. With `volume`, the last stack axis may stay unless it is time."""
    sizes = pixels.shape[:-2]
    if isinstance(frame, str) and frame == "all":
        return pixels
    index = () if frame is None else tuple(np.atleast_1d(frame).tolist())
    if not sizes and index in ((), (0,)):
        return pixels
    in_depth = volume and letters[-1:] != ["T"] and len(index) == len(sizes) - 1
    if (in_depth or len(index) == len(sizes)) and all(
        isinstance(i, int) and 0 <= i < n for i, n in zip(index, sizes, strict=False)
    ):
        return pixels[index]
    ranges = join_names(f"{letter}: 0 to {n - 1}" for letter, n in zip(letters, sizes, strict=True))
    raise JaxfilterError(
        f"{path} is a stack of {math.prod(sizes)} image(s). Choose one with frame= (a number for "
        f"each of its axes; {ranges}), or take a volume with frame='all'."
    )


def _read_with_pillow(path: Path, kind: str) -> StoredImage:
    """Read a PNG or JPEG file with Pillow, keeping the bit depth that the file has."""
    from PIL import ExifTags, Image, JpegImagePlugin, PngImagePlugin

    opener = PngImagePlugin.PngImageFile if kind == "PNG" else JpegImagePlugin.JpegImageFile
    with (
        warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
        opener(path) as image,
    ):
        require_room(path, (image.height, image.width, len(image.getbands())))
        if kind == "PNG" and getattr(image, "n_frames", 1) > 1:
            raise JaxfilterError(f"{path} is an animation. Save one frame, or a TIFF stack.")
        with path.open("rb") as file:
            depth, colour = file.read(26)[24:] if kind == "PNG" else (8, 0)
        if depth == 16 and colour:
            import imagecodecs  # Pillow would keep only 8 of the 16 bits

            pixels = np.asarray(imagecodecs.png_decode(path.read_bytes()))
        else:
            pixels = np.asarray(image.convert("RGB") if image.mode == "CMYK" else image)
            if depth in (2, 4) and not colour:
                pixels = pixels // (255 // (2**depth - 1))  # Pillow stretches these to 8 bits
        palette = np.reshape(image.getpalette() or (), (-1, 3)) if image.mode == "P" else None
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
    names = COLOURS[pixels.shape[2]] if pixels.ndim == 3 else []
    return StoredImage(pixels, "YXS"[: pixels.ndim], names, palette, orientation)
