"""Parts of a lattice that no fast transform diagonalizes: masked regions and open hexagons."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike

from jaxfilter.errors import JaxfilterError
from jaxfilter.tissue.boundaries import as_boundaries
from jaxfilter.tissue.geometry import Anatomy, Geometry, Route, Sites
from jaxfilter.tissue.graph_laplacian import Graph
from jaxfilter.tissue.grids import Grid
from jaxfilter.tissue.tissue import Tissue
from jaxfilter.validation.arguments import real_array


def region(
    mask: ArrayLike,
    boundary: str = "no-flux",
    *,
    spacing: float | Sequence[float] = 1.0,
    physical: bool = False,
    modes: bool | None = None,
) -> Tissue:
    """Make a tissue of any outline from a 2D or 3D mask, with a cell at each pixel inside.

    Each cell is connected to its nearest neighbours, as in `grid`. A field has one value for each
    cell, in the order of `image[mask]`. An input may also be given as an image of the mask's shape.

    Args:
        mask: an array with 2 or 3 axes that is True, or one positive number, inside and 0 outside.
        boundary: "no-flux" or "fixed", for the whole outline.
        spacing: the distance between pixels, or one for each axis, in the unit of wavelengths.
        physical: whether `laplacian` and `ddx` are derivatives by length, so that a diffusion rate
            is in length²/time. Otherwise rates are per cell.
        modes: whether to compute the modes, by a dense eigendecomposition. By default they are
            computed for up to 2,500 cells.

    Returns:
        A `Tissue` of shape (cells,).

    Raises:
        JaxfilterError: if the mask is empty, is not binary or has the wrong number of axes, or
            `boundary` is neither "no-flux" nor "fixed".

    Examples:
        >>> import jaxfilter as jf
        >>> jf.region([[0, 1, 0], [1, 1, 1], [0, 1, 0]]).census
        5 cells, 4 edges, mean degree 1.6, 0 isolated, 1 piece
    """
    pixels = real_array(mask, "The mask")
    values = np.unique(pixels)
    if pixels.ndim not in (2, 3) or np.count_nonzero(values) != 1 or not (values >= 0).all():
        raise JaxfilterError(
            "A mask has two or three axes, and is True (or one positive number) inside and 0 "
            "outside. Threshold an image first, as in image > 100."
        )
    if not isinstance(boundary, str) or as_boundaries(boundary, 1)[0] not in ("no-flux", "fixed"):
        raise JaxfilterError(f'A region\'s outline is "no-flux" or "fixed", not {boundary!r}.')
    box = Grid(pixels.shape, boundary, spacing, None, physical)
    assert box.sites is not None
    title = f"{box.boundaries[0]} region of {np.count_nonzero(pixels):,} pixels"
    return Tissue(Patch(title, box.sites._replace(mask=pixels > 0), box, modes))


class Patch(Graph):
    """The cells of the lattice `whole` that `sites` selects, treated as a graph.

    As on a grid, a missing neighbour has the cell's own value, unless the boundary is fixed.
    """

    def __init__(
        self, title: str, sites: Sites, whole: Geometry, modes: bool | None = None
    ) -> None:
        self.sites, self.physical, self.aspect = sites, whole.physical, whole.aspect
        self._whole, self.oblique_vectors = whole, whole.oblique_vectors
        image = sites.cell_indices().astype(np.int32)
        positions = np.argwhere(image >= 0) @ sites.vectors
        anatomy = Anatomy(positions, image=None if sites.mask is None else image)
        shape = sites.shape if sites.mask is None else None
        super().__init__(sites.matrix(), anatomy, whole.spacing, modes, shape=shape)
        self.title = title
        offsets, weights = (np.array(column) for column in zip(*sites.stencil, strict=True))
        spread = weights @ ((offsets @ sites.vectors) ** 2).sum(axis=1)
        self.diffusivity = float(spread) / (2 * image.ndim)

    def contact(self) -> Route:
        route, own = self._whole.contact(), self.sites
        if route.carrier == self._whole:
            return route._replace(carrier=self)
        assert own is not None and route.carrier.sites is not None
        sites = own._replace(stencil=route.carrier.sites.stencil)
        return route._replace(carrier=Patch(self.title, sites, route.carrier, self.decomposed))
