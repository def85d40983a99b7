"""Render a tissue as an image of cell indices, on which any field can then be painted.

Segmentations use their own image. Surfaces and clouds of cells in 3D are projected with a z-buffer.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxfilter.errors import JaxfilterError
from jaxfilter.tissue.geometry import Geometry, digest
from jaxfilter.tissue.tissue import Tissue, geometry_of

View = str | Sequence[float] | np.ndarray | None

_AXES = {"x": (1.0, 0.0, 0.0), "y": (0.0, 1.0, 0.0), "z": (0.0, 0.0, 1.0)}
_AT_ONCE = 1_000_000  # pixels in a batch, which bounds the memory
_DARKEST = 0.3  # the share of its brightness that a face seen edge-on loses
_HIDDEN = 0.15  # the share of a surface that may be out of sight before its back is drawn too
_OUTLINED = 60  # with more cells across a picture, outlines would hide the colours


class Raster(NamedTuple):
    """An image of cell indices, with the outlines, shading and captions to draw over it."""

    cells: np.ndarray  # the index of the cell at each pixel, or -1
    steps: tuple[float, float]  # of a pixel: across, and down
    outlined: np.ndarray | None = None  # lines run wherever this changes
    shade: np.ndarray | None = None  # the opacity of black over each pixel
    captions: tuple[tuple[float, float, str], ...] = ()  # each with the place of its foot

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """The left, right, bottom and top edges. The first pixel's centre is at 0."""
        (rows, columns), (across, down) = self.cells.shape, self.steps
        return -across / 2, (columns - 0.5) * across, (rows - 0.5) * down, -down / 2

    def outlines(self) -> np.ndarray:
        """Return the outlines as rows of x and y: segments along pixel sides, separated by NaN."""
        if self.outlined is None:
            return np.zeros((0, 2))
        lines, image = [], np.pad(self.outlined, 1, constant_values=-1)
        for turned, order in ((image, 1), (image.T, -1)):
            changes = np.diff((turned[1:] != turned[:-1]).astype(np.int8), axis=1)
            starts, ends = (np.argwhere(changes == sign)[:, ::-order] for sign in (1, -1))
            lines.append(np.stack([starts, ends, np.full(starts.shape, np.nan)], axis=1))
        return (np.concatenate(lines).reshape(-1, 2) - 0.5) * self.steps


