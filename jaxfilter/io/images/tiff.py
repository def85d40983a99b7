"""TIFF files. tifffile fills what is missing with zeros, so that is looked for here."""

import contextlib
import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile

from jaxfilter.errors import JaxfilterError, listing
from jaxfilter.io.images.arrays import require_room
from jaxfilter.io.images.picture import COLOURS, Picture
from jaxfilter.tissue.geometry import PixelSize

_LOSS = re.compile(r"invalid page offset|corrupted|missing \d|failed to read|shaped series", re.I)
_PRINTING = (1, 72, 96, 100, 120, 144, 150, 200, 240, 300, 600, 1200, 2400)  # dots to an inch
_MICROMETRES = {2: 25400, 3: 1e4, 4: 1e3, 5: 1}  # in each of TIFF's units
_UNITS = {3: "cm", 4: "mm", 5: "\u00b5m"}


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[tifffile.TiffFile, list[str]]]:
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
    with _opened(path) as (file, complaints):
        series = [s for s in file.series if not s.keyframe.is_reduced] or file.series
        first, page = series[0], series[0].keyframe
        if any(s.shape != first.shape for s in series):
            shapes = listing(s.shape for s in series)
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
        names = re.findall(r'<(?:\w+:)?Channel\b[^>]*\bName="([^"]*)"', file.ome_metadata or "")
        if "S" in axes and page.photometric in (2, 6):  # RGB, YCbCr
            names = COLOURS.get(pixels.shape[axes.index("S")], [])
        palette = page.colormap if page.photometric == 3 else None
        if palette is not None:
            palette = palette.T // np.uint16(256 if palette.max() > 255 else 1)
        return Picture(pixels, axes, names, palette, int(page.tags.valueof("Orientation", 1)))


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


def tiff_scale(path: Path) -> PixelSize | None:
    with _opened(path) as (file, _):
        ome, page, imagej = file.ome_metadata or "", file.pages.first, file.imagej_metadata or {}
        sizes = dict(re.findall(r'PhysicalSize([XYZ](?:Unit)?)="([^"]*)"', ome)[::-1])
        if "X" in sizes:
            unit = sizes.get("XUnit", "\u00b5m")
            y, z = (
                float(sizes[a]) if a in sizes and sizes.get(f"{a}Unit", "\u00b5m") == unit else None
                for a in "YZ"
            )
            return PixelSize(float(sizes["X"]), y or float(sizes["X"]), z, unit)
        if "XResolution" not in page.tags or not all(dots := page.resolution):
            return None
        unit = str(imagej.get("unit", "")).replace("\\u00B5", "\u00b5")
        if unit and unit not in ("pixel", "pixels", "inch", "inches", "cm"):
            return PixelSize(1 / dots[0], 1 / dots[1], imagej.get("spacing"), unit)
        code = 0 if unit.startswith("pixel") else {"cm": 3, "": page.resolutionunit}.get(unit, 2)
        return scale_of_dots(dots, code)


def scale_of_dots(dots: tuple[float, float], code: int) -> PixelSize | None:
    """None for a printing resolution or a placeholder, which programs set at will."""
    if code not in _MICROMETRES:
        return None
    size = _MICROMETRES[code] / dots[0]
    printing = any(math.isclose(25400 / size, usual, rel_tol=2e-3) for usual in _PRINTING)
    if size >= (10 if code == 2 else 1000) or (printing and code == 3):
        return None
    factor = 1 if code in _UNITS else _MICROMETRES[code]
    return PixelSize(factor / dots[0], factor / dots[1], None, _UNITS.get(code, "\u00b5m"))
