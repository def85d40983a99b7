"""Find the cells of a segmentation, and which of them touch.

The image may have touching labels, labels separated by thin lines, or be a skeleton: a binary
image of the cells' outlines.
"""

import functools
import math
import operator
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int
from scipy import ndimage

from jaxfilter.errors import JaxfilterError, warn
from jaxfilter.io.options import Options
from jaxfilter.io.tissues.data import TissueData
from jaxfilter.tissue.geometry import Anatomy, CellVolumes
from jaxfilter.validation import limits
from jaxfilter.validation.arguments import whole_number

CellImage = Int[np.ndarray, "*pixel"]  # each cell's index plus 1, and 0 between them

_WIDEST_LINE = 5  # pixels; wider gaps between cells are not detected as lines
_LABELS_SAMPLED = 64  # how many labels are tested for being shaped like cells
# A region of a skeleton that touches every side is background if its area is over this many times
# the 90th percentile.
_OPEN_BACKGROUND = 2


def read_segmentation(
    path: Path, labels: np.ndarray, voxel: tuple[float, float, float], options: Options
) -> TissueData:
    """Return the cells of a segmentation, with their centroids and contacts.

    `voxel` is the size of a pixel along x, y and z, in units of its width.
    """
    _require_whole_numbers(path, labels)
    limits.require_memory(64 * labels.size, f"Finding the cells in {path}", "Crop or bin it.")
    read_as, numbers, cells = _find_cells(path, labels)
    if (background := options.use("background")) is not None:
        numbers, cells = _remove_background(path, np.append(0, numbers)[cells], background)
    _require_regions(path, cells, len(numbers))
    gap = options.use("gap")
    gap = _line_width(cells) if gap is None else whole_number(gap, "The gap", 0)
    sizes = np.array(voxel[: cells.ndim][::-1])
    filled = _close_gaps(cells, gap, sizes)
    sides = _shared_sides(filled, sizes)
    if not sides.nnz:
        raise JaxfilterError(
            f"No two of the {len(numbers)} cell(s) in {path} touch, or lie across a thin line. "
            "Give each cell its own number. To join cells across wider gaps, give their width in "
            "pixels with gap=. For the region that it covers, pass kind='mask'."
        )
    places = np.nonzero(cells)
    owners = cells[places] - 1
    centroids = np.stack([np.bincount(owners, axis) for axis in places], 1) * sizes
    centroids = np.ascontiguousarray(centroids[:, ::-1]) / np.bincount(owners)[:, None]
    anatomy = Anatomy(centroids, tuple(str(int(number)) for number in numbers), cells - 1)
    adjacency = sides if options.use("contact_weights") else (sides > 0).astype(float)
    return TissueData(read_as, adjacency, anatomy, lambda: _volumes(filled, sizes))


def _require_whole_numbers(path: Path, labels: np.ndarray) -> None:
    fractional = labels.dtype.kind == "f" and (labels % 1 != 0).any()
    if labels.ndim not in (2, 3) or not labels.size or fractional or (labels < 0).any():
        raise JaxfilterError(
            f"{path} is not a label image: it needs two or three axes, and whole numbers of 0 or "
            "more. If it holds intensities, segment it first."
        )


def _remove_background(
    path: Path, labels: np.ndarray, background: int
) -> tuple[np.ndarray, CellImage]:
    """Return the labels and the cell image with the label `background` removed."""
    if not (outside := labels == whole_number(background, "The background", 0)).any():
        raise JaxfilterError(
            f"No cell of {path} has the label {background}. Leave background= out."
        )
    return _relabel(np.where(outside, 0, labels))


def _relabel(labels: np.ndarray) -> tuple[np.ndarray, CellImage]:
    """Return the distinct nonzero labels, and the image with them renumbered from 1."""
    numbers, cells = np.unique(labels, return_inverse=True)
    cells = cells.reshape(labels.shape) + int(numbers[0] != 0)
    return numbers[numbers != 0], cells.astype(np.int32)