def segmented(cells: Geometry, most_pixels: int | None = None) -> Raster:
    """Return the label image that the cells came from, or the middle plane of a stack."""
    image = cells.anatomy.image
    assert image is not None
    if image.ndim == 3:
        filled = np.flatnonzero((image >= 0).any(axis=(1, 2)))
        image = image[filled[len(filled) // 2]]
    stride = -(-max(image.shape) // most_pixels) if most_pixels else 1
    image, size = image[::stride, ::stride], cells.pixel_size
    down, across = cells.aspect[-2:] or (size.y / size.x if size else 1, 1)
    steps = stride * cells.spacing * across, stride * cells.spacing * down
    if cells.sites is not None:  # its cells are the pixels
        return Raster(image, steps)
    width = np.sqrt(np.count_nonzero(image >= 0) / max(len(np.unique(image)) - 1, 1))
    return Raster(image, steps, image if max(image.shape) < 2 * _OUTLINED * width else None)


def is_3d(cells: Geometry) -> bool:
    """Return whether the tissue is a surface in 3D, or a cloud of cells that differ in z."""
    positions, anatomy = cells.anatomy.positions, cells.anatomy
    if positions is None or positions.shape[1] != 3 or anatomy.image is not None or cells.sites:
        return False
    return anatomy.triangles is not None or bool(np.ptp(positions[:, 2]))


def projected(cells: Geometry, view: View = None, pixels: int = 720) -> Raster:
    """Return an orthographic view of a tissue in 3D.

    Without a `view`, a second one may be added: the back of a surface, or a solid cut in half.
    """
    toward = None if view is None else _direction(view)
    return _projected(cells, digest(cells.anatomy.triangles), toward, pixels)


def raster_of(tissue: Tissue, pixels: int) -> Raster | None:
    """Return a raster about `pixels` wide, or None unless the cells are segmented or in 3D."""
    cells = geometry_of(tissue).layout
    if is_3d(cells):
        return projected(cells, None, 2 * pixels // 3)
    return None if cells.anatomy.image is None else segmented(cells, pixels)


def _direction(view: View) -> tuple[float, ...]:
    """Return the unit vector from the tissue towards the viewer."""
    if isinstance(view, str) and view.lstrip("+-") in _AXES:
        return tuple((-1 if view[0] == "-" else 1) * part for part in _AXES[view[-1]])
    try:
        vector = np.array(view, float)
    except (TypeError, ValueError):
        vector = np.zeros(0)
    if vector.shape != (3,) or not 0 < np.linalg.norm(vector) < np.inf:
        raise JaxfilterError(
            f'view is the side to look from: "x", "-x", "y", "-y", "z", "-z", or a vector such as '
            f"(1, 1, 0), not {view!r}."
        )
    return tuple(vector / np.linalg.norm(vector))


def _camera_axes(positions: np.ndarray, toward: tuple[float, ...] | None) -> np.ndarray:
    """Return the camera's axes as rows: right, down, and away from the viewer.

    The default view is from -z, where x and y run as in a flat picture. If the tissue is much
    broader from another side, the view is along its shortest principal axis.
    """
    spreads, principal = np.linalg.eigh(covariance := positions.T @ positions)
    if toward is None and np.linalg.det(covariance[:2, :2]) < 0.7 * spreads[1] * spreads[2]:
        away, right = (axis * np.sign(axis[np.abs(axis).argmax()]) for axis in principal.T[::2])
    else:
        away = -np.array(toward or (0, 0, -1.0))
        right = np.cross((0, 1, 0) if abs(away[2]) > 0.99 else (0, 0, -1), away)
        right /= np.linalg.norm(right)
    return np.stack([right, np.cross(away, right), away])


@functools.lru_cache(maxsize=2)  # for the panels of a figure, and the frames of a film
def _projected(cells: Geometry, _: str, toward: tuple[float, ...] | None, pixels: int) -> Raster:
    """Compute `projected`. The unused digest of the triangles is part of the cache's key."""
    from scipy.spatial import KDTree

    positions, triangles = np.asarray(cells.positions), cells.anatomy.triangles
    positions = positions - positions.mean(axis=0)
    positions, radius = positions @ _camera_axes(positions, toward).T, 0.0
    if triangles is None:
        distinct = np.unique(positions, axis=0)
        near = KDTree(distinct).query(distinct, [min(4, len(distinct))])[0]
        radius = 0.65 * float(np.median(near))
    low, size = positions.min(axis=0) - radius, np.ptp(positions, axis=0) + 2 * radius
    step = float(size[:2].max() or 1) / pixels
    shape = int(size[1] / step) + 2, int(size[0] / step) + 2
    points = (positions - low) / step
    is_wide = shape[1] > 1.25 * shape[0]
    if triangles is not None:
        views = {"front": _render_surface(points, triangles, shape)}
        seen = views["front"][0]
        if toward is None and _hidden_fraction(points, triangles, seen) > _HIDDEN:
            back = _render_surface(points * [1, 1, -1], triangles, shape)
            views["back"] = tuple(np.flip(part, int(not is_wide)) for part in back)
    else:
        every = np.arange(len(points))
        views = {"outside": _render_spheres(points, every, radius / step, shape)}
        if toward is None and size[2] > 4 * radius:
            far = every[points[:, 2] >= np.median(points[:, 2])]
            views["cut in half"] = _render_spheres(points, far, radius / step, shape)
    return _side_by_side(views, step, is_wide)


def _hidden_fraction(points: np.ndarray, triangles: np.ndarray, seen: np.ndarray) -> float:
    """Return the fraction of a surface's projected area that other parts of it hide."""
    first, second = (points[triangles[:, i]] - points[triangles[:, 0]] for i in (1, 2))
    area = np.abs(np.cross(first, second)[:, 2]).sum() / 2
    return 1 - np.count_nonzero(seen >= 0) / area if area else 0.0


def _side_by_side(views: dict[str, tuple[np.ndarray, ...]], step: float, stacked: bool) -> Raster:
    """Join captioned views into one raster, in a row or `stacked` in a column."""
    rows, columns = next(iter(views.values()))[0].shape
    gap, captions, parts = max(rows, columns) // (7 if stacked else 16), [], []
    for index, (name, (cells, shade)) in enumerate(views.items()):
        before = [(gap * index, 0), (0, 0)][:: 1 if stacked else -1]
        parts.append((np.pad(cells, before, constant_values=-1), np.pad(shade, before)))
        left, top = (0, index * (rows + gap)) if stacked else (index * (columns + gap), 0)
        captions.append(((left + columns / 2) * step, top * step, name))
    cells, shade = (np.concatenate(part, int(not stacked)) for part in zip(*parts, strict=True))
    width = np.sqrt(np.count_nonzero(cells >= 0) / max(len(np.unique(cells)) - 1, 1))
    outlined = cells if max(cells.shape) < 0.7 * _OUTLINED * width else np.minimum(cells, 0)
    return Raster(cells, (step, step), outlined, shade, tuple(captions) * (len(views) > 1))


def _pixels_in_boxes(low: np.ndarray, high: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield the pixels inside each bounding box, in batches: the box's index, x and y."""
    first = np.ceil(low - 1e-9).astype(int).clip(0)
    sizes = (np.floor(high).astype(int) - first + 1).clip(0)
    counts = sizes.prod(axis=1)
    cuts = np.flatnonzero(np.diff(counts.cumsum() // _AT_ONCE)) + 1
    for boxes in np.split(np.arange(len(low)), cuts):
        own = counts[boxes]
        box = np.repeat(boxes, own)
        y, x = np.divmod(np.arange(len(box)) - np.repeat(own.cumsum() - own, own), sizes[box, 0])
        yield box, x + first[box, 0], y + first[box, 1]


class _DepthBuffer:
    """A z-buffer that keeps the nearest cell at each pixel, and its shading."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._depth = np.full(shape, np.inf)
        self._cells, self._shade = np.full(shape, -1, np.int32), np.zeros(shape, np.float32)

    def paint(
        self, x: np.ndarray, y: np.ndarray, depth: np.ndarray, cells: np.ndarray, facing: np.ndarray
    ) -> None:
        """Draw pixels where they are nearest. `facing` is the cosine to the line of sight."""
        np.minimum.at(self._depth.reshape(-1), y * self._depth.shape[1] + x, depth)
        nearest = depth == self._depth[y, x]
        place = y[nearest], x[nearest]
        self._cells[place] = cells[nearest]
        self._shade[place] = _DARKEST * (1 - facing[nearest]) ** 2

    def images(self, cliff: float) -> tuple[np.ndarray, ...]:
        """Return the cells and the shading, with a dark line where the depth jumps by `cliff`."""
        depth = np.where(self._cells < 0, np.nan, self._depth)
        for axis in (0, 1):
            self._shade[np.abs(depth - np.roll(depth, 1, axis)) > cliff] = 0.7
        return self._cells, self._shade


def _render_surface(
    points: np.ndarray, triangles: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, ...]:
    """Rasterize triangles by barycentric coordinates.

    Each pixel shows the cell at the nearest corner, so that no value is interpolated.
    """
    corners = points[triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    kept = np.abs(normals[:, 2]) > 1e-12
    triangles, corners, normals = triangles[kept], corners[kept], normals[kept]
    first, second = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    facing, buffer = np.abs(normals[:, 2]) / np.linalg.norm(normals, axis=1), _DepthBuffer(shape)
    for face, x, y in _pixels_in_boxes(corners[..., :2].min(axis=1), corners[..., :2].max(axis=1)):
        dx, dy = x - corners[face, 0, 0], y - corners[face, 0, 1]
        b = (dx * second[face, 1] - dy * second[face, 0]) / normals[face, 2]
        c = (dy * first[face, 0] - dx * first[face, 1]) / normals[face, 2]
        inside = (b > -1e-9) & (c > -1e-9) & (b + c < 1 + 1e-9)
        face, x, y, b, c = (part[inside] for part in (face, x, y, b, c))
        depth = corners[face, 0, 2] + b * first[face, 2] + c * second[face, 2]
        nearest = np.stack([1 - b - c, b, c], axis=1).argmax(axis=1)
        buffer.paint(x, y, depth, triangles[face, nearest], facing[face])
    return buffer.images(max(shape) / 25)


def _render_spheres(
    points: np.ndarray, shown: np.ndarray, radius: float, shape: tuple[int, int]
) -> tuple[np.ndarray, ...]:
    """Rasterize the cells `shown` as spheres."""
    radius, buffer = max(radius, 1.0), _DepthBuffer(shape)
    high = np.minimum(points[shown, :2] + radius, np.array(shape[::-1]) - 1)
    for ball, x, y in _pixels_in_boxes(points[shown, :2] - radius, high):
        cell = shown[ball]
        height = radius**2 - (x - points[cell, 0]) ** 2 - (y - points[cell, 1]) ** 2
        cell, x, y, height = (part[height > 0] for part in (cell, x, y, height))
        buffer.paint(x, y, points[cell, 2] - height**0.5, cell, height**0.5 / radius)
    return buffer.images(np.inf)
