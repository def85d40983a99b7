"""Read TIFF files, and detect truncated ones, which tifffile would fill with zeros."""

import contextlib
import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import tifffile

from jaxfilter.errors import JaxfilterError, join_names
from jaxfilter.io.files import refuse_entities
from jaxfilter.io.images.arrays import require_room
from jaxfilter.io.images.stored import COLOURS, StoredImage

# The messages in tifffile's log that mean that data is missing.
_DATA_LOSS = re.compile(
    r"invalid page offset|corrupted|missing \d|failed to read|shaped series", re.I
)


@contextlib.contextmanager
def open_tiff(path: Path) -> Iterator[tuple[tifffile.TiffFile, list[str]]]:
    """Open a TIFF file. Yield it with a list that collects tifffile's log messages."""
    messages: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage())
        return False

    (logger := logging.getLogger("tifffile")).addFilter(keep)
    try:
        with tifffile.TiffFile(path) as file:
            yield file, messages
    finally:
        logger.removeFilter(keep)


def read_tiff(path: Path) -> StoredImage:
    """Read every full-resolution series of a TIFF file, stacked along a first axis "I"."""
    with open_tiff(path) as (file, messages):
        series = [s for s in file.series if not s.keyframe.is_reduced] or file.series
        first, page = series[0], series[0].keyframe
        if any(s.shape != first.shape for s in series):
            shapes = join_names(s.shape for s in series)
            raise JaxfilterError(
                f"{path} holds images of different shapes ({shapes}). Save the one you want."
            )
        require_room(path, (len(series), *first.shape))
        if not _is_complete(file, series) or any(map(_DATA_LOSS.search, messages)):
            raise JaxfilterError(
                f"{path} is incomplete: some of the images that it lists are missing or cut short. "
                "Copy it again, with any other files of its OME set."
            )
        pixels, axes = np.stack([s.asarray() for s in series]), "I" + first.axes
        if "Y" not in axes:  # a profile
            pixels, axes = pixels[..., None, :], axes[:-1] + "YX"
        names = _channel_names(path, file)
        if "S" in axes and page.photometric in (2, 6):  # RGB, YCbCr
            names = COLOURS.get(pixels.shape[axes.index("S")], [])
        palette = page.colormap if page.photometric == 3 else None
        if palette is not None:
            palette = palette.T // np.uint16(256 if palette.max() > 255 else 1)
        return StoredImage(pixels, axes, names, palette, int(page.tags.valueof("Orientation", 1)))


def ome_pixels(path: Path, file: tifffile.TiffFile) -> list[ElementTree.Element]:
    """Return the Pixels element of each image in the file's OME metadata, if it has any."""
    refuse_entities(path, text := file.ome_metadata or "<OME/>")
    return ElementTree.fromstring(text).findall("{*}Image/{*}Pixels")


def _channel_names(path: Path, file: tifffile.TiffFile) -> list[str]:
    """Return the OME names of the channels, or an empty list unless all images agree on them."""
    names = {
        tuple(channel.get("Name", str(i)) for i, channel in enumerate(image.findall("{*}Channel")))
        for image in ome_pixels(path, file)
    }
    return list(names.pop()) if len(names) == 1 else []


def _is_complete(file: tifffile.TiffFile, series: list[tifffile.TiffPageSeries]) -> bool:
    """Return whether the file holds all the pixel data that its metadata lists."""
    planes = sum(s.size // s.keyframe.size for s in series)
    promised = (file.imagej_metadata or {}).get("images", 0)
    if promised > planes * series[0].keyframe.samplesperpixel:
        return False
    shapes = [entry.get("shape", ()) for entry in file.shaped_metadata or ()]
    if sum(map(math.prod, shapes)) > sum(part.size for part in file.series):
        return False
    for part in series:
        if part.dataoffset is not None and not part.is_multifile:
            if part.dataoffset + part.nbytes > file.filehandle.size:
                return False
            continue
        for page in part:
            if page is None or not all((*page.dataoffsets, *page.databytecounts)):
                return False
            if max(np.add(page.dataoffsets, page.databytecounts)) > page.parent.filehandle.size:
                return False
    return True