def _find_cells(path: Path, labels: np.ndarray) -> tuple[str, np.ndarray, CellImage]:
    """Return a description of the kind of image, each cell's label, and the cell image."""
    numbers, cells = _relabel(labels)
    if cells.max() - cells.min() == 1:
        regions = _skeleton_regions(path, cells == cells.max())
        if regions.max() > 1:
            return "a skeleton", *_relabel(regions)
    if len(numbers) > 2 and _is_white_line(labels, cells, numbers[-1]):
        numbers, cells = numbers[:-1], np.where(cells == len(numbers), 0, cells)
    return "a label image", numbers, cells


def _skeleton_regions(path: Path, bright: np.ndarray) -> CellImage:
    """Label the regions that the lines of a binary image enclose.

    The lines are the rarer value, unless that value forms more pieces, as separate cells do.
    """
    rare = bright if bright.mean() < 0.5 else ~bright
    regions, count = ndimage.label(~rare)
    if ndimage.label(rare, np.ones((3,) * rare.ndim))[1] > count:
        return ndimage.label(rare)[0]
    areas = np.bincount(regions.ravel())
    sides = [np.unique(regions.take(end, axis)) for axis in (-2, -1) for end in (0, -1)]
    surrounds = np.bincount(np.concatenate(sides)) == len(sides)
    typical = np.quantile(areas[1:], 0.9, method="lower")
    outside = [i for i in np.flatnonzero(surrounds) if i and areas[i] > _OPEN_BACKGROUND * typical]
    if outside:
        warn(f"{path}: the region around the skeleton is taken as background, not as a cell.")
    return _relabel(np.where(np.isin(regions, outside), 0, regions))[1]


def _is_white_line(labels: np.ndarray, cells: CellImage, top: float) -> bool:
    """Return whether the top label draws outlines: it is white, and borders most other labels."""
    if top not in (255, 65535, 2**24 - 1, 2**32 - 1):
        return False
    count, line = int(cells.max()), labels == top
    touched = np.unique(cells[ndimage.binary_dilation(line) & (cells > 0)])
    is_thin = ndimage.binary_erosion(line, border_value=1).sum() < 0.5 * line.sum()
    return len(touched) - 1 > (count - 1) / 2 and bool(is_thin or count > 20)


def _require_regions(path: Path, cells: CellImage, count: int) -> None:
    """Refuse an image of intensities, in which each value is scattered or lies along contours."""
    boxes = ndimage.find_objects(cells)
    sampled = np.unique(np.linspace(0, count - 1, min(count, _LABELS_SAMPLED)).astype(int))
    odd = sum(not _is_cell_like(cells[boxes[i]] == i + 1) for i in sampled)
    # With 16 bits, noise may give most pixels a value of their own.
    speckled = 2 * count > np.count_nonzero(cells) > count > 50
    if 2 * odd > len(sampled) or speckled:
        stack = " If it is a series in time, choose a frame=." * (cells.ndim == 3)
        raise JaxfilterError(
            f"{path} is not a label image: its values are not connected regions, so it seems to "
            f"hold intensities or classes. Segment it, giving each cell its own number.{stack}"
        )


def _is_cell_like(mask: np.ndarray) -> bool:
    """Return whether a label's pixels are mostly one piece, and not a thin curve."""
    pieces = ndimage.label(mask, np.ones((3,) * mask.ndim))[0]
    areas = np.bincount(pieces.ravel())[1:]
    if 2 * areas.max() <= areas.sum():
        return False
    if areas.sum() < 32:
        return True
    thickest = mask.sum(axis=0) > 0 if mask.ndim == 3 else mask
    is_thick = ndimage.binary_erosion(thickest, np.ones((2, 2))).any()
    return bool(is_thick) and _ellipse_fill(mask) > 0.15


