"""A medium without cells, given by its wavenumbers."""

import numpy as np
from jaxtyping import ArrayLike

from jaxfilter.errors import JaxfilterError
from jaxfilter.modes.sorted_eigenvalues import Curve
from jaxfilter.runtime.tracing import is_traced
from jaxfilter.tissue.geometry import Geometry, Route, digest, straight_curve
from jaxfilter.tissue.tissue import Tissue
from jaxfilter.validation.arguments import real_array


def continuum(wavenumbers: ArrayLike, *, spacing: float = 1.0) -> Tissue:
    """A continuous medium, in which the Laplacian of a wave of wavenumber k is -k^2 times it.

    Wavenumbers are in radians per unit of length, so wavelengths are 2 pi `spacing` / k. The waves
    run along x, where `ddx` multiplies them by ik.
    """
    if is_traced(wavenumbers):
        raise JaxfilterError("Wavenumbers cannot be traced. Make the tissue outside jit or grad.")
    values = np.atleast_1d(real_array(wavenumbers, "The wavenumbers"))
    if not values.size or not np.isfinite(values).all():
        raise JaxfilterError("Give the continuum at least one wavenumber, and only finite ones.")
    return Tissue(Continuum(values, spacing))


class Continuum(Geometry):
    has_cells = False

    def __init__(self, wavenumbers: np.ndarray, spacing: float) -> None:
        self._wavenumbers, self._k2 = wavenumbers, wavenumbers**2
        title = f"continuum of {wavenumbers.size} wavenumbers"
        super().__init__(title, wavenumbers.shape, spacing, digest(wavenumbers))

    def outline(self) -> tuple[float, str]:
        return self.spacing, digest(self._k2.astype(np.float32))

    def route(self, signal: str, kind: str) -> Route:
        if kind == "neighbor_mean":
            raise JaxfilterError(
                f"The signal {signal} needs neighbours, and a continuum has none. "
                "Use a ring, grid or graph."
            )
        return super().route(signal, kind)

    def wavenumbers_along_x(self) -> np.ndarray:
        return self._wavenumbers

    def eigenvalue_parts(self) -> list[np.ndarray]:
        return [0.0 - self._k2]

    def squared_wavenumbers(self) -> np.ndarray:
        return self._k2

    def curve(self) -> Curve:
        return straight_curve(self._k2.max() ** 0.5)
