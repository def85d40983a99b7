"""Render a field as the integer greyscale image that a projector or micromirror device shows."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxfilter.errors import JaxfilterError
from jaxfilter.io.files import PathLike, writing
from jaxfilter.tissue.geometry import Geometry
from jaxfilter.tissue.tissue import Tissue, geometry_of
from jaxfilter.validation import limits

_PIXELS_ACROSS_A_CELL = 10


class GreyScale(NamedTuple):
    """The map between grey levels and input values.

    The input is black + (white - black) * (level / top level)^gamma.
    """

    black: float
    white: float
    bits: int
    gamma: float

    def levels(self, values: np.ndarray) -> np.ndarray:
        """Return the nearest grey level for each input value."""
        shares = np.clip((values - self.black) / (self.white - self.black), 0, 1)
        return np.rint(shares ** (1 / self.gamma) * (2**self.bits - 1)).astype(f"uint{self.bits}")

    def values(self, levels: np.ndarray) -> np.ndarray:
        """Return the input value that each grey level gives."""
        return self.black + (self.white - self.black) * (levels / (2**self.bits - 1)) ** self.gamma


def cell_image(tissue: Tissue, size: tuple[int, int] | None) -> np.ndarray:
    """Return the index of the cell at each pixel, or -1 where there is none.

    With a `size` (width, height), the tissue is scaled to fit and centred.
    """
    image, (height, width) = _native_image(geometry_of(tissue).layout)
    if size is None:
        return image
    limits.require_memory(24 * size[0] * size[1], "An image of this size", "Reduce the size.")
    if len(image) == 1:  # a row of cells is a pattern of stripes
        across, down = size
    else:
        scale = min(size[0] / width, size[1] / height)
        across, down = round(scale * width), round(scale * height)
    rows, columns = (
        ((np.arange(new) + 0.5) * old / new).astype(int)
        for new, old in zip((down, across), image.shape, strict=True)
    )
    fitted = np.full(size[::-1], -1)
    top, left = (size[1] - down) // 2, (size[0] - across) // 2
    fitted[top : top + down, left : left + across] = image[np.ix_(rows, columns)]
    if lost := tissue.size - np.count_nonzero(np.unique(fitted) >= 0):
        raise JaxfilterError(
            f"An image of {size[0]} x {size[1]} has no pixel for {lost:,} of the cells. Use a "
            "larger one, or a coarser tissue."
        )
    return fitted


def _native_image(cells: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Return the tissue's own image of cell indices, and that image's height and width.

    The two lengths give the aspect ratio, since pixels need not be square. Cells that lie on no
    square grid are drawn by giving each pixel to the nearest cell.
    """
    image, positions, stated = cells.anatomy.image, cells.positions, cells.pixel_size
    if image is None and cells.boundaries and cells.oblique_vectors is None:
        image = np.atleast_2d(np.arange(cells.size).reshape(cells.shape))
    if image is not None and image.ndim == 2:
        pixel = cells.aspect or ((stated.y, stated.x) if stated else (1, 1))
        return image, np.multiply(image.shape, pixel)
    if image is not None or positions is None or positions.shape[-1] != 2:
        raise JaxfilterError(
            f"A projector lights a flat tissue whose cells have positions, and this is a {cells}. "
            "Write the design's values instead, with an output that ends in .csv or .npy."
        )
    tree = KDTree(positions := positions.reshape(-1, 2))
    reach = float(np.quantile(tree.query(positions, 2)[0][:, 1], 0.9))
    step = reach / _PIXELS_ACROSS_A_CELL
    pixel_count = np.prod(np.ptp(positions, axis=0) / step)
    limits.require_memory(64 * pixel_count, "An image of these cells", "Write a table.")
    ends = zip(positions.min(axis=0) - reach / 2, positions.max(axis=0) + reach / 2, strict=True)
    pixels = np.stack(np.meshgrid(*(np.arange(a + step / 2, b, step) for a, b in ends)), axis=-1)
    nearest = tree.query(pixels, distance_upper_bound=reach)[1]
    return np.where(nearest < cells.size, nearest, -1), np.array(nearest.shape)


def write_image(path: PathLike, levels: np.ndarray, cell_at: np.ndarray) -> None:
    """Write each cell's grey level at its pixels, and black where there is no cell."""
    from PIL import Image

    with writing(path) as partial:
        Image.fromarray(np.where(cell_at >= 0, levels.ravel()[cell_at], 0)).save(partial)