def _ellipse_fill(mask: np.ndarray) -> float:
    """Return the ratio of a region's size to that of the ellipsoid with the same second moments."""
    spread = np.cov(np.nonzero(mask)) + np.eye(mask.ndim) / 12
    # That ellipsoid has the size 4π √det in 2D, and (4π/3) 5^1.5 √det = 46.8 √det in 3D.
    return mask.sum() / ((4 * np.pi if mask.ndim == 2 else 46.8) * np.linalg.det(spread) ** 0.5)


def _line_width(cells: CellImage) -> int:
    """Estimate the width in pixels of the lines between cells, or 0 if most cells touch."""
    across = np.zeros(_WIDEST_LINE + 3)  # how often two cells face each other at each distance
    for axis in range(cells.ndim):
        rows = np.moveaxis(cells, axis, -1)
        places = np.flatnonzero(rows)
        owners = rows.ravel()[places]
        facing = (np.diff(owners) != 0) & (np.diff(places // rows.shape[-1]) == 0)
        across += np.bincount(np.diff(places)[facing] - 1, minlength=len(across))[: len(across)]
    width = 1 + int(across[1 : _WIDEST_LINE + 1].argmax())
    diameter = np.median(np.bincount(cells.ravel())[1:]) ** (1 / cells.ndim) if cells.any() else 0
    is_thin = (width == 1 or 2 * width <= diameter) and across[width] > 2 * across[width + 2]
    return width if is_thin and 2 * across[width] > across[0] else 0


def _close_gaps(cells: CellImage, gap: int, sizes: Float[np.ndarray, " axis"]) -> CellImage:
    """Grow each cell into the nearer half of the lines of width `gap`, so that neighbours touch."""
    if not gap or not cells.any():
        return cells
    distance, nearest = ndimage.distance_transform_edt(cells == 0, return_indices=True)
    owners, reach = cells[tuple(nearest)], math.ceil(gap / 2)
    near, slanting, wide = (np.where(distance <= reach + more, owners, 0) for more in (0, 0.5, 2))
    # Where a line of even width slants, its middle is a little farther off. That is allowed for
    # if it closes nearly all gaps, as it does for drawn lines but not for loose cells.
    closed, possible = (_shared_sides(image, sizes).sum() for image in (slanting, wide))
    return slanting if gap % 2 == 0 and closed > 0.9 * possible else near


def _sides_across(
    cells: CellImage, sizes: Float[np.ndarray, " axis"]
) -> Iterator[scipy.sparse.csr_array]:
    """Yield, for each axis, the matrix of the areas of shared pixel sides normal to that axis."""
    count = int(cells.max())
    for axis, size in enumerate(sizes):
        rows = np.moveaxis(cells, axis, 0)
        touch = (rows[1:] != rows[:-1]) & (rows[1:] > 0) & (rows[:-1] > 0)
        areas = np.full(touch.sum(), sizes.prod() / size)
        pairs = rows[1:][touch] - 1, rows[:-1][touch] - 1
        sides = scipy.sparse.csr_array((areas, pairs), (count, count))
        yield sides + sides.T


def _shared_sides(cells: CellImage, sizes: Float[np.ndarray, " axis"]) -> scipy.sparse.csr_array:
    """Return the matrix of the total area of the pixel sides that each pair of cells shares."""
    return functools.reduce(operator.add, _sides_across(cells, sizes))


def _volumes(cells: CellImage, sizes: Float[np.ndarray, " axis"]) -> CellVolumes:
    """Return the areas of the walls and the volumes of the cells, for finite volumes.

    A slanting wall is a staircase of pixel sides. These are its projections along the axes, so its
    area is their Euclidean norm.
    """
    squares = functools.reduce(operator.add, (s.power(2) for s in _sides_across(cells, sizes)))
    return CellVolumes(squares.sqrt(), np.bincount(cells.ravel())[1:] * sizes.prod())
