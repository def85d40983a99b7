"""TIFF files. tifffile fills what is missing with zeros, so that is looked for here."""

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
from jaxfilter.io.images.picture import COLOURS, Picture

_LOSS = re.compile(r"invalid page offset|corrupted|missing \d|failed to read|shaped series", re.I)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[tuple[tifffile.TiffFile, list[str]]]:
    """The file, and what tifffile would have logged of it."""
    complaints: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        complaints.append(record.getMessage())
        return False

    (logger := logging.getLogger("tifffile")).addFilter(keep)
    try:
        with tifffile.TiffFile(path) as file:
            yield file, complaints
    finally:
        logger.removeFilter(keep)


def read_tiff(path: Path) -> Picture:
    with opened(path) as (file, complaints):
        series = [s for s in file.series if not s.keyframe.is_reduced] or file.series
        first, page = series[0], series[0].keyframe
        if any(s.shape != first.shape for s in series):
            shapes = join_names(s.shape for s in series)
            raise JaxfilterError(
                f"{path} holds images of different shapes ({shapes}). Save the one you want."
            )
        require_room(path, (len(series), *first.shape))
        if not _is_whole(file, series) or any(map(_LOSS.search, complaints)):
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
        return Picture(pixels, axes, names, palette, int(page.tags.valueof("Orientation", 1)))


def ome_pixels(path: Path, file: tifffile.TiffFile) -> list[ElementTree.Element]:
    """The Pixels element of each image, if the file is OME."""
    refuse_entities(path, text := file.ome_metadata or "<OME/>")
    return ElementTree.fromstring(text).findall("{*}Image/{*}Pixels")


def _channel_names(path: Path, file: tifffile.TiffFile) -> list[str]:
    """None, unless all of its images have the same."""
    names = {
        tuple(channel.get("Name", str(i)) for i, channel in enumerate(image.findall("{*}Channel")))
        for image in ome_pixels(path, file)
    }
    return list(names.pop()) if len(names) == 1 else []


def _is_whole(file: tifffile.TiffFile, series: list[tifffile.TiffPageSeries]) -> bool:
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
