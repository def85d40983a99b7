"""A field as a float TIFF file, with its pixel size as ImageJ states it."""

from pathlib import Path

import numpy as np

from jaxfilter.tissue.geometry import Geometry, PixelSize
from jaxfilter.validation import limits

_UNNAMED = "unit"  # ImageJ's own word


def painted(values: np.ndarray, cells: Geometry | None) -> np.ndarray:
    """On the image that the cells came from, if any, with NaN between them."""
    if cells is None or (image := cells.anatomy.image) is None:
        return values
    count = values.size // cells.size
    limits.require_memory(20 * count * image.size, f"Painting {count} image(s)", "Write a table.")
    return np.where(image >= 0, values[..., image], np.nan)


def write_tiff(path: Path, values: np.ndarray, cells: Geometry | None) -> None:
    import tifffile

    image = np.atleast_2d(painted(values.astype(_float_type(values)), cells))
    frames = values.ndim - len(cells.shape) if cells else 0
    axes = _pixel_axes(cells) if cells else 0
    # The frames of a row of cells are one image, whose rows are times.
    size = _pixel_size(cells) if cells and axes and not (axes == 1 and frames) else None
    options: dict = {}
    if size is not None:
        notes = {"unit": "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in size.unit)}
        notes |= {"spacing": size.z} if axes == 3 and size.z else {}  # type: ignore[dict-item]
        options = {"resolution": (1 / size.x, 1 / size.y), "resolutionunit": 1, "metadata": notes}
        if image.dtype == np.float32 and frames < 2 and 1 not in image.shape[:-2]:  # all it holds
            notes["axes"] = "T" * frames + "ZYX"[-max(axes, 2) :]
            options["imagej"] = True
    tifffile.imwrite(path, image, photometric="minisblack", **options)


def _float_type(values: np.ndarray) -> type:
    """float32, which every viewer opens, unless the values lie beyond its range."""
    largest = float(np.abs(values[np.isfinite(values)].astype(float)).max(initial=0))
    return np.float32 if largest == 0 or 1e-30 < largest < 1e38 else np.float64


def _pixel_axes(cells: Geometry) -> int:
    """How many axes of pixels a field has; 0 if the cells lie on no square grid."""
    if cells.anatomy.image is not None:
        return cells.anatomy.image.ndim
    return len(cells.shape) if cells.boundaries and cells.oblique_vectors is None else 0


def _pixel_size(cells: Geometry) -> PixelSize | None:
    """The tissue's own lengths; or if it counts in pixels, those of the image that it came from."""
    stated = cells.pixel_size
    if cells.aspect:
        ratios = (*cells.aspect[::-1], 1.0, 1.0)[:3]
    else:
        ratios = (
            (1.0, stated.y / stated.x, (stated.z or stated.x) / stated.x) if stated else (1, 1, 1)
        )
    x, y, z = (cells.spacing * ratio for ratio in ratios)
    if stated and (np.isclose(x, stated.x, 1e-3, 0) or (x == 1 and not cells.unit)):
        return stated
    return PixelSize(x, y, z, cells.unit or _UNNAMED) if cells.unit or {x, y, z} != {1} else None
