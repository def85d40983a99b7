"""The size of a pixel, as an image file states it."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from jaxfilter.errors import warn
from jaxfilter.io.files import PathLike, existing, reading
from jaxfilter.io.formats import file_kind
from jaxfilter.io.units import converted
from jaxfilter.tissue.geometry import PixelSize
from jaxfilter.tissue.tissue import Tissue, geometry_of

if TYPE_CHECKING:
    import tifffile

_PRINTING = (1, 72, 96, 100, 120, 144, 150, 200, 240, 300, 600, 1200, 2400)  # dots to an inch
_MICROMETRES = {2: 25400, 3: 1e4, 4: 1e3, 5: 1}  # in each of TIFF's units
_UNITS = {3: "cm", 4: "mm", 5: "\u00b5m"}

Length = tuple[float, str]


def pixel_size(path: PathLike) -> tuple[float, str] | None:
    """The width of a pixel and its unit, if a TIFF or PNG file states one, and pixels are square.

    Printing resolutions and placeholders, such as 72 dots to an inch, count as none.
    """
    size = stated_size(existing(path))
    return (size.x, size.unit) if size and math.isclose(size.x, size.y, rel_tol=1e-3) else None


def stated_size(path: Path) -> PixelSize | None:
    if (kind := file_kind(path)) not in ("TIFF", "PNG"):
        return None
    with reading(path, f"a {kind} image"):
        size = _of_tiff(path) if kind == "TIFF" else _of_png(path)
    if not (size and 0 < size.x < math.inf and 0 < size.y < math.inf):
        return None
    return size._replace(z=abs(size.z) if size.z and math.isfinite(size.z) else None)


def with_pixel_size(tissue: Tissue, size: PixelSize | None) -> Tissue:
    """The same tissue, whose TIFF files state this size."""
    return Tissue(geometry_of(tissue).calibrated(tissue.unit, size))


def _of_png(path: Path) -> PixelSize | None:
    from PIL import PngImagePlugin

    with PngImagePlugin.PngImageFile(path) as image:
        dots = image.info.get("dpi", (0, 0))
    return _of_dots(dots, 2) if all(dots) else None


def _of_tiff(path: Path) -> PixelSize | None:
    from jaxfilter.io.images.tiff import ome_pixels, opened

    with opened(path) as (file, _):
        stated = [_of_ome(path, image.attrib) for image in ome_pixels(path, file)]
        if len({size for size in stated if size}) > 1:
            warn(f"The images in {path} have different pixel sizes. That of the first is taken.")
        size = next(filter(None, stated), None) or _of_tags(path, file)
        is_turned = file.pages.first.tags.valueof("Orientation", 1) > 4
    return size._replace(x=size.y, y=size.x) if size and is_turned else size


def _of_ome(path: Path, attributes: Mapping[str, str]) -> PixelSize | None:
    x, y, z = (
        (float(attributes[name]), attributes.get(f"{name}Unit", "\u00b5m"))
        if name in attributes
        else None
        for name in ("PhysicalSizeX", "PhysicalSizeY", "PhysicalSizeZ")
    )
    if x is None or x[1] in ("pixel", "reference frame"):
        return None
    return _in_one_unit(path, x, y or x, z)


def _of_tags(path: Path, file: "tifffile.TiffFile") -> PixelSize | None:
    page = file.pages.first
    if "XResolution" not in page.tags or not all(dots := page.resolution):
        return None
    notes = file.imagej_metadata or next(iter(file.shaped_metadata or ()), {})
    unit, y_unit, z_unit = (
        re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), str(text))
        for text in (notes.get(key, notes.get("unit", "")) for key in ("unit", "yunit", "zunit"))
    )
    if unit.startswith("pixel"):
        return None
    if not unit:
        return _of_dots(dots, page.resolutionunit)
    # ImageJ keeps the printing resolution of a file that it opened, in inches or centimetres.
    if (unit.startswith("inch") and not _of_dots(dots, 2)) or (
        unit == "cm" and _is_printing(2.54 * dots[0])
    ):
        return None
    depth = notes.get("spacing", 1 if notes.get("slices", 1) > 1 else None)  # 1 is left out
    z = (float(depth), z_unit) if isinstance(depth, int | float) else None
    return _in_one_unit(path, (1 / dots[0], unit), (1 / dots[1], y_unit), z)


def _in_one_unit(path: Path, x: Length, y: Length, z: Length | None) -> PixelSize | None:
    height, depth = converted(*y, x[1]), converted(*z, x[1]) if z else None
    for axis, given, size in (("y", y, height), ("z", z, depth)):
        if given and size is None:
            warn(
                f"{path} has x in {x[1]} and {axis} in {given[1]}, so its size along {axis} is not "
                "known. Set its units in Fiji, under Image > Properties."
            )
    return None if height is None else PixelSize(x[0], height, depth, x[1])


def _is_printing(dots_to_an_inch: float) -> bool:
    return any(math.isclose(dots_to_an_inch, usual, rel_tol=2e-3) for usual in _PRINTING)


def _of_dots(dots: tuple[float, float], code: int) -> PixelSize | None:
    """None for a printing resolution or a placeholder, which programs set at will."""
    if code not in _MICROMETRES:
        return None
    size = _MICROMETRES[code] / dots[0]
    if size >= (10 if code == 2 else 1000) or (code == 3 and _is_printing(25400 / size)):
        return None
    factor = 1 if code in _UNITS else _MICROMETRES[code]
    return PixelSize(factor / dots[0], factor / dots[1], None, _UNITS.get(code, "\u00b5m"))
