"""Read the physical size of a pixel from the metadata of a TIFF or PNG file."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from jaxfilter.errors import warn
from jaxfilter.io.files import PathLike, existing, reading
from jaxfilter.io.formats import file_kind
from jaxfilter.io.units import convert_length
from jaxfilter.tissue.geometry import PixelSize
from jaxfilter.tissue.tissue import Tissue, geometry_of

if TYPE_CHECKING:
    import tifffile

# Resolutions, in dots per inch, that programs write for printing or as placeholders.
_PRINT_DPI = (1, 72, 96, 100, 120, 144, 150, 200, 240, 300, 600, 1200, 2400)
# The micrometres in each value of TIFF's ResolutionUnit tag.
_MICROMETRES = {2: 25400, 3: 1e4, 4: 1e3, 5: 1}
_UNITS = {3: "cm", 4: "mm", 5: "\u00b5m"}

# Files round their pixel sizes, so two sizes within this relative tolerance count as equal.
PIXEL_SIZE_RTOL = 1e-3

Length = tuple[float, str]  # a number and its unit


def pixel_size(path: PathLike) -> tuple[float, str] | None:
    """Return the physical width of a pixel, as a TIFF or PNG file states it.

    OME metadata, ImageJ metadata and resolution tags are read. Printing resolutions and
    placeholders, such as 72 dots per inch, are ignored.

    Args:
        path: The image file.

    Returns:
        The width and its unit, such as (0.5, "µm"). None if the file states no size, is of another
        format, or has pixels that are not square.

    Raises:
        JaxfilterError: If the file is missing, damaged or in an unsupported format.

    Examples:
        >>> import jaxfilter as jf
        >>> import numpy as np
        >>> tissue = jf.grid((4, 4), spacing=0.5).with_unit("mm")
        >>> jf.save_field("field.tif", np.ones((4, 4)), tissue)
        >>> jf.pixel_size("field.tif")
        (0.5, 'mm')
    """
    size = stated_size(existing(path))
    is_square = size and math.isclose(size.x, size.y, rel_tol=PIXEL_SIZE_RTOL)
    return (size.x, size.unit) if size and is_square else None


def stated_size(path: Path) -> PixelSize | None:
    """Return the pixel size along each axis that an image file states, or None."""
    if (kind := file_kind(path)) not in ("TIFF", "PNG"):
        return None
    with reading(path, f"a {kind} image"):
        size = _from_tiff(path) if kind == "TIFF" else _from_png(path)
    if not (size and 0 < size.x < math.inf and 0 < size.y < math.inf):
        return None
    return size._replace(z=abs(size.z) if size.z and math.isfinite(size.z) else None)


def with_pixel_size(tissue: Tissue, size: PixelSize | None) -> Tissue:
    """Return the tissue with a pixel size attached, which TIFF files of its fields will state."""
    return Tissue(geometry_of(tissue).calibrated(tissue.unit, size))


def _from_png(path: Path) -> PixelSize | None:
    from PIL import PngImagePlugin

    with PngImagePlugin.PngImageFile(path) as image:
        dots = image.info.get("dpi", (0, 0))
    return _from_resolution(dots, 2) if all(dots) else None


def _from_tiff(path: Path) -> PixelSize | None:
    """Return the pixel size of the upright image, from OME metadata or else from the tags."""
    from jaxfilter.io.images.tiff import ome_pixels, open_tiff

    with open_tiff(path) as (file, _):
        stated = [_from_ome(path, image.attrib) for image in ome_pixels(path, file)]
        if len({size for size in stated if size}) > 1:
            warn(f"The images in {path} have different pixel sizes. That of the first is taken.")
        size = next(filter(None, stated), None) or _from_tags(path, file)
        is_transposed = file.pages.first.tags.valueof("Orientation", 1) > 4
    return size._replace(x=size.y, y=size.x) if size and is_transposed else size


def _from_ome(path: Path, attributes: Mapping[str, str]) -> PixelSize | None:
    """Return the pixel size in the attributes of an OME Pixels element."""
    x, y, z = (
        (float(attributes[name]), attributes.get(f"{name}Unit", "\u00b5m"))
        if name in attributes
        else None
        for name in ("PhysicalSizeX", "PhysicalSizeY", "PhysicalSizeZ")
    )
    if x is None or x[1] in ("pixel", "reference frame"):
        return None
    return _in_one_unit(path, x, y or x, z)


def _from_tags(path: Path, file: "tifffile.TiffFile") -> PixelSize | None:
    """Return the pixel size in a TIFF file's resolution tags, in ImageJ's unit if it has one."""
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
        return _from_resolution(dots, page.resolutionunit)
    # ImageJ keeps the printing resolution of a file that it opened, in inches or centimetres.
    if (unit.startswith("inch") and not _from_resolution(dots, 2)) or (
        unit == "cm" and _is_print_dpi(2.54 * dots[0])
    ):
        return None
    depth = notes.get("spacing", 1 if notes.get("slices", 1) > 1 else None)  # 1 is left out
    z = (float(depth), z_unit) if isinstance(depth, int | float) else None
    return _in_one_unit(path, (1 / dots[0], unit), (1 / dots[1], y_unit), z)


def _in_one_unit(path: Path, x: Length, y: Length, z: Length | None) -> PixelSize | None:
    """Convert the sizes along y and z to the unit of x, with a warning where that fails."""
    height, depth = convert_length(*y, x[1]), convert_length(*z, x[1]) if z else None
    for axis, given, size in (("y", y, height), ("z", z, depth)):
        if given and size is None:
            warn(
                f"{path} has x in {x[1]} and {axis} in {given[1]}, so its size along {axis} is not "
                "known. Set its units in Fiji, under Image > Properties."
            )
    return None if height is None else PixelSize(x[0], height, depth, x[1])


def _is_print_dpi(dpi: float) -> bool:
    return any(math.isclose(dpi, usual, rel_tol=2e-3) for usual in _PRINT_DPI)


def _from_resolution(dots: tuple[float, float], code: int) -> PixelSize | None:
    """Return the pixel size for a resolution in dots per TIFF unit `code`.

    Returns None for a printing resolution or a placeholder.
    """
    if code not in _MICROMETRES:
        return None
    size = _MICROMETRES[code] / dots[0]
    if size >= (10 if code == 2 else 1000) or (code == 3 and _is_print_dpi(25400 / size)):
        return None
    factor = 1 if code in _UNITS else _MICROMETRES[code]
    return PixelSize(factor / dots[0], factor / dots[1], None, _UNITS.get(code, "\u00b5m"))
