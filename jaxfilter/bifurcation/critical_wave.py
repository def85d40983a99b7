"""The critical mode in its tissue, and the domain on which the equations are expanded about it.

A plane wave and its harmonics need only a few points along its phase. Where boundaries or irregular
cells shape the mode, the domain is the tissue itself.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from jaxfilter.bifurcation.monitors import CriticalMode
from jaxfilter.errors import JaxfilterError
from jaxfilter.solvers.base import Solver
from jaxfilter.tissue.derivatives import FirstDerivative
from jaxfilter.tissue.fast_transforms import mode_angles
from jaxfilter.tissue.geometry import Geometry, Operator
from jaxfilter.tissue.tissue import Tissue

Field = Inexact[np.ndarray, "*state_and_cell"]

_PHASES = 8  # enough to keep three harmonics apart
_ALIASED_PERIOD = 4  # cells to a period, up to which a harmonic falls back on the wave itself
_WIDE = 1.5  # wavelengths across, from which a tissue counts as a sheet
_THIN = 0.5  # and up to which it counts as a row


class ExpansionDomain(NamedTuple):
    """Cells with their operators and transforms, on which the normal form is computed."""

    eigenvalues: Inexact[np.ndarray, "spectrum *mode"]
    operators: tuple[Operator, ...]
    to_modes: Callable[[Field], Field]
    from_modes: Callable[[Field], Field]
    shapes: list[Field]  # that span the critical modes


class _FourierMultiplier(NamedTuple):
    """A coupling operator on a periodic domain, given by its eigenvalues."""

    values: Inexact[Array, "*mode"]

    def __call__(self, field: Array, beyond: Array | float = 0.0) -> Array:
        return jnp.fft.ifftn(self.values * jnp.fft.fftn(field - beyond)).real


def _torus(solver: Solver, eigenvalues: np.ndarray, shapes: list[Field]) -> ExpansionDomain:
    """Return a periodic domain whose Fourier modes have these eigenvalues."""
    axes = tuple(range(1 - eigenvalues.ndim, 0))
    operators = solver.arrays(tuple(map(_FourierMultiplier, eigenvalues.astype(complex))))
    forward, back = (functools.partial(fft, axes=axes) for fft in (np.fft.fftn, np.fft.ifftn))
    return ExpansionDomain(eigenvalues, operators, forward, back, shapes)


def _harmonics(count: int) -> np.ndarray:
    return np.fft.fftfreq(count, 1 / count)


class CriticalWave:
    """The mode that loses stability, with what its tissue's size and boundaries mean for it."""

    def __init__(self, solver: Solver, mode: CriticalMode) -> None:
        self.solver, self.modal = solver, solver.modal
        self.eigenvalues, self.wavelength = np.asarray(mode.eigenvalues), float(mode.wavelength)
        # Eigenvalues that are equal by symmetry come from different sums, and round differently.
        self._tolerance = 1e3 * np.finfo(self.eigenvalues.dtype).eps

    def is_among(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Flag the modes that have this one's eigenvalues, to rounding."""
        distance = np.abs(np.moveaxis(eigenvalues, 0, -1) - self.eigenvalues).max(axis=-1)
        return distance <= self._tolerance * np.abs(self.eigenvalues).max()

    @functools.cached_property
    def _own_eigenvalues(self) -> np.ndarray:
        parts = self.modal.spectra(self.solver.carriers)
        return np.stack([np.broadcast_to(sum(terms), self.modal.shape) for terms in parts])

    @functools.cached_property
    def _indices(self) -> np.ndarray:
        """The indices of the tissue's modes that have its eigenvalues, the longest wave first."""
        among = self.is_among(self._own_eigenvalues)
        return np.argwhere(among)[np.argsort(self.modal.squared_wavenumbers()[among], stable=True)]

    @property
    def _is_periodic(self) -> bool:
        return set(self.modal.boundaries) == {"periodic"}

    @property
    def is_fine(self) -> bool:
        """Whether its second harmonic is finer than the cells can carry."""
        reach = np.abs(self._own_eigenvalues[0]).max() if self.modal.has_cells else np.inf
        return _ALIASED_PERIOD * np.abs(self.eigenvalues[0]) >= reach * (1 - 1e-6)

    @functools.cached_property
    def widths(self) -> np.ndarray | None:
        """The tissue's width in wavelengths, along each direction in which the pattern can vary.

        It is None if the cells have no positions.
        """
        if not self.modal.has_cells:
            return np.full(2, np.inf)
        if self.modal.boundaries and self.modal.sites is not None:
            steps = np.linalg.norm(self.modal.sites.vectors, axis=1) * self.modal.spacing
            lengths = (steps * self.modal.shape)[np.array(self.modal.shape) > 1]
        elif (places := self.modal.positions) is not None:
            places = places.reshape(self.modal.size, -1)
            lengths = np.linalg.svdvals(places - places.mean(axis=0)) * (12 / len(places)) ** 0.5
        else:
            return None
        is_wide = lengths >= min(_THIN * self.wavelength, lengths.max(initial=0))
        return lengths[is_wide] / self.wavelength

    @property
    def is_in_a_sheet(self) -> bool:
        if self.widths is None or len(self.widths) < 2 or self.is_fine:
            return False
        return self._is_periodic or self.widths.min() >= _WIDE

    def domain(self) -> ExpansionDomain:
        """Return the smallest domain that carries this mode and its harmonics."""
        if not self.eigenvalues.any():
            return _torus(self.solver, self.eigenvalues[:, None], [np.ones(1)])
        if not (self._is_periodic or self.is_in_a_sheet):
            return self._in_the_tissue()
        count = _PHASES
        if self._is_periodic:
            sizes = np.array(self.modal.shape)
            period = int(np.lcm.reduce(sizes // np.gcd(sizes, self._indices[0])))
            count = period if period <= _ALIASED_PERIOD else count
        phase, values = 2 * np.pi * np.arange(count) / count, self._symbol(_harmonics(count), 0)
        if self.eigenvalues.imag.any():
            return _torus(self.solver, values, [np.exp(1j * phase)])
        return _torus(self.solver, values, [np.cos(phase), np.sin(phase)][: 1 + (count > 2)])

    def hexagon_domain(self) -> ExpansionDomain:
        """Return a domain for three such waves at 120 degrees."""
        first, second = np.meshgrid(*[_harmonics(_PHASES)] * 2, indexing="ij")
        values = self._symbol(first, second)
        triad = first**2 + second**2 - first * second == 1
        if np.abs(values[:, triad].T - self.eigenvalues).max() > 0.2 * abs(self.eigenvalues).max():
            raise JaxfilterError(
                "Here signals spread differently in different directions, by a flow or on separate "
                "routes, so hexagons are no plain pattern. Use `simulate`."
            )
        values[:, triad] = self.eigenvalues[:, None]
        x, y = np.ix_(*[2 * np.pi * np.arange(_PHASES) / _PHASES] * 2)
        return _torus(self.solver, values, [np.cos(x) + np.cos(y) + np.cos(x + y)])

    def _symbol(self, first: np.ndarray, second: np.ndarray | int) -> np.ndarray:
        """The eigenvalues of `first` times this wave plus `second` times one at 120 degrees."""
        if not self.modal.boundaries:
            along, square = first - second / 2, first**2 + second**2 - first * second
            own = self.eigenvalues.reshape(-1, *[1] * first.ndim)
            return own.real * square + 1j * own.imag * along
        edges = zip(self.modal.shape, self.modal.boundaries, self._indices[0], strict=True)
        phases = np.array([mode_angles(size, boundary)[i] for size, boundary, i in edges])
        waves = first[..., None] * phases
        if np.any(second):
            waves = waves + np.asarray(second)[..., None] * self._turned(phases)
        return np.stack([_of_stencil(carrier, waves) for carrier in self.solver.carriers])

    def _turned(self, phases: np.ndarray) -> np.ndarray:
        """Rotate a wave vector by 120 degrees, in the metric that makes the coupling isotropic."""
        offsets, weights = _stencil(self.modal)
        offsets = offsets * (np.array(self.modal.shape) > 1)
        strengths, axes = np.linalg.eigh(offsets.T @ (np.abs(weights)[:, None] * offsets))
        even = axes[:, -2:] * np.sqrt(np.abs(strengths[-2:]))
        turn = np.array([[-0.5, 0.75**0.5], [-(0.75**0.5), -0.5]])
        return phases @ even @ turn @ np.linalg.pinv(even)

    def _in_the_tissue(self) -> ExpansionDomain:
        """Return the tissue itself as the domain, with its own critical modes as the shapes."""
        tissue, indices = Tissue(self.modal), self._indices
        if len(indices) > 2 and not self.modal.boundaries:
            raise JaxfilterError(
                f"On this tissue {len(indices)} modes lose stability together, and which mixture "
                "forms is not worked out. Use `simulate`."
            )
        modes = [np.asarray(tissue.mode(tuple(index))) for index in indices[:2]]
        shapes = modes[:1]
        if not self.eigenvalues.imag.any():
            parts = np.stack([part.ravel() for mode in modes for part in (mode.real, mode.imag)])
            _, sizes, spanning = np.linalg.svd(parts, full_matrices=False)
            # Keep an independent set of the shapes. A dependent one has a singular value near 0.
            spanning = parts[:2] if parts[1].any() else spanning[sizes > 1e-3 * sizes[0]]
            shapes = [row.reshape(tissue.shape) for row in spanning]

        def to_modes(field: Field) -> Field:
            real, imaginary = np.asarray(tissue.to_modes(np.stack([field.real, field.imag])))
            return real + 1j * imaginary

        def from_modes(weights: Field) -> Field:
            real, imaginary = np.asarray(tissue.from_modes(np.stack([weights.real, weights.imag])))
            return real + 1j * imaginary

        operators = self.solver.operators
        return ExpansionDomain(self._own_eigenvalues, operators, to_modes, from_modes, shapes)


def _stencil(carrier: Geometry) -> tuple[np.ndarray, np.ndarray]:
    assert isinstance(carrier, FirstDerivative) or carrier.sites is not None
    stencil = carrier.stencil if isinstance(carrier, FirstDerivative) else carrier.sites.stencil  # type: ignore[union-attr]
    return np.array([offset for offset, _ in stencil]), np.array([weight for _, weight in stencil])


def _of_stencil(carrier: Geometry, waves: np.ndarray) -> np.ndarray:
    """Evaluate an operator's Fourier symbol at these wave vectors."""
    offsets, weights = _stencil(carrier)
    return np.expm1(1j * waves @ offsets.T) @ weights
