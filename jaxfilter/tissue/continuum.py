"""A continuous medium, represented by a list of wavenumbers instead of cells."""

import numpy as np
from jaxtyping import ArrayLike

from jaxfilter.errors import JaxfilterError
from jaxfilter.modes.sorted_eigenvalues import SymbolCurve
from jaxfilter.runtime.tracing import is_traced
from jaxfilter.tissue.geometry import Geometry, Route, digest, straight_curve
from jaxfilter.tissue.tissue import Tissue
from jaxfilter.validation.arguments import real_array


def continuum(wavenumbers: ArrayLike, *, spacing: float = 1.0) -> Tissue:
    r"""Make a continuous medium, sampled at the given wavenumbers.

    Each mode is a plane wave along x, on which the spatial operators act as

    $$
    ∇^2 e^{ikx} = -k^2 e^{ikx}, \qquad ∂_x e^{ikx} = ik \, e^{ikx}
    $$

    Use it for dispersion relations and transfer functions free of a lattice's discretization. It
    has no cells, so it has no fields, and does not support `neighbor_mean`.

    Args:
        wavenumbers: the wavenumbers k, in radians per unit of the model's length. Per-mode results
            have the shape of this array.
        spacing: the size of that unit in reported lengths, so that a wavelength is 2π `spacing` /
            |k|.

    Returns:
        A `Tissue` with one mode for each wavenumber.

    Raises:
        JaxfilterError: if there is no wavenumber, one is not finite or is traced by JAX, or
            `spacing` is not positive.

    Examples:
        >>> import jaxfilter as jf
        >>> medium = jf.continuum([0, 1, 2])
        >>> print(medium.eigenvalues, medium.wavelengths.round(2))
        [ 0. -1. -4.] [ inf 6.28 3.14]
    """
    if is_traced(wavenumbers):
        raise JaxfilterError("Wavenumbers cannot be traced. Make the tissue outside jit or grad.")
    values = np.atleast_1d(real_array(wavenumbers, "The wavenumbers"))
    if not values.size or not np.isfinite(values).all():
        raise JaxfilterError("Give the continuum at least one wavenumber, and only finite ones.")
    return Tissue(Continuum(values, spacing))


class Continuum(Geometry):
    """The geometry of plane waves along x, whose Laplacian eigenvalues are -k^2."""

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

    def curve(self) -> SymbolCurve:
        return straight_curve(self._k2.max() ** 0.5)
