"""The operators `ddx`, `ddy` and `ddz`: central differences on a lattice, ik on a continuum."""

from typing import TYPE_CHECKING

import numpy as np

from jaxfilter.errors import JaxfilterError
from jaxfilter.tissue.fast_transforms import mode_angles
from jaxfilter.tissue.geometry import Geometry, Operator, Sites, Stencil
from jaxfilter.tissue.lattices import PeriodicStencil

if TYPE_CHECKING:
    import scipy.sparse


class FirstDerivative(Geometry):
    """A first derivative on `base`, as a geometry whose operator takes the Laplacian's place.

    It shares the modes of `base`, and has `boundaries`, only if every axis that it crosses is
    periodic.
    """

    def __init__(self, base: Geometry, name: str) -> None:
        self.base, axis = base, "xyz".index(name[-1])
        super().__init__(base.title, base.shape, base.spacing, base.key, name)
        if base.sites is None and base.has_cells:
            raise JaxfilterError(
                f"{name} needs cells in rows, and this tissue ({base}) has none. Use a line, grid, "
                "lattice or region; or give a flow as a directed graph."
            )
        if axis >= (axes := len(base.sites.shape) if base.sites else 1):
            raise JaxfilterError(
                f"{name} needs a tissue with a {name[-1]} axis, and this one ({base}) has only "
                f"{' and '.join('xyz'[:axes])}. x runs along a field's last axis."
            )
        self.stencil: Stencil = ()
        if base.sites is not None:
            self.stencil = _stencil(base.sites, axis, base.spacing if base.physical else None)
        crossed = np.any([offset for offset, _ in self.stencil], axis=0)
        edges = zip(base.boundaries, np.atleast_1d(crossed), strict=False)
        if all(boundary == "periodic" for boundary, is_crossed in edges if is_crossed):
            self.boundaries = base.boundaries

    def eigenvalue_parts(self) -> list[np.ndarray]:
        if (wavenumbers := self.base.wavenumbers_along_x()) is not None:
            return [1j * wavenumbers]
        phases = np.ix_(*(mode_angles(size, "periodic") for size in self.shape))
        total = np.zeros(self.shape)
        for offset, weight in self.stencil:
            wave = np.sin(sum(step * phase for step, phase in zip(offset, phases, strict=True)))
            # sin(pi) is not exactly zero in floating point, but this mode's eigenvalue is.
            total += weight * np.where(np.abs(wave) < 1e-15, 0, wave)
        return [1j * total]

    def operator(self) -> Operator:
        from jaxfilter.tissue.sparse import sparse_operator

        if self.boundaries:
            return PeriodicStencil(self.stencil)
        return sparse_operator(self.matrix(), self.shape)

    def matrix(self) -> "scipy.sparse.csr_array":
        if self.base.sites is None:
            return self.base.matrix()
        return self.base.sites.matrix(self.stencil)


def _stencil(sites: Sites, axis: int, spacing: float | None) -> Stencil:
    """Return the stencil of the least-squares gradient along `axis`; per cell without `spacing`."""
    offsets = np.array([offset for offset, _ in sites.stencil])
    if np.linalg.matrix_rank(offsets) < len(sites.shape):
        offsets = np.eye(len(sites.shape), dtype=int)
    offsets, vectors = np.unique(np.r_[offsets, -offsets], axis=0), sites.vectors
    if spacing is None and np.count_nonzero(vectors) == len(vectors):
        vectors = np.sign(vectors)
    weights = np.linalg.pinv(offsets @ vectors)[axis].round(15) / (spacing or 1)
    # Drop the weights that are only the pseudoinverse's rounding error.
    kept = np.abs(weights) > 1e-12 * np.abs(weights).max()
    return tuple(zip(map(tuple, offsets[kept].tolist()), weights[kept].tolist(), strict=True))
