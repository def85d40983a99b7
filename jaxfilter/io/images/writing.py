"""Write a field as a floating-point TIFF file, with its pixel size in ImageJ's convention."""

from pathlib import Path

import numpy as np

from jaxfilter.io.images.calibration import PIXEL_SIZE_RTOL
from jaxfilter.tissue.geometry import Geometry, PixelSize
from jaxfilter.validation import limits

_UNNAMED = "unit"  # what ImageJ calls a unit that has no name


def _painted(values: np.ndarray, cells: Geometry | None) -> np.ndarray:
    """Paint the values on the label image that the cells came from, with NaN between cells.

    Without such an image, the values are returned as they are.
    """
    if cells is None or (image := cells.anatomy.image) is None:
        return values
    count = values.size // cells.size
    limits.require_memory(20 * count * image.size, f"Painting {count} image(s)", "Write a table.")
    return np.where(image >= 0, values[..., image], np.nan)


def write_tiff(path: Path, values: np.ndarray, cells: Geometry | None) -> None:
    """Write a field, or frames of it, with the tissue's pixel size if it has one."""
    import tifffile

    image = np.atleast_2d(_painted(values.astype(_float_type(values)), cells))
    frames = values.ndim - len(cells.shape) if cells else 0
    axes = _pixel_axes(cells) if cells else 0
    # The frames of a row of cells are one image, whose rows are times.
    size = _pixel_size(cells) if cells and axes and not (axes == 1 and frames) else None
    options: dict = {}
    if size is not None:
        notes = {"unit": "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in size.unit)}
        notes |= {"spacing": size.z} if axes == 3 and size.z else {}  # type: ignore[dict-item]
        options = {"resolution": (1 / size.x, 1 / size.y), "resolutionunit": 1, "metadata": notes}
        if (
            image.dtype == np.float32 and frames < 2 and 1 not in image.shape[:-2]
        ):  # ImageJ's limits
            notes["axes"] = "T" * frames + "ZYX"[-max(axes, 2) :]
            options["imagej"] = True
    tifffile.imwrite(path, image, photometric="minisblack", **options)


def _float_type(values: np.ndarray) -> type:
    """Return float32, which every viewer opens, or float64 if the values are beyond its range."""
    largest = float(np.abs(values[np.isfinite(values)].astype(float)).max(initial=0))
    return np.float32 if largest == 0 or 1e-30 < largest < 1e38 else np.float64


def _pixel_axes(cells: Geometry) -> int:
    """Return the number of pixel axes of a field, or 0 if the cells lie on no square grid."""
    if cells.anatomy.image is not None:
        return cells.anatomy.image.ndim
    return len(cells.shape) if cells.boundaries and cells.oblique_vectors is None else 0


def _pixel_size(cells: Geometry) -> PixelSize | None:
    """Return the pixel size to write: the tissue's, or its source image's if it counts pixels."""
    stated = cells.pixel_size
    if cells.aspect:
        ratios = (*cells.aspect[::-1], 1.0, 1.0)[:3]
    elif stated:
        ratios = 1.0, stated.y / stated.x, (stated.z or stated.x) / stated.x
    else:
        ratios = 1, 1, 1

    x, y, z = (cells.spacing * ratio for ratio in ratios)
    if stated and (np.isclose(x, stated.x, PIXEL_SIZE_RTOL, 0) or (x == 1 and not cells.unit)):
        return stated
    return PixelSize(x, y, z, cells.unit or _UNNAMED) if cells.unit or {x, y, z} != {1} else None
