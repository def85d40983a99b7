"""A field as the whole-numbered grey image that a projector or a micromirror device shows."""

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
    """The input is black + (white - black) * (level / the top level)^gamma."""

    black: float
    white: float
    bits: int
    gamma: float

    def levels(self, values: np.ndarray) -> np.ndarray:
        shares = np.clip((values - self.black) / (self.white - self.black), 0, 1)
        return np.rint(shares ** (1 / self.gamma) * (2**self.bits - 1)).astype(f"uint{self.bits}")

    def values(self, levels: np.ndarray) -> np.ndarray:
        return self.black + (self.white - self.black) * (levels / (2**self.bits - 1)) ** self.gamma


def cell_image(tissue: Tissue, size: tuple[int, int] | None) -> np.ndarray:
    """The index of the cell at each pixel, or -1. `size` is the width and height to fit it in."""
    image, (height, width) = _own_image(geometry_of(tissue).layout)
    if size is None:
        return image
    limits.require_memory(24 * size[0] * size[1], "An image of this size", "Ask for a smaller.")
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


def _own_image(cells: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """And its height and width, as pixels need not be square."""
    image, places, stated = cells.anatomy.image, cells.positions, cells.pixel_size
    if image is None and cells.boundaries and cells.oblique_vectors is None:
        image = np.atleast_2d(np.arange(cells.size).reshape(cells.shape))
    if image is not None and image.ndim == 2:
        pixel = cells.aspect or ((stated.y, stated.x) if stated else (1, 1))
        return image, np.multiply(image.shape, pixel)
    if image is not None or places is None or places.shape[-1] != 2:
        raise JaxfilterError(
            f"A projector lights a flat tissue whose cells have positions, and this is a {cells}. "
            "Write the design's values instead, with an output that ends in .csv or .npy."
        )
    tree = KDTree(places := places.reshape(-1, 2))
    reach = float(np.quantile(tree.query(places, 2)[0][:, 1], 0.9))
    step = reach / _PIXELS_ACROSS_A_CELL
    limits.require_memory(
        64 * np.prod(np.ptp(places, axis=0) / step), "An image of these cells", "Write a table."
    )
    ends = zip(places.min(axis=0) - reach / 2, places.max(axis=0) + reach / 2, strict=True)
    pixels = np.stack(np.meshgrid(*(np.arange(a + step / 2, b, step) for a, b in ends)), axis=-1)
    nearest = tree.query(pixels, distance_upper_bound=reach)[1]
    return np.where(nearest < cells.size, nearest, -1), np.array(nearest.shape)


def write_image(path: PathLike, levels: np.ndarray, cell_at: np.ndarray) -> None:
    """Black where there is no cell."""
    from PIL import Image

    with writing(path) as partial:
        Image.fromarray(np.where(cell_at >= 0, levels.ravel()[cell_at], 0)).save(partial)
