"""Pieces of a lattice that no transform fits: a region of pixels, or hexagons with open edges."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike

from jaxfilter.errors import JaxfilterError
from jaxfilter.tissue.edges import as_boundaries
from jaxfilter.tissue.geometry import Anatomy, Geometry, Route, Sites
from jaxfilter.tissue.graphs import Graph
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
    """The True pixels of a 2D or 3D mask, each joined to those beside it.

    A field has one value for each of them, in the order of `image[mask]`. An input may also be an
    image of the mask's shape.

    Args:
        boundary: "no-flux" or "fixed", all around the outline.
        spacing, physical: as for `grid`.
        modes: as for `graph`.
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
    """Cut from `whole`. As there, a missing neighbour mirrors the cell, unless it is fixed."""

    def __init__(
        self, title: str, sites: Sites, whole: Geometry, modes: bool | None = None
    ) -> None:
        self.sites, self.physical, self.aspect = sites, whole.physical, whole.aspect
        self._whole, self.oblique_vectors = whole, whole.oblique_vectors
        mask = np.ones(sites.shape, bool) if sites.mask is None else sites.mask
        positions = np.argwhere(mask) @ sites.vectors
        image = np.where(mask, mask.cumsum(dtype=np.int32).reshape(mask.shape) - 1, -1)
        anatomy = Anatomy(positions, image=None if sites.mask is None else image)
        shape = sites.shape if sites.mask is None else None
        super().__init__(sites.matrix(), anatomy, whole.spacing, modes, shape=shape)
        self.title = title
        offsets, weights = (np.array(column) for column in zip(*sites.stencil, strict=True))
        spread = weights @ ((offsets @ sites.vectors) ** 2).sum(axis=1)
        self.diffusivity = float(spread) / (2 * mask.ndim)

    def contact(self) -> Route:
        route, own = self._whole.contact(), self.sites
        if route.carrier == self._whole:
            return route._replace(carrier=self)
        assert own is not None and route.carrier.sites is not None
        sites = own._replace(stencil=route.carrier.sites.stencil)
        return route._replace(carrier=Patch(self.title, sites, route.carrier, self.decomposed))
